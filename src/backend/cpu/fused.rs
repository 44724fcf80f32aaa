//! The softmin's inner loop in up to three dimensions, from the coordinates to the sum with no score stored.
//!
//! It weighs each pair relative to a top score that is known beforehand, from the row's earlier columns. The highest score that it
//! meets tells the caller whether that top was too low, and the weights overflowed.

use fearless_simd::prelude::*;

use super::{GemmFloat, microkernel};
use crate::numeric::simd::{Exp2, Vector};
use crate::ops::Panels;
use crate::ops::lowering::TILE_COLUMNS;

/// `Σ_j 2^(inverse_temperature · (start_j − |x − y_j|² − top))` over some column tiles, for the rows `x` of one panel, and the highest of those
/// differences from `top`, or 0 if that is more.
#[inline(never)]
pub(super) fn sum_weights<T: GemmFloat, S: Simd, const D: usize>(
    simd: S,
    (x, columns): (&[T], &Panels<T>),
    (column_tiles, start): (&[u32], &[[T; TILE_COLUMNS]]),
    (exp2, top): (Exp2<T, S>, Vector<T, S>),
) -> (Vector<T, S>, Vector<T, S>) {
    simd.vectorize(
        #[inline(always)]
        || {
            let mut coordinates = [top; D];
            for (coordinate, line) in coordinates.iter_mut().zip(x[..D * T::LANES].chunks_exact(T::LANES)) {
                *coordinate = Vector::<T, S>::from_slice(simd, line);
            }
            let zero = T::splat(simd, 0.0);
            let (mut sums, mut highest, below_top) = ([zero; 2], zero, -top);
            for &column_tile in column_tiles {
                let (y, lane) = microkernel::locate(columns, column_tile);
                let (y, start) =
                    (&y[lane..][..(D - 1) * T::LANES + TILE_COLUMNS], &start[column_tile as usize]);
                for c in 0..TILE_COLUMNS {
                    let mut score = below_top + start[c];
                    for k in 0..D {
                        let difference = coordinates[k] - y[k * T::LANES + c];
                        score = (-difference).mul_add(difference, score);
                    }
                    highest = highest.max(score);
                    sums[c % 2] = exp2.add_to(sums[c % 2], score);
                }
            }
            (sums[0] + sums[1], highest)
        },
    )
}
