//! The online (streaming) log-sum-exp along rows, with optional weighted sums of costs or features.
//!
//! Each row keeps its running maximum score `top` and a sum of weights relative to it. With β the inverse
//! temperature, each chunk of columns updates them as
//!
//! ```text
//! top' = max(top, max_j score_j)
//! sum' = sum · 2^(β (top − top')) + Σ_j 2^(β (score_j − top'))
//! ```
//!
//! Sums are accumulated in the kernel's precision within a span of columns, and spans are merged in f64.

use fearless_simd::prelude::*;

use super::microkernel::ColumnTile;
use super::tile::{CHUNK_COLUMN_TILES, Pairs};
use super::{GemmFloat, fused, microkernel};
use crate::numeric::simd::{Exp2, Vector};
use crate::ops::Panels;
use crate::ops::lowering::TILE_COLUMNS;
use crate::ops::lowering::kernels::{Form, LOWEST, UNREACHABLE};

/// The number of column tiles in a span: the 8,192 columns that an online log-sum-exp sums in the kernel's
/// precision. A row's sums are moved to f64 after each span, so that their rounding error does not grow with
/// the length of the row.
pub(super) const SPAN_COLUMN_TILES: usize = 64 * CHUNK_COLUMN_TILES;

/// The most, in log₂ weight, by which a score may exceed its row's previous maximum in the fused log-sum-exp
/// loop, which exponentiates relative to that maximum. Rounding error grows with the rise, so beyond this the
/// columns are redone with their maximum found first.
const MAX_FUSED_RISE: f64 = 48.0;
/// The fewest column tiles in a span (a stretch of a row's columns) for which the log-sum-exp tries its fused
/// loop, which stores no scores and exponentiates relative to the previous maximum. Shorter lists come from a
/// sharply peaked kernel, whose scores exceed [`MAX_FUSED_RISE`] too often for the fused loop to save time.
const MIN_FUSED_COLUMN_TILES: usize = 16 * CHUNK_COLUMN_TILES;

/// The per-column data (cost offsets or features) for the plan-weighted averages that a log-sum-exp pass
/// computes on the way: [`Channels`](crate::ops::lowering::kernels::Channels) converted to the kernel's
/// precision and layout.
pub(super) enum ChannelData<T> {
    None,
    /// Averages `cost_ij + offsets_j` along each row of the plan. The costs are computed on their own and
    /// `bias` is added afterwards, because a small cost would be lost to rounding in a sum with a large bias.
    Cost {
        bias: Vec<[T; TILE_COLUMNS]>,
        offsets: Vec<[T; TILE_COLUMNS]>,
    },
    /// Averages the columns' feature vectors along each row of the plan. If `sloped`, each pair's weight is
    /// multiplied by the cost's derivative with respect to the squared distance.
    Features {
        values: Panels<T>,
        sloped: bool,
    },
}

/// The inputs of one online log-sum-exp pass on the CPU.
pub(super) struct CpuReduction<'a, T> {
    pub pairs: Pairs<'a, T>,
    pub inverse_temperature: f64,
    /// The per-column value from which the cost is subtracted to give a score: the bias, or zeros for a
    /// mean-cost pass ([`ChannelData::Cost`]), which adds the bias later.
    pub start: &'a [[T; TILE_COLUMNS]],
    pub channels: &'a ChannelData<T>,
    /// The length of each row of the result, which holds the maximum score, the sum of weights, then one
    /// weighted sum for the cost or for each feature, if those are averaged.
    pub width: usize,
}

impl<T: GemmFloat> CpuReduction<'_, T> {
    /// Runs the online log-sum-exp over `column_tiles` for consecutive rows, starting at the SIMD group of
    /// rows `first_panel`. Overwrites `result` with each row's maximum score, sum of weights, and any
    /// weighted sums of costs or features.
    #[inline(always)]
    pub fn span<S: Simd>(&self, simd: S, first_panel: usize, column_tiles: &[u32], result: &mut [f64]) {
        let zero = T::splat(simd, 0.0);
        let exp2 = Exp2::<T, S>::new(simd, self.inverse_temperature);
        let mut chunk = [[zero; TILE_COLUMNS]; CHUNK_COLUMN_TILES];
        // The running log-sum-exp of a panel of rows is one SIMD vector each for the maximum score, the sum
        // of weights, and every weighted sum of a cost or feature.
        let state_len = if let ChannelData::Features { values, .. } = self.channels {
            2 + values.lines()
        } else {
            self.width
        };
        let mut states = vec![zero; result.len().div_ceil(T::LANES * self.width) * state_len];
        for state in states.chunks_exact_mut(state_len) {
            state[0] = T::splat(simd, LOWEST);
        }

        // The fused loop, which stores no scores, handles only a plain softmin of squared distances in up to
        // three dimensions, and pays only on a long list of columns.
        let may_fuse = matches!(self.channels, ChannelData::None)
            && self.pairs.form == Form::Square
            && self.pairs.rows.lines() <= 3
            && column_tiles.len() >= MIN_FUSED_COLUMN_TILES;
        // The fused loop exponentiates relative to each row's previous maximum score, so the ordinary loop
        // takes the first column tile to provide one.
        let (first, rest) = column_tiles.split_at(usize::from(may_fuse));
        for (column_tiles, fuses) in first
            .chunks(1)
            .map(|column_tiles| (column_tiles, false))
            .chain(rest.chunks(CHUNK_COLUMN_TILES).map(|column_tiles| (column_tiles, may_fuse)))
        {
            let chunk = &mut chunk[..column_tiles.len()];
            // The loop over panels is the inner one, so that they all reuse the chunk's columns from the
            // cache.
            for (panel, state) in states.chunks_exact_mut(state_len).enumerate() {
                if fuses && self.add_fused(simd, exp2, first_panel + panel, column_tiles, state) {
                    continue;
                }
                let mut top =
                    self.pairs.fill_scores(simd, first_panel + panel, column_tiles, self.start, chunk);
                if let ChannelData::Cost { bias, .. } = self.channels {
                    top = T::splat(simd, LOWEST);
                    for (&column_tile, costs) in column_tiles.iter().zip(&*chunk) {
                        for (&minus_cost, &bias) in costs.iter().zip(&bias[column_tile as usize]) {
                            top = top.max(minus_cost + bias);
                        }
                    }
                }
                top = top.max(state[0]);
                let decay = exp2.of(state[0] - top);
                let sum = match self.channels {
                    ChannelData::None => sum_weights(simd, exp2, top, chunk),
                    ChannelData::Cost { bias, offsets } => {
                        let (mut sum, mut total) = (zero, zero);
                        for (&column_tile, costs) in column_tiles.iter().zip(&*chunk) {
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
                        for score in chunk.as_flattened_mut() {
                            *score = exp2.of(*score - top);
                            sum += *score;
                        }
                        if *sloped {
                            self.pairs.apply_slopes(simd, first_panel + panel, column_tiles, chunk);
                        }
                        microkernel::accumulate::<T, S>(
                            simd,
                            chunk,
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

    /// Updates a panel's running maximum score (`state[0]`) and sum of weights (`state[1]`) with
    /// `column_tiles`, in one loop that stores no scores.
    ///
    /// Returns `false` and leaves `state` unchanged if some row has no finite maximum yet, or has a score
    /// more than [`MAX_FUSED_RISE`] above it in log₂ weight.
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
        // A maximum below `UNREACHABLE` is a huge sentinel for −∞, and its difference from another such score
        // would be pure rounding error.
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

    /// Merges into `result` the partial log-sum-exp `other` of the same rows over different columns,
    /// rescaling each row's sums to the larger of the two maximum scores.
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

/// Returns `Σ_j 2^(inverse_temperature · (score_j − top))` for each row, over the scores in `chunk`.
#[inline(always)]
fn sum_weights<T: GemmFloat, S: Simd>(
    simd: S,
    exp2: Exp2<T, S>,
    top: Vector<T, S>,
    chunk: &[ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut sums = [T::splat(simd, 0.0); 2];
    for pair in chunk.as_flattened().chunks_exact(2) {
        sums[0] = exp2.add_to(sums[0], pair[0] - top);
        sums[1] = exp2.add_to(sums[1], pair[1] - top);
    }
    sums[0] + sums[1]
}
