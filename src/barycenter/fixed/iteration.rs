//! One fixed-point iteration for a barycenter on a fixed support: iterative Bregman projections (Benamou et
//! al., 2015) in the log domain, extended to unbalanced penalties and to debiasing (Janati, Cuturi and
//! Gramfort, 2020).
//!
//! The *state* holds vectors over the support: a bias G_k for the plan to each input measure k, and then the
//! barycenter's own bias H. From G_k, one pass updates input k's potential, and a second gives the softmin
//! s_k back on the support. Let s̄ be the generalised mean of the s_k (see `consensus.rs`), and u(s) the
//! potential that a softmin s gives. All the G_k and H are updated at once:
//!
//! ```text
//! not debiased:  H   = ε log(uniform measure)     barycenter = exp((H − s̄) / ε)
//!                G_k ← H + u(s_k − s̄)
//!
//! debiased:      H   ← H + (softmin(H) − s̄) / 2   barycenter = exp((H − u(s̄)) / ε)
//!                G_k ← H + u(s_k) − u(s̄)
//! ```
//!
//! When debiasing, H is the bias of the barycenter's plan with itself, whose softmin equals s̄ at the
//! solution.

use rayon::prelude::*;

use super::consensus::Consensus;
use crate::barycenter::{Barycenter, CheckedBarycenter};
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::exponentiate;
use crate::numeric::statistics::highest;
use crate::ops::{Accuracy, Pass, PassHint};
use crate::solve::set_up;

/// The number of remaining passes that is hinted to the backend. A barycenter takes at least about this many
/// at one ε, which makes it worthwhile to store the kernels.
const EXPECTED_PASSES: usize = 100;
/// The approximate number of times that an exponent is rounded in a softmin: in the bias, the cost, their
/// difference and the result. The residual's rounding allowance is this count times the unit roundoff times
/// the size of the exponents.
const ROUNDINGS_PER_EXPONENT: f64 = 4.0;

/// The fixed-point map of a barycenter on a fixed support, with its transport problems prepared on a device.
pub(super) struct BarycenterIteration<'a> {
    pub checked: &'a CheckedBarycenter,
    /// For each input measure, the prepared transport problem between the barycenter's support (side a) and
    /// that input (side b).
    pub setups: Vec<Setup>,
    /// The prepared transport problem between the barycenter's support and itself. `None` without debiasing.
    pub self_term: Option<Setup>,
}

/// The ε of a barycenter iteration, and whether it is debiased. Annealing passes through stages with a larger
/// ε and no debiasing before it reaches the stage that the user asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct AnnealingStage {
    pub epsilon: f64,
    pub is_debiased: bool,
}

/// The result of applying one barycenter iteration to a state (the plans' biases on the support): the next
/// state, and the barycenter and residual of the given one.
pub(super) struct BarycenterStep {
    /// The next state, before Anderson acceleration: the bias on the support of each input's plan, and then
    /// the barycenter's own bias, concatenated.
    pub next: Vec<f64>,
    /// For each input measure, its softmin s_k at every point of the barycenter's support, in cost units.
    pub softmins: Vec<Vec<f64>>,
    /// The natural logarithm of the barycenter's weight at each point of the support.
    pub log_barycenter: Vec<f64>,
    /// The barycenter's weights, divided by their sum.
    pub normalised_weights: Vec<f64>,
    /// The largest relative L1 error of a plan's marginal on the barycenter's support, plus allowances for
    /// rounding and truncation.
    pub residual: f64,
    /// The part of `residual` that is the estimated rounding error of the passes.
    pub rounding: f64,
}

impl<'a> BarycenterIteration<'a> {
    pub fn new(settings: &Barycenter, device: &Device, checked: &'a CheckedBarycenter) -> Result<Self> {
        let accuracy =
            Accuracy { epsilon: checked.epsilon, tolerance: settings.tolerance, may_truncate: true };
        let setups = checked
            .inputs
            .par_iter()
            .map(|input| set_up(device, &input.problem, accuracy, None))
            .collect::<Result<Vec<_>>>()?;
        let self_term = settings
            .debiased
            .then(|| {
                set_up(
                    device,
                    &checked.inputs[0].problem.against_itself(Side::A),
                    accuracy,
                    Some(&setups[0].prepared),
                )
            })
            .transpose()?;

        Ok(Self { checked, setups, self_term })
    }

    /// Returns the final annealing stage, which has the ε and the debiasing that the user asked for.
    pub fn last_stage(&self) -> AnnealingStage {
        AnnealingStage { epsilon: self.checked.epsilon, is_debiased: self.self_term.is_some() }
    }

    /// Returns the rule for averaging the inputs' softmins at the given annealing stage.
    pub fn consensus(&self, AnnealingStage { epsilon, is_debiased }: AnnealingStage) -> Consensus {
        Consensus { entropy: self.checked.entropy, epsilon, is_debiased }
    }

    /// Returns the barycenter iterations' cold start, in which every plan's bias is `ε log(1 / N)` on the N
    /// points of the support.
    pub fn uniform_state(&self, epsilon: f64) -> Vec<f64> {
        let len = self.checked.start.weights().len();
        vec![-epsilon * (len as f64).ln(); (self.setups.len() + 1) * len]
    }

    /// Applies one fixed-point iteration of the barycenter to `state`, which holds the bias on the support of
    /// each input's plan and then the barycenter's own bias, concatenated.
    pub fn step(
        &self,
        state: &[f64],
        AnnealingStage { epsilon, is_debiased }: AnnealingStage,
    ) -> Result<BarycenterStep> {
        let CheckedBarycenter { inputs, entropy, .. } = self.checked;
        let len = state.len() / (inputs.len() + 1);
        self.setups[0].record("barycenter iteration that the CPU drives, one pass at a time", 0);
        let (biases, self_bias) = state.split_at(inputs.len() * len);
        let input_softmin = |(setup, bias): (&Setup, &[f64])| {
            let input = &setup.sides[Side::B];
            let potential = input.update(&softmin(setup, Side::B, bias, epsilon)?, epsilon);
            softmin(setup, Side::A, &input.bias(&potential, epsilon), epsilon)
        };
        let (softmins, self_softmin) = rayon::join(
            || {
                self.setups
                    .par_iter()
                    .zip(biases.par_chunks(len))
                    .map(input_softmin)
                    .collect::<Result<Vec<_>>>()
            },
            || {
                self.self_term
                    .as_ref()
                    .filter(|_| is_debiased)
                    .map(|setup| softmin(setup, Side::A, self_bias, epsilon))
                    .transpose()
            },
        );
        let (softmins, self_softmin) = (softmins?, self_softmin?);

        let consensus = self.consensus(AnnealingStage { epsilon, is_debiased });
        let terms =
            |j: usize| inputs.iter().zip(&softmins).map(move |(input, softmin)| (input.share, softmin[j]));
        let min_points_per_task = if entropy.kl_rho().is_some() { 4_096 } else { 256 };
        let damped_from = self_softmin.as_ref().filter(|_| consensus.needs_damping());
        let mean_at = |j: usize| {
            damped_from.map_or_else(
                || consensus.mean(terms(j)),
                |self_softmin| consensus.damped_mean(terms(j), self_softmin[j]),
            )
        };
        let mean: Vec<f64> =
            (0..len).into_par_iter().with_min_len(min_points_per_task).map(mean_at).collect();
        let log_barycenter: Vec<f64> = self_bias
            .iter()
            .zip(&mean)
            .map(|(self_bias, mean)| (self_bias - consensus.barycenter_potential(*mean)) / epsilon)
            .collect();

        // When the mean of the inputs' softmins comes from a damped Newton step, the biases are updated with
        // only half of that step, because the plans lag behind it.
        let damped: Option<Vec<f64>> = damped_from.map(|self_softmin| {
            self_softmin.iter().zip(&mean).map(|(self_softmin, mean)| self_softmin.midpoint(*mean)).collect()
        });
        let target_mean = damped.as_ref().unwrap_or(&mean);
        let mut next_self_bias = self_bias.to_vec();
        if let Some(self_softmin) = &self_softmin {
            next_self_bias
                .iter_mut()
                .zip(self_softmin)
                .zip(target_mean)
                .for_each(|((self_bias, self_softmin), mean)| *self_bias += 0.5 * (self_softmin - mean));
        }
        let mut next = Vec::with_capacity(state.len());
        for softmin in &softmins {
            next.extend(
                next_self_bias
                    .iter()
                    .zip(softmin)
                    .zip(target_mean)
                    .map(|((self_bias, softmin), mean)| self_bias + consensus.bias_offset(*softmin, *mean)),
            );
        }
        next.extend(next_self_bias);

        // The relative error between each plan's marginal on the support and the marginal that the optimality
        // conditions require.
        let error = |(bias, softmin): (&[f64], &Vec<f64>)| {
            let optimal =
                |j: usize| (self_bias[j] + consensus.bias_offset(softmin[j], mean[j]) - softmin[j]) / epsilon;
            relative_error(
                (0..len).map(|j| (bias[j] - softmin[j]) / epsilon).collect(),
                (0..len).map(optimal).collect(),
            )
        };
        let self_error = |self_softmin: &Vec<f64>| {
            let marginal = |softmin: &[f64]| {
                self_bias
                    .iter()
                    .zip(softmin)
                    .map(|(self_bias, softmin)| (self_bias - softmin) / epsilon)
                    .collect()
            };
            relative_error(marginal(self_softmin), marginal(&mean))
        };
        let errors =
            biases.par_chunks(len).zip(&softmins).map(error).chain(self_softmin.par_iter().map(self_error));
        let marginal_error = errors.reduce(|| 0.0, f64::max);

        let normalised_weights = normalised(log_barycenter.clone()).0;
        let exponent_size = |softmin: &Vec<f64>| {
            let centre: f64 =
                normalised_weights.iter().zip(softmin).map(|(weight, softmin)| weight * softmin).sum();
            normalised_weights
                .iter()
                .zip(softmin)
                .map(|(weight, softmin)| weight * (softmin - centre).abs())
                .sum::<f64>()
                / epsilon
        };
        let setup = &self.setups[0];
        let rounding = ROUNDINGS_PER_EXPONENT
            * setup.operators.roundoff()
            * (4.0 + softmins.iter().map(exponent_size).fold(0.0, f64::max));
        let residual =
            (marginal_error + rounding + setup.truncation_tolerance(setup.accuracy.tolerance)).min(f64::MAX);
        Ok(BarycenterStep { next, softmins, log_barycenter, normalised_weights, residual, rounding })
    }
}

/// Returns the softmin at each point of `side`, given the other side's `bias`. The pass is truncated as far
/// as the tolerance of `setup` allows.
pub(super) fn softmin(setup: &Setup, side: Side, bias: &[f64], epsilon: f64) -> Result<Vec<f64>> {
    let truncation_tolerance = setup.truncation_tolerance(setup.accuracy.tolerance);
    let hint = PassHint { remaining_passes: EXPECTED_PASSES, ..PassHint::default() };
    Ok(setup.operators.softmin_with(Pass { side, epsilon, bias, truncation_tolerance }, hint)?.values)
}

/// Converts log masses into masses that sum to 1, and also returns the logarithm of their original total.
fn normalised(mut logs: Vec<f64>) -> (Vec<f64>, f64) {
    let top = highest(&logs);
    exponentiate(&mut logs, top);
    let total: f64 = logs.iter().sum();
    logs.iter_mut().for_each(|mass| *mass *= 1.0 / total);
    (logs, top + total.ln())
}

/// Returns `Σ |marginal − target| / Σ target`, where `target` is the marginal that optimality requires. Both
/// arguments hold the logarithms of the masses.
fn relative_error(mut marginal: Vec<f64>, target: Vec<f64>) -> f64 {
    let (target, log_total) = normalised(target);
    exponentiate(&mut marginal, log_total);
    marginal
        .iter()
        .zip(&target)
        .map(|(marginal, target)| (marginal - target).abs())
        .sum::<f64>()
        .min(f64::MAX)
}
