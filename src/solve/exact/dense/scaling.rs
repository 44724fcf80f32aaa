//! A warm start for the dense network simplex: Sinkhorn's matrix scaling in f32, annealed over a few
//! decreasing values of ε.
//!
//! ```text
//! K_ij = exp((f_i + g_j − C_ij) / ε)
//! u ← α / (K v),  v ← β / (Kᵀ u)      in each iteration
//! g ← g + ε log v                     after each stage
//! ```
//!
//! Any potential is a valid start, so nothing here is audited or certified. That makes it several times
//! cheaper than a full Sinkhorn solve.

use std::f64::consts::LOG2_E;

use fearless_simd::f32x16;
use fearless_simd::prelude::*;

use super::rows::CostRows;
use crate::numeric::checkpoint;
use crate::numeric::simd::{Exp2, Float};
use crate::numeric::statistics::median;

const LANES: usize = <f32 as Float>::LANES;
/// In the Sinkhorn warm start of the dense simplex, the first stage's ε is at least this fraction of a
/// typical row's mean reduced cost minus its least.
const FIRST_EPSILON_FRACTION: f64 = 0.05;
/// The Sinkhorn warm start of the dense simplex stops lowering ε at this fraction of the typical gap between
/// a row's least reduced cost and the one at rank [`GAP_RANK`].
const LAST_EPSILON_FRACTION: f64 = 0.12;
/// The rank, counted from 0, of the reduced cost whose distance from a row's least sets the final ε of the
/// dense simplex's Sinkhorn warm start.
const GAP_RANK: usize = 7;
/// The Sinkhorn warm start of the dense simplex stops when its next stage would divide ε by less than this.
const MIN_EPSILON_RATIO: f64 = 2.0;
/// The most by which ε is divided from one stage of the dense simplex's Sinkhorn warm start to the next.
const MAX_EPSILON_RATIO: f64 = 4.0;
const MAX_STAGES: usize = 4;
/// A stage (one ε) of the dense simplex's Sinkhorn warm start ends once the L1 error of the column marginal
/// is at most this fraction of the total mass.
const STAGE_TOLERANCE: f32 = 0.02;
/// The most Sinkhorn iterations at one ε, in the warm start of the dense simplex.
const STAGE_ITERATIONS: usize = 20;
/// From this iteration on at each ε of the dense simplex's Sinkhorn warm start, the columns' updates are
/// over-relaxed: the step in log scale is up to 1.5 times as long.
const FIRST_RELAXED_ITERATION: usize = 2;
/// The floor on the natural log of an entry of the Gibbs kernel, which keeps f32 products out of the
/// subnormal range.
const MIN_EXPONENT: f32 = -40.0;
/// Sinkhorn's column scalings `v` are clamped between `1 / MAX_SCALING` and this, so that f32 neither
/// overflows nor becomes subnormal.
const MAX_SCALING: f32 = 1e8;

/// Moves the columns' `potential` (padded with −∞) close to the optimum by annealed Sinkhorn iterations.
/// Returns the number of matrix rows read.
#[inline(always)]
pub(super) fn anneal<S: Simd>(
    simd: S,
    costs: &CostRows,
    weights: [&[f64]; 2],
    potential: &mut [f64],
) -> usize {
    let ([rows, columns], mass) = (costs.lens, weights[0].iter().sum::<f64>());
    let shares = weights.map(|own| {
        own.iter().map(|weight| ((weight / mass) as f32).max(MAX_SCALING.recip())).collect::<Vec<_>>()
    });
    let mut kernel = vec![f32x16::splat(simd, 0.0); rows * columns.div_ceil(LANES)];
    let (mut last_epsilon, mut passes) = (f64::INFINITY, 0);
    let mut least_epsilon = FIRST_EPSILON_FRACTION * costs.typical_spread(simd, potential);
    for _ in 0..MAX_STAGES {
        checkpoint();
        let epsilon = least_epsilon.max(LAST_EPSILON_FRACTION * typical_gap(costs, potential));
        if !epsilon.is_normal() || epsilon * MIN_EPSILON_RATIO > last_epsilon {
            break;
        }
        fill_kernel(simd, costs, potential, epsilon, &mut kernel);
        let (scalings, iterations) = scale(simd, &kernel, &shares);
        potential.iter_mut().zip(scalings).for_each(|(g, scaling)| *g += epsilon * f64::from(scaling.ln()));
        (last_epsilon, least_epsilon, passes) =
            (epsilon, epsilon / MAX_EPSILON_RATIO, passes + 1 + iterations);
    }
    passes * rows
}

/// Returns the median, over a sample of rows, of the gap between a row's least reduced cost and the one at
/// rank [`GAP_RANK`], or at a quarter of the columns if that rank is lower.
fn typical_gap(costs: &CostRows, potential: &[f64]) -> f64 {
    median(costs.sampled_rows().map(|row| {
        let mut reduced = costs.reduced_row(row, potential);
        let (better, &mut last, _) =
            reduced.select_nth_unstable_by(GAP_RANK.min(costs.lens[1] / 4), f64::total_cmp);
        last - better.iter().copied().fold(last, f64::min)
    }))
}

/// Fills `kernel` with `exp((g_j − C_ij) / ε)`, scaled so that each row's largest entry is 1. The padding
/// lanes need no masking, because they are later multiplied by a scaling of 0.
#[inline(always)]
fn fill_kernel<S: Simd>(
    simd: S,
    costs: &CostRows,
    potential: &[f64],
    epsilon: f64,
    kernel: &mut [f32x16<S>],
) {
    let (exp, rate, vectors) =
        (Exp2::<f32, S>::new(simd, LOG2_E), epsilon.recip(), costs.lens[1].div_ceil(LANES));
    let mut exponents = vec![0.0; vectors * LANES];
    for (row, entries) in kernel.chunks_exact_mut(vectors).enumerate() {
        let least = costs.least(simd, row, potential);
        for ((exponent, cost), g) in exponents.iter_mut().zip(costs.row(row).as_flattened()).zip(potential) {
            *exponent = ((least - (cost - g)) * rate) as f32;
        }
        for (entries, exponents) in entries.iter_mut().zip(exponents.chunks_exact(LANES)) {
            *entries = exp.in_range(f32x16::from_slice(simd, exponents).max(MIN_EXPONENT));
        }
    }
}

/// Runs one stage of Sinkhorn iterations on `kernel`, and returns the column scalings and the iteration
/// count. Each row is normalised and added to the column sums in one visit.
#[inline(always)]
fn scale<S: Simd>(simd: S, kernel: &[f32x16<S>], [a, b]: &[Vec<f32>; 2]) -> (Vec<f32>, usize) {
    let (vectors, zero) = (b.len().div_ceil(LANES), f32x16::splat(simd, 0.0));
    let padded = |values: &[f32]| -> Vec<f32x16<S>> {
        values
            .chunks(LANES)
            .map(|own| f32x16::from_fn(simd, |lane| own.get(lane).copied().unwrap_or(0.0)))
            .collect()
    };
    let (targets, mut scalings, mut sums) = (padded(b), padded(&vec![1.0; b.len()]), vec![zero; vectors]);
    let (mut iterations, mut residual) = (0, f32::INFINITY);
    while iterations < STAGE_ITERATIONS && residual > STAGE_TOLERANCE {
        sums.fill(zero);
        for (entries, &share) in kernel.chunks_exact(vectors).zip(a) {
            let mut total = zero;
            for (&entries, &scalings) in entries.iter().zip(&scalings) {
                total = entries.mul_add(scalings, total);
            }
            let row_scaling = share / total.reduce_sum();
            for (&entries, sums) in entries.iter().zip(&mut sums) {
                *sums = entries.mul_add(row_scaling, *sums);
            }
        }
        let mut errors = zero;
        for ((scalings, &sums), &targets) in scalings.iter_mut().zip(&sums).zip(&targets) {
            let ratios = targets / (*scalings * sums).max(f32::MIN_POSITIVE);
            errors += (*scalings * sums - targets).abs();
            let relaxed = if iterations < FIRST_RELAXED_ITERATION {
                ratios
            } else {
                ratios * ratios.clamp(0.5, 2.0).sqrt()
            };
            *scalings = targets
                .simd_gt(0.0)
                .select((*scalings * relaxed).clamp(MAX_SCALING.recip(), MAX_SCALING), zero);
        }
        (iterations, residual) = (iterations + 1, errors.reduce_sum());
    }
    (scalings.iter().flat_map(|own| own.as_slice()).take(b.len()).copied().collect(), iterations)
}
