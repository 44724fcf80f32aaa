//! The online log-sum-exp along rows, with weighted sums beside it.
//!
//! Each row keeps its top score so far, and sums weights relative to it. A tile that raises the top
//! rescales the sums once. Sums run in the kernel's precision over a span of columns, and spans merge
//! in f64.

use fearless_simd::prelude::*;

use super::microkernel::ColumnTile;
use super::tile::{Pairs, TILE};
use super::{GemmFloat, fused, microkernel};
use crate::numeric::simd::{Exp2, Vector};
use crate::ops::Panels;
use crate::ops::lowering::TILE_COLUMNS;
use crate::ops::lowering::kernels::{Form, LOWEST, UNREACHABLE};

/// Column tiles per span. Sums move to f64 after 8,192 columns, so that their rounding does not grow with the row.
pub(super) const SPAN: usize = 64 * TILE;

/// The most that a score of the fused loop may be above the top that it works from, in log₂ weight. Its rounding grows with that.
const MAX_FUSED_RISE: f64 = 48.0;
/// Fewer column tiles are those of a sharp kernel, whose scores rise by more than that too often for the fused loop to pay.
const MIN_FUSED_COLUMN_TILES: usize = 16 * TILE;

/// [`Channels`](crate::ops::lowering::kernels::Channels) in the kernel's precision and layout.
pub(super) enum ChannelData<T> {
    None,
    /// The tile starts from 0 and takes the bias after, as a large bias would round a small cost away.
    Cost {
        bias: Vec<[T; TILE_COLUMNS]>,
        offsets: Vec<[T; TILE_COLUMNS]>,
    },
    Features {
        values: Panels<T>,
        sloped: bool,
    },
}

pub(super) struct CpuReduction<'a, T> {
    pub pairs: Pairs<'a, T>,
    pub inverse_temperature: f64,
    pub start: &'a [[T; TILE_COLUMNS]],
    pub payload: &'a ChannelData<T>,
    /// Numbers per row of the result.
    pub width: usize,
}

impl<T: GemmFloat> CpuReduction<'_, T> {
    /// Reduces the rows of `result`, which start at `first_panel`, over one span.
    #[inline(always)]
    pub fn span<S: Simd>(&self, simd: S, first_panel: usize, column_tiles: &[u32], result: &mut [f64]) {
        let zero = T::splat(simd, 0.0);
        let exp2 = Exp2::<T, S>::new(simd, self.inverse_temperature);
        let mut tile = [[zero; TILE_COLUMNS]; TILE];
        // Each panel's state is its top score, its sum of weights, then a sum per channel.
        let state_len = if let ChannelData::Features { values, .. } = self.payload {
            2 + values.lines()
        } else {
            self.width
        };
        let mut states = vec![zero; result.len().div_ceil(T::LANES * self.width) * state_len];
        for state in states.chunks_exact_mut(state_len) {
            state[0] = T::splat(simd, LOWEST);
        }

        // The panels take turns on a tile's columns while those are in the cache.
        let may_fuse = matches!(self.payload, ChannelData::None)
            && self.pairs.form == Form::Square
            && self.pairs.rows.lines() <= 3
            && column_tiles.len() >= MIN_FUSED_COLUMN_TILES;
        // The first column tile gives the fused loop a top score to work from.
        let (first, rest) = column_tiles.split_at(usize::from(may_fuse));
        for (column_tiles, fuses) in first
            .chunks(1)
            .map(|column_tiles| (column_tiles, false))
            .chain(rest.chunks(TILE).map(|column_tiles| (column_tiles, may_fuse)))
        {
            let tile = &mut tile[..column_tiles.len()];
            for (panel, state) in states.chunks_exact_mut(state_len).enumerate() {
                if fuses && self.add_fused(simd, exp2, first_panel + panel, column_tiles, state) {
                    continue;
                }
                let mut top = self.pairs.fill(simd, first_panel + panel, column_tiles, self.start, tile);
                if let ChannelData::Cost { bias, .. } = self.payload {
                    top = T::splat(simd, LOWEST);
                    for (&column_tile, costs) in column_tiles.iter().zip(&*tile) {
                        for (&minus_cost, &bias) in costs.iter().zip(&bias[column_tile as usize]) {
                            top = top.max(minus_cost + bias);
                        }
                    }
                }
                top = top.max(state[0]);
                let decay = exp2.of(state[0] - top);
                let sum = match self.payload {
                    ChannelData::None => sum_weights(simd, exp2, top, tile),
                    ChannelData::Cost { bias, offsets } => {
                        let (mut sum, mut total) = (zero, zero);
                        for (&column_tile, costs) in column_tiles.iter().zip(&*tile) {
                            for (c, &minus_cost) in costs.iter().enumerate() {
                                let weight = exp2.of(minus_cost + bias[column_tile as usize][c] - top);
                                sum += weight;
                                total = weight.mul_add(minus_cost - offsets[column_tile as usize][c], total);
                            }
                        }
                        state[2] = state[2].mul_sub(decay, total);
                        sum
                    }
                    ChannelData::Features { values, sloped } => {
                        let mut sum = zero;
                        for score in tile.as_flattened_mut() {
                            *score = exp2.of(*score - top);
                            sum += *score;
                        }
                        if *sloped {
                            self.pairs.apply_slopes(simd, first_panel + panel, column_tiles, tile);
                        }
                        microkernel::accumulate::<T, S>(
                            simd,
                            tile,
                            column_tiles,
                            values,
                            decay,
                            &mut state[2..],
                        );
                        sum
                    }
                };
                state[0] = top;
                state[1] = state[1].mul_add(decay, sum);
            }
        }

        for (rows, state) in result.chunks_mut(T::LANES * self.width).zip(states.chunks_exact(state_len)) {
            for (lane, row) in rows.chunks_exact_mut(self.width).enumerate() {
                for (number, vector) in row.iter_mut().zip(state) {
                    *number = vector[lane].into();
                }
            }
        }
    }

    /// Adds some column tiles to a panel's top score and sum in one loop. It gives `false`, and changes nothing, if a score is too far above
    /// that top.
    #[inline(always)]
    fn add_fused<S: Simd>(
        &self,
        simd: S,
        exp2: Exp2<T, S>,
        panel: usize,
        column_tiles: &[u32],
        state: &mut [Vector<T, S>],
    ) -> bool {
        let (points, columns, scale) = (
            (self.pairs.rows.panel(panel), self.pairs.columns),
            (column_tiles, self.start),
            (exp2, state[0]),
        );
        // The difference of two scores that stand for −∞ would round to anything.
        if state[0].simd_lt(T::of(UNREACHABLE)).any_true() {
            return false;
        }
        let (sum, rise) = match self.pairs.rows.lines() {
            1 => fused::sum_weights::<T, S, 1>(simd, points, columns, scale),
            2 => fused::sum_weights::<T, S, 2>(simd, points, columns, scale),
            _ => fused::sum_weights::<T, S, 3>(simd, points, columns, scale),
        };
        if rise.simd_gt(T::of(MAX_FUSED_RISE / self.inverse_temperature)).any_true() {
            return false;
        }
        let top = state[0] + rise;
        (state[0], state[1]) = (top, (state[1] + sum) * exp2.of(state[0] - top));
        true
    }

    /// Folds the reduction of the same rows over other columns into `result`.
    pub fn merge(&self, result: &mut [f64], other: &[f64]) {
        for (row, other) in result.chunks_exact_mut(self.width).zip(other.chunks_exact(self.width)) {
            let decay = (-self.inverse_temperature * (row[0] - other[0]).abs()).exp2();
            let (own_weight, other_weight) = if row[0] >= other[0] { (1.0, decay) } else { (decay, 1.0) };
            row[0] = row[0].max(other[0]);
            for (own, other) in row[1..].iter_mut().zip(&other[1..]) {
                *own = *own * own_weight + other * other_weight;
            }
        }
    }
}

#[inline(always)]
fn sum_weights<T: GemmFloat, S: Simd>(
    simd: S,
    exp2: Exp2<T, S>,
    top: Vector<T, S>,
    tile: &[ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut sums = [T::splat(simd, 0.0); 2];
    for pair in tile.as_flattened().chunks_exact(2) {
        sums[0] = exp2.add_to(sums[0], pair[0] - top);
        sums[1] = exp2.add_to(sums[1], pair[1] - top);
    }
    sums[0] + sums[1]
}
