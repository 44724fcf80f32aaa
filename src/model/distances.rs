//! The matrix of squared distances between two clouds.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use crate::numeric::simd::{Float, Vector};
use crate::numeric::{Matrix, checkpoint};

const LANES: usize = <f64 as Float>::LANES;
/// The points of x that are summed side by side.
const BLOCK: usize = 2 * LANES;
/// Multiply-adds, under which waking a thread costs more than it saves.
const MIN_TASK_WORK: usize = 1 << 22;

/// Vectorised over blocks of x's points, so that each sum keeps its order.
pub(super) fn all_squared_distances<const FUSED: bool>(x: &Matrix, y: &Matrix) -> Matrix {
    let (columns, is_symmetric, mut values) = (y.nrows(), x == y, vec![0.0; x.nrows() * y.nrows()]);
    let min_blocks = MIN_TASK_WORK.div_ceil(BLOCK * columns * y.ncols().max(1));
    values.par_chunks_mut(BLOCK * columns).enumerate().with_min_len(min_blocks).for_each(
        |(block, values)| {
            checkpoint();
            let (first, height) = (block * BLOCK, values.len() / columns);
            let rows: [&[f64]; BLOCK] = std::array::from_fn(|i| x.row(first + i.min(height - 1)));
            let coordinates: Vec<[f64; BLOCK]> = (0..x.ncols()).map(|k| rows.map(|row| row[k])).collect();
            let start = if is_symmetric { first } else { 0 };
            dispatch!(Level::new(), simd => fill_rows::<_, FUSED>(simd, &coordinates, y, start, values));
        },
    );
    if is_symmetric {
        for i in 0..columns {
            checkpoint();
            (0..i).for_each(|j| values[i * columns + j] = values[j * columns + i]);
        }
    }
    Matrix::new(x.nrows(), columns, values)
}

/// A block's rows, from the column `start` on. Two columns share each load of the block's `coordinates`.
#[inline(always)]
fn fill_rows<S: Simd, const FUSED: bool>(
    simd: S,
    coordinates: &[[f64; BLOCK]],
    y: &Matrix,
    start: usize,
    values: &mut [f64],
) {
    for j in (start..y.nrows()).step_by(2) {
        let pair = [j, (j + 1).min(y.nrows() - 1)];
        let mut sums: [[Vector<f64, S>; 2]; 2] = [[<f64 as Float>::splat(simd, 0.0); 2]; 2];
        for ((&first, &second), xs) in y.row(pair[0]).iter().zip(y.row(pair[1])).zip(coordinates) {
            for (sums, y) in sums.iter_mut().zip([first, second]) {
                for (half, sum) in sums.iter_mut().enumerate() {
                    let gap = Vector::<f64, S>::from_slice(simd, &xs[half * LANES..][..LANES]) - y;
                    *sum = if FUSED { gap.mul_add(gap, *sum) } else { *sum + gap * gap };
                }
            }
        }
        for (i, row) in values.chunks_exact_mut(y.nrows()).enumerate() {
            (row[pair[0]], row[pair[1]]) = (sums[0][i / LANES][i % LANES], sums[1][i / LANES][i % LANES]);
        }
    }
}
