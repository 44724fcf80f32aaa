//! Register-blocked GEMM microkernels: row points times column points, for scores, and weights times
//! features, for averages.
//!
//! ```text
//! scores_ij = start_j + Σ_k term(x_ik, y_jk)       term = x·y, −(x − y)² or −|x − y|
//! sums_ik   ← decay_i · sums_ik + Σ_j weights_ij · features_jk
//! ```

use fearless_simd::prelude::*;

use super::GemmFloat;
use crate::numeric::simd::Vector;
use crate::ops::Panels;
use crate::ops::lowering::TILE_COLUMNS;

/// When a pass multiplies the plan by a matrix of features, the number of features whose sums are held in
/// registers at once. The feature count is padded to a multiple of it.
pub(super) const FEATURE_BLOCK: usize = 4;

/// Selects `x_k · y_k` as the term that is summed over the coordinates `k`, for an inner product.
pub(super) const PRODUCT: u8 = 0;
/// Selects `−(x_k − y_k)²` as the term that is summed over the coordinates `k`, for a squared distance.
pub(super) const SQUARE: u8 = 1;
/// Selects `−|x_k − y_k|` as the term that is summed over the coordinates `k`, for an L¹ distance.
pub(super) const ABSOLUTE: u8 = 2;

/// The scores or weights of one panel of rows against one column tile: one SIMD vector per column, with one
/// row per lane.
pub(super) type ColumnTile<T, S> = [Vector<T, S>; TILE_COLUMNS];

/// Returns the panel (packed group of points, one per SIMD lane) that contains the points of `column_tile`,
/// and the lane in that panel at which they start.
#[inline(always)]
pub(super) fn locate<T: GemmFloat>(panels: &Panels<T>, column_tile: u32) -> (&[T], usize) {
    let first = column_tile as usize * TILE_COLUMNS;
    (panels.panel(first / T::LANES), first % T::LANES)
}

/// Writes `start_j + Σ_k TERM(x_ik, y_jk)`, the bias minus the cost, into `scores`. `x` and `y` are panels of
/// points, one per SIMD lane. The rows are all of `x`, and the columns are the tile that starts at `lane` of
/// `y`.
#[inline(always)]
pub(super) fn sum_terms<T: GemmFloat, S: Simd, const TERM: u8>(
    simd: S,
    x: &[T],
    y: &[T],
    lane: usize,
    start: &[T; TILE_COLUMNS],
    scores: &mut ColumnTile<T, S>,
) {
    // Eight accumulator registers hide the latency of two multiply-add units. That is eight columns with
    // AVX-512, and four with AVX2, where a vector takes two registers.
    if S::f32s::LEN == 16 {
        sum_terms_in_registers::<T, S, TERM, TILE_COLUMNS>(simd, x, y, lane, start, scores);
    } else {
        sum_terms_in_registers::<T, S, TERM, 4>(simd, x, y, lane, &start[..4], &mut scores[..4]);
        sum_terms_in_registers::<T, S, TERM, 4>(simd, x, y, lane + 4, &start[4..], &mut scores[4..]);
    }
}

/// Writes `start_j + Σ_k TERM(x_ik, y_jk)` (the bias minus the cost) into `scores`, for the packed row points
/// `x` and the `C` column points from `lane` of `y`, with one accumulator per column.
#[inline(always)]
fn sum_terms_in_registers<T: GemmFloat, S: Simd, const TERM: u8, const C: usize>(
    simd: S,
    x: &[T],
    y: &[T],
    lane: usize,
    start: &[T],
    scores: &mut [Vector<T, S>],
) {
    // `start` (the bias) is added last, so that the partial sums are not rounded at its larger magnitude once
    // per coordinate.
    let mut sums = [T::splat(simd, 0.0); C];
    for (x, y) in x.chunks_exact(T::LANES).zip(y.chunks_exact(T::LANES)) {
        let x = Vector::<T, S>::from_slice(simd, x);
        for (sum, &y) in sums.iter_mut().zip(&y[lane..][..C]) {
            *sum = match TERM {
                PRODUCT => x.mul_add(y, *sum),
                SQUARE => (-(x - y)).mul_add(x - y, *sum),
                _ => *sum - (x - y).abs(),
            };
        }
    }
    for c in 0..C {
        scores[c] = sums[c] + start[c];
    }
}

/// Updates each row's weighted sum of every feature `k` with the columns `j` of `column_tiles`:
/// `sums[k] = decay · sums[k] + Σ_j weights_j · features[j][k]`. `decay` rescales the earlier sums to the
/// online log-sum-exp's new maximum score.
#[inline(always)]
pub(super) fn accumulate<T: GemmFloat, S: Simd>(
    simd: S,
    weights: &[ColumnTile<T, S>],
    column_tiles: &[u32],
    features: &Panels<T>,
    decay: Vector<T, S>,
    sums: &mut [Vector<T, S>],
) {
    for (block, sums) in sums.chunks_exact_mut(FEATURE_BLOCK).enumerate() {
        let mut partial = [T::splat(simd, 0.0); FEATURE_BLOCK];
        for (&column_tile, weights) in column_tiles.iter().zip(weights) {
            let (panel, lane) = locate(features, column_tile);
            let values = &panel[block * FEATURE_BLOCK * T::LANES + lane..]
                [..(FEATURE_BLOCK - 1) * T::LANES + TILE_COLUMNS];
            for c in 0..TILE_COLUMNS {
                for k in 0..FEATURE_BLOCK {
                    partial[k] = weights[c].mul_add(values[k * T::LANES + c], partial[k]);
                }
            }
        }
        for (sum, partial) in sums.iter_mut().zip(partial) {
            *sum = sum.mul_add(decay, partial);
        }
    }
}
