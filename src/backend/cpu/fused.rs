//! The fused inner loop of the log-sum-exp for squared distances in up to three dimensions. It goes from
//! coordinates to the sum in registers and stores no scores:
//!
//! ```text
//! sum_i = Σ_j 2^(inverse_temperature · (bias_j − |x_i − y_j|² − top_i))
//! ```
//!
//! `top_i` is the row's maximum score over its earlier columns, so no separate loop is needed to find the
//! maximum. The caller is told how far the new scores rose above it, and discards the sum if they rose too
//! far for it to be accurate.

use fearless_simd::prelude::*;

use super::{GemmFloat, microkernel};
use crate::numeric::simd::{Exp2, Vector};
use crate::ops::Panels;
use crate::ops::lowering::TILE_COLUMNS;

/// The inner loop of an online log-sum-exp, where `start` is the bias and `top` each row's previous maximum
/// score. Returns two values for each row point in `x`, over the columns `j` of `column_tiles`, with
/// `d_j = start_j − |x − y_j|² − top`: the sum `Σ_j 2^(inverse_temperature · d_j)`, and the rise
/// `max(0, max_j d_j)` of the scores above `top`.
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
            let (mut sums, mut highest, minus_top) = ([zero; 2], zero, -top);
            for &column_tile in column_tiles {
                let (y, lane) = microkernel::locate(columns, column_tile);
                let (y, start) =
                    (&y[lane..][..(D - 1) * T::LANES + TILE_COLUMNS], &start[column_tile as usize]);
                for c in 0..TILE_COLUMNS {
                    let mut score = minus_top + start[c];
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
