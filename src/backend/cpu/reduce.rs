//! The online log-sum-exp along rows, with weighted sums beside it.
//!
//! Each row keeps its top score so far, and sums weights relative to it. A tile that raises the top
//! rescales the sums once. Sums run in the kernel's precision over a span of columns, and spans merge
//! in f64.

use fearless_simd::prelude::*;

use super::microkernel::Strip;
use super::tile::{Pairs, TILE};
use super::{Scalar, fused, microkernel};
use crate::numeric::simd::{Exp2, Vector};
use crate::ops::Panels;
use crate::ops::lowering::STRIP;
use crate::ops::lowering::kernels::{Form, LOWEST, UNREACHABLE};

/// Strips per span. Sums move to f64 after 8,192 columns, so that their rounding does not grow with the row.
pub(super) const SPAN: usize = 64 * TILE;

/// The most that a score of the fused loop may be above the top that it works from, in log₂ weight. Its rounding grows with that.
const MAX_FUSED_RISE: f64 = 48.0;
/// Fewer strips are those of a sharp kernel, whose scores rise by more than that too often for the fused loop to pay.
const MIN_FUSED_STRIPS: usize = 16 * TILE;

/// [`Channels`](crate::ops::lowering::kernels::Channels) in the kernel's precision and layout.
pub(super) enum Payload<T> {
    None,
    /// The tile starts from 0 and takes the bias after, as a large bias would round a small cost away.
    Cost {
        bias: Vec<[T; STRIP]>,
        offsets: Vec<[T; STRIP]>,
    },
    Features {
        values: Panels<T>,
        sloped: bool,
    },
}

pub(super) struct Reduction<'a, T> {
    pub pairs: Pairs<'a, T>,
    pub sharpness: f64,
    pub start: &'a [[T; STRIP]],
    pub payload: &'a Payload<T>,
    /// Numbers per row of the result.
    pub width: usize,
}

impl<T: Scalar> Reduction<'_, T> {
    /// Reduces the rows of `result`, which start at `first_panel`, over one span.
    #[inline(always)]
    pub fn span<S: Simd>(&self, simd: S, first_panel: usize, strips: &[u32], result: &mut [f64]) {
        let zero = T::splat(simd, 0.0);
        let exp2 = Exp2::<T, S>::new(simd, self.sharpness);
        let mut tile = [[zero; STRIP]; TILE];
        // Each panel's state is its top score, its sum of weights, then a sum per channel.
        let state_len =
            if let Payload::Features { values, .. } = self.payload { 2 + values.lines() } else { self.width };
        let mut states = vec![zero; result.len().div_ceil(T::LANES * self.width) * state_len];
        for state in states.chunks_exact_mut(state_len) {
            state[0] = T::splat(simd, LOWEST);
        }

        // The panels take turns on a tile's columns while those are in the cache.
        let may_fuse = matches!(self.payload, Payload::None)
            && self.pairs.form == Form::Square
            && self.pairs.rows.lines() <= 3
            && strips.len() >= MIN_FUSED_STRIPS;
        // The first strip gives the fused loop a top score to work from.
        let (first, rest) = strips.split_at(usize::from(may_fuse));
        for (strips, fuses) in first
            .chunks(1)
            .map(|strips| (strips, false))
            .chain(rest.chunks(TILE).map(|strips| (strips, may_fuse)))
        {
            let tile = &mut tile[..strips.len()];
            for (panel, state) in states.chunks_exact_mut(state_len).enumerate() {
                if fuses && self.add_fused(simd, exp2, first_panel + panel, strips, state) {
                    continue;
                }
                let mut top = self.pairs.fill(simd, first_panel + panel, strips, self.start, tile);
                if let Payload::Cost { bias, .. } = self.payload {
                    top = T::splat(simd, LOWEST);
                    for (&strip, costs) in strips.iter().zip(&*tile) {
                        for (&minus_cost, &bias) in costs.iter().zip(&bias[strip as usize]) {
                            top = top.max(minus_cost + bias);
                        }
                    }
                }
                top = top.max(state[0]);
                let decay = exp2.of(state[0] - top);
                let sum = match self.payload {
                    Payload::None => sum_weights(simd, exp2, top, tile),
                    Payload::Cost { bias, offsets } => {
                        let (mut sum, mut total) = (zero, zero);
                        for (&strip, costs) in strips.iter().zip(&*tile) {
                            for (c, &minus_cost) in costs.iter().enumerate() {
                                let weight = exp2.of(minus_cost + bias[strip as usize][c] - top);
                                sum += weight;
                                total = weight.mul_add(minus_cost - offsets[strip as usize][c], total);
                            }
                        }
                        state[2] = state[2].mul_sub(decay, total);
                        sum
                    }
                    Payload::Features { values, sloped } => {
                        let mut sum = zero;
                        for score in tile.as_flattened_mut() {
                            *score = exp2.of(*score - top);
                            sum += *score;
                        }
                        if *sloped {
                            self.pairs.apply_slopes(simd, first_panel + panel, strips, tile);
                        }
                        microkernel::accumulate::<T, S>(simd, tile, strips, values, decay, &mut state[2..]);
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

    /// Adds some strips to a panel's top score and sum in one loop. It gives `false`, and changes nothing, if a score is too far above
    /// that top.
    #[inline(always)]
    fn add_fused<S: Simd>(
        &self,
        simd: S,
        exp2: Exp2<T, S>,
        panel: usize,
        strips: &[u32],
        state: &mut [Vector<T, S>],
    ) -> bool {
        let (points, columns, scale) =
            ((self.pairs.rows.panel(panel), self.pairs.columns), (strips, self.start), (exp2, state[0]));
        // The difference of two scores that stand for −∞ would round to anything.
        if state[0].simd_lt(T::of(UNREACHABLE)).any_true() {
            return false;
        }
        let (sum, rise) = match self.pairs.rows.lines() {
            1 => fused::sum_weights::<T, S, 1>(simd, points, columns, scale),
            2 => fused::sum_weights::<T, S, 2>(simd, points, columns, scale),
            _ => fused::sum_weights::<T, S, 3>(simd, points, columns, scale),
        };
        if rise.simd_gt(T::of(MAX_FUSED_RISE / self.sharpness)).any_true() {
            return false;
        }
        let top = state[0] + rise;
        (state[0], state[1]) = (top, (state[1] + sum) * exp2.of(state[0] - top));
        true
    }

    /// Folds the reduction of the same rows over other columns into `result`.
    pub fn merge(&self, result: &mut [f64], other: &[f64]) {
        for (row, other) in result.chunks_exact_mut(self.width).zip(other.chunks_exact(self.width)) {
            let decay = (-self.sharpness * (row[0] - other[0]).abs()).exp2();
            let (own_weight, other_weight) = if row[0] >= other[0] { (1.0, decay) } else { (decay, 1.0) };
            row[0] = row[0].max(other[0]);
            for (own, other) in row[1..].iter_mut().zip(&other[1..]) {
                *own = *own * own_weight + other * other_weight;
            }
        }
    }
}

#[inline(always)]
fn sum_weights<T: Scalar, S: Simd>(
    simd: S,
    exp2: Exp2<T, S>,
    top: Vector<T, S>,
    tile: &[Strip<T, S>],
) -> Vector<T, S> {
    let mut sums = [T::splat(simd, 0.0); 2];
    for pair in tile.as_flattened().chunks_exact(2) {
        sums[0] = exp2.add_to(sums[0], pair[0] - top);
        sums[1] = exp2.add_to(sums[1], pair[1] - top);
    }
    sums[0] + sums[1]
}
