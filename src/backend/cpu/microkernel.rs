//! The two register-blocked matrix products: points by points, and weights by features.

use fearless_simd::prelude::*;

use super::GemmFloat;
use crate::numeric::simd::Vector;
use crate::ops::Panels;
use crate::ops::lowering::TILE_COLUMNS;

/// Features are taken this many at a time.
pub(super) const FEATURE_BLOCK: usize = 4;

/// What a pair sums over its coordinates: x·y, −(x − y)² or −|x − y|.
pub(super) const PRODUCT: u8 = 0;
pub(super) const SQUARE: u8 = 1;
pub(super) const ABSOLUTE: u8 = 2;

/// The vectors of one column tile, a column each.
pub(super) type ColumnTile<T, S> = [Vector<T, S>; TILE_COLUMNS];

/// The panel that holds a column tile, and the column tile's first lane in it.
#[inline(always)]
pub(super) fn locate<T: GemmFloat>(panels: &Panels<T>, column_tile: u32) -> (&[T], usize) {
    let first = column_tile as usize * TILE_COLUMNS;
    (panels.panel(first / T::LANES), first % T::LANES)
}

/// `start` plus the sum of the `TERM`s between the panel `x` and the column tile at `lane` of the panel `y`.
#[inline(always)]
pub(super) fn products<T: GemmFloat, S: Simd, const TERM: u8>(
    simd: S,
    x: &[T],
    y: &[T],
    lane: usize,
    start: &[T; TILE_COLUMNS],
    scores: &mut ColumnTile<T, S>,
) {
    // Eight registers of sums hide the latency of two multiply-add units.
    if S::f32s::LEN == 16 {
        block::<T, S, TERM, TILE_COLUMNS>(simd, x, y, lane, start, scores);
    } else {
        block::<T, S, TERM, 4>(simd, x, y, lane, &start[..4], &mut scores[..4]);
        block::<T, S, TERM, 4>(simd, x, y, lane + 4, &start[4..], &mut scores[4..]);
    }
}

#[inline(always)]
fn block<T: GemmFloat, S: Simd, const TERM: u8, const C: usize>(
    simd: S,
    x: &[T],
    y: &[T],
    lane: usize,
    start: &[T],
    scores: &mut [Vector<T, S>],
) {
    // The bias comes last, so that the sum does not round at its size in every dimension.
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

/// `sums[k] = decay · sums[k] + Σ_j weights_j · features[j][k]` over the columns of a tile.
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
