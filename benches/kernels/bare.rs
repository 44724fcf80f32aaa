//! A bare loop whose speed is an upper bound for the CPU softmin kernel. For each pair it does one
//! multiply-add per dimension and the kernel's own `exp2`. It reuses one panel (16 rows) and one column tile
//! (8 columns), tracks no maximum and stores nothing.

#[allow(dead_code)]
#[path = "../../src/numeric/simd.rs"]
mod math;

use std::hint::black_box;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16};
use rayon::prelude::*;

/// The number of distinct columns, one column tile. The loop reuses them, so they stay in cache.
const TILE_COLUMNS: usize = 8;

/// Does the arithmetic of a `rows` x `columns` softmin on dummy points, in parallel. Returns a meaningless
/// sum, which keeps the work from being optimised away.
pub fn run(rows: usize, columns: usize, dimension: usize) -> f32 {
    let (x, y) = (vec![[0.01; 16]; dimension], vec![[-0.02; TILE_COLUMNS]; dimension + 1]);
    let panel = |_| {
        dispatch!(Level::new(), simd => match dimension {
            3 => panel(simd, &x[..3], &y, columns),
            _ => panel(simd, &x, &y, columns),
        })
    };
    (0..rows / 16).into_par_iter().map(panel).sum()
}

#[inline(always)]
fn panel<S: Simd>(simd: S, x: &[[f32; 16]], y: &[[f32; TILE_COLUMNS]], columns: usize) -> f32 {
    // Score 8 columns at a time with 16-lane vectors, and otherwise 4: enough independent accumulators to
    // fill the multiply-add units without spilling registers.
    if S::f32s::LEN == 16 { blocks::<S, 8>(simd, x, y, columns) } else { blocks::<S, 4>(simd, x, y, columns) }
}

/// Sums `exp2(score)` over 16 rows and `columns` columns, `C` columns at a time. `x` has an entry per axis,
/// and `y` has an entry per axis followed by the columns' biases.
#[inline(always)]
fn blocks<S: Simd, const C: usize>(
    simd: S,
    x: &[[f32; 16]],
    y: &[[f32; TILE_COLUMNS]],
    columns: usize,
) -> f32 {
    let exp2 = math::Exp2::<f32, S>::new(simd, black_box(1.0));
    let mut sums = [f32x16::splat(simd, 0.0); 2];
    for _ in 0..columns / C {
        let y = &black_box(y)[..=x.len()];
        let mut scores = [sums[0]; C];
        for c in 0..C {
            scores[c] = f32x16::splat(simd, y[x.len()][c]);
        }
        for (x, y) in x.iter().zip(y) {
            let x = f32x16::from_slice(simd, x);
            for c in 0..C {
                scores[c] = x.mul_add(y[c], scores[c]);
            }
        }
        for c in 0..C {
            sums[c % 2] = exp2.add_to(sums[c % 2], scores[c]);
        }
    }
    (sums[0] + sums[1]).reduce_sum()
}
