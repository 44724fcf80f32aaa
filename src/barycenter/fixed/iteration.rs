//! One iteration of a barycenter on a fixed support.
//!
//! Member k's plan has the bias G_k on the support, and gives the softmin s_k back there. With s̄ their mean
//! (see `consensus.rs`), optimality reads G_k = H + aprox(s_k − s̄), or when debiasing, H + aprox(s_k) − aprox(s̄).
//! Without debiasing, H is ε log of the uniform measure, and the barycenter is e^((H − s̄)/ε). With it, H is the
//! bias of the barycenter's plan with itself and must have the softmin s̄, and the barycenter is
//! e^((H − aprox(s̄))/ε). The iteration updates every G_k and H at once.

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

/// A barycenter takes at least about this many passes at one ε, so storing its kernels pays.
const EXPECTED_PASSES: usize = 100;
/// An exponent is rounded about this many times on its way through a softmin: the bias, the cost, their difference
/// and the result. The rounding allowance is this many roundoffs of the exponents' size.
const ROUNDINGS_PER_EXPONENT: f64 = 4.0;

pub(super) struct Iteration<'a> {
    pub checked: &'a CheckedBarycenter,
    pub setups: Vec<Setup>,
    /// The support against itself, when debiasing.
    pub self_term: Option<Setup>,
}

/// The problem that an iteration is of. Annealing passes through easier ones on the way to the user's.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct AnnealingStage {
    pub epsilon: f64,
    pub is_debiased: bool,
}

/// What one iteration learns of its state, which is each G_k and then H.
pub(super) struct BarycenterStep {
    pub next: Vec<f64>,
    /// Each s_k.
    pub softmins: Vec<Vec<f64>>,
    pub log_barycenter: Vec<f64>,
    /// The barycenter over its mass.
    pub shares: Vec<f64>,
    pub residual: f64,
    /// The part of the residual that allows for rounding.
    pub rounding: f64,
}

impl<'a> Iteration<'a> {
    pub fn new(settings: &Barycenter, device: &Device, checked: &'a CheckedBarycenter) -> Result<Self> {
        let accuracy =
            Accuracy { epsilon: checked.epsilon, tolerance: settings.tolerance, may_truncate: true };
        let setups = checked
            .members
            .par_iter()
            .map(|member| set_up(device, &member.problem, accuracy, None))
            .collect::<Result<Vec<_>>>()?;
        let own = settings
            .debiased
            .then(|| {
                set_up(
                    device,
                    &checked.members[0].problem.against_itself(Side::A),
                    accuracy,
                    Some(&setups[0].prepared),
                )
            })
            .transpose()?;

        Ok(Self { checked, setups, self_term: own })
    }

    /// The user's own problem.
    pub fn last_stage(&self) -> AnnealingStage {
        AnnealingStage { epsilon: self.checked.epsilon, is_debiased: self.self_term.is_some() }
    }

    pub fn consensus(&self, AnnealingStage { epsilon, is_debiased }: AnnealingStage) -> Consensus {
        Consensus { entropy: self.checked.entropy, epsilon, is_debiased }
    }

    /// The state in which every bias is that of the uniform measure.
    pub fn uniform_state(&self, epsilon: f64) -> Vec<f64> {
        let len = self.checked.start.weights().len();
        vec![-epsilon * (len as f64).ln(); (self.setups.len() + 1) * len]
    }

    pub fn step(
        &self,
        state: &[f64],
        AnnealingStage { epsilon, is_debiased }: AnnealingStage,
    ) -> Result<BarycenterStep> {
        let CheckedBarycenter { members, entropy, .. } = self.checked;
        let len = state.len() / (members.len() + 1);
        self.setups[0].record("barycenter iteration that the CPU drives, one pass at a time", 0);
        let (biases, self_bias) = state.split_at(members.len() * len);
        let sweep = |(setup, bias): (&Setup, &[f64])| {
            let member = &setup.sides[Side::B];
            let potential = member.update(&softmin(setup, Side::B, bias, epsilon)?, epsilon);
            softmin(setup, Side::A, &member.bias(&potential, epsilon), epsilon)
        };
        let (softmins, own) = rayon::join(
            || self.setups.par_iter().zip(biases.par_chunks(len)).map(sweep).collect::<Result<Vec<_>>>(),
            || {
                self.self_term
                    .as_ref()
                    .filter(|_| is_debiased)
                    .map(|own| softmin(own, Side::A, self_bias, epsilon))
                    .transpose()
            },
        );
        let (softmins, own) = (softmins?, own?);

        let consensus = self.consensus(AnnealingStage { epsilon, is_debiased });
        let terms =
            |j: usize| members.iter().zip(&softmins).map(move |(member, softmin)| (member.share, softmin[j]));
        let task_points = if entropy.kl_rho().is_some() { 4_096 } else { 256 };
        let damped_from = own.as_ref().filter(|_| consensus.needs_damping());
        let mean_at = |j: usize| {
            damped_from
                .map_or_else(|| consensus.mean(terms(j)), |own| consensus.damped_mean(terms(j), own[j]))
        };
        let mean: Vec<f64> = (0..len).into_par_iter().with_min_len(task_points).map(mean_at).collect();
        let log_barycenter: Vec<f64> = self_bias
            .iter()
            .zip(&mean)
            .map(|(self_bias, mean)| (self_bias - consensus.own_potential(*mean)) / epsilon)
            .collect();

        // The plans lag behind a damped step, so it goes only half way.
        let damped: Option<Vec<f64>> =
            damped_from.map(|own| own.iter().zip(&mean).map(|(own, mean)| own.midpoint(*mean)).collect());
        let aim = damped.as_ref().unwrap_or(&mean);
        let mut next_self_bias = self_bias.to_vec();
        if let Some(own) = &own {
            next_self_bias
                .iter_mut()
                .zip(own)
                .zip(aim)
                .for_each(|((self_bias, own), mean)| *self_bias += 0.5 * (own - mean));
        }
        let mut next = Vec::with_capacity(state.len());
        for softmin in &softmins {
            next.extend(
                next_self_bias
                    .iter()
                    .zip(softmin)
                    .zip(aim)
                    .map(|((self_bias, softmin), mean)| self_bias + consensus.member_bias(*softmin, *mean)),
            );
        }
        next.extend(next_self_bias);

        // Each plan's marginal on the support, against the one that optimality asks for.
        let error = |(bias, softmin): (&[f64], &Vec<f64>)| {
            let wanted =
                |j: usize| (self_bias[j] + consensus.member_bias(softmin[j], mean[j]) - softmin[j]) / epsilon;
            relative_error(
                (0..len).map(|j| (bias[j] - softmin[j]) / epsilon).collect(),
                (0..len).map(wanted).collect(),
            )
        };
        let own_error = |own: &Vec<f64>| {
            let marginal = |softmin: &[f64]| {
                self_bias
                    .iter()
                    .zip(softmin)
                    .map(|(self_bias, softmin)| (self_bias - softmin) / epsilon)
                    .collect()
            };
            relative_error(marginal(own), marginal(&mean))
        };
        let errors = biases.par_chunks(len).zip(&softmins).map(error).chain(own.par_iter().map(own_error));
        let marginal_error = errors.reduce(|| 0.0, f64::max);

        let shares = normalised(log_barycenter.clone()).0;
        let size = |softmin: &Vec<f64>| {
            let centre: f64 = shares.iter().zip(softmin).map(|(share, softmin)| share * softmin).sum();
            shares.iter().zip(softmin).map(|(share, softmin)| share * (softmin - centre).abs()).sum::<f64>()
                / epsilon
        };
        let setup = &self.setups[0];
        let rounding = ROUNDINGS_PER_EXPONENT
            * setup.operators.roundoff()
            * (4.0 + softmins.iter().map(size).fold(0.0, f64::max));
        let residual =
            (marginal_error + rounding + setup.truncation_tolerance(setup.accuracy.tolerance)).min(f64::MAX);
        Ok(BarycenterStep { next, softmins, log_barycenter, shares, residual, rounding })
    }
}

/// The softmin of `bias` at the points of `side`, as accurate as the setup's tolerance needs.
pub(super) fn softmin(setup: &Setup, side: Side, bias: &[f64], epsilon: f64) -> Result<Vec<f64>> {
    let truncation_tolerance = setup.truncation_tolerance(setup.accuracy.tolerance);
    let hint = PassHint { remaining_passes: EXPECTED_PASSES, ..PassHint::default() };
    Ok(setup.operators.softmin_with(Pass { side, epsilon, bias, truncation_tolerance }, hint)?.values)
}

/// Masses from their logs, scaled to add up to 1, and the log of their total.
fn normalised(mut logs: Vec<f64>) -> (Vec<f64>, f64) {
    let top = highest(&logs);
    exponentiate(&mut logs, top);
    let total: f64 = logs.iter().sum();
    logs.iter_mut().for_each(|mass| *mass *= 1.0 / total);
    (logs, top + total.ln())
}

/// Σ|marginal − target| / Σ target, from their logs.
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
