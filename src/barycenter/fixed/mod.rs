//! Barycenters on a fixed support.
//!
//! Member k's plan has the bias G_k on the support, and gives the softmin s_k back there. With s̄ their mean
//! (see `consensus.rs`), optimality reads G_k = H + aprox(s_k − s̄), or when debiasing, H + aprox(s_k) − aprox(s̄).
//! Without debiasing, H is ε log of the uniform measure, and the barycenter is e^((H − s̄)/ε). With it, H is the
//! bias of the barycenter's plan with itself and must have the softmin s̄, and the barycenter is
//! e^((H − aprox(s̄))/ε). The iteration updates every G_k and H at once, under Anderson acceleration.

mod consensus;
mod on_device;
#[cfg(test)]
mod tests;

use rayon::prelude::*;

use self::consensus::Consensus;
use super::{Barycenter, BarycenterSolution, CheckedBarycenter};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::model::Side;
use crate::numeric::exponentiate;
use crate::numeric::statistics::highest;
use crate::ops::{Accuracy, Pass, PassForecast};
use crate::plan::{Status, Work};
use crate::sinkhorn::{Anderson, Handover, Merit, Setup};

/// This many iterations with no new lowest residual, near the kernels' rounding, end the solve.
const PATIENCE: usize = 50;
/// Steps in a mixture. The state is long, so more cost more than they save.
const MEMORY: usize = 5;
/// A residual within this many times the rounding allowance is near it.
const NEAR_ROUNDING: f64 = 20.0;
/// The most members that are told to expect a long solve, as each may then store a kernel.
const MAX_STORED_KERNELS: usize = 4;
/// The passes that they are told to expect: enough that storing a kernel pays.
const EXPECTED_PASSES: usize = 100;
/// An exponent is rounded about this many times on its way through a softmin: the bias, the cost, their difference
/// and the result. The rounding allowance is this many roundoffs of the exponents' size.
const ROUNDINGS_PER_EXPONENT: f64 = 4.0;

struct Iteration<'a> {
    checked: &'a CheckedBarycenter,
    setups: Vec<Setup>,
    /// The support against itself, when debiasing.
    self_term: Option<Setup>,
}

/// What one iteration learns of its state, which is each G_k and then H.
struct Step {
    next: Vec<f64>,
    /// Each s_k.
    softmins: Vec<Vec<f64>>,
    log_barycenter: Vec<f64>,
    /// The barycenter over its mass.
    shares: Vec<f64>,
    residual: f64,
    /// The part of the residual that allows for rounding.
    rounding: f64,
}

pub(super) fn solve(
    settings: &Barycenter,
    device: &Device,
    checked: &CheckedBarycenter,
) -> Result<BarycenterSolution> {
    let (epsilon, mut device) = (checked.epsilon, device.clone());
    let mut iteration = Iteration::new(settings, &device, checked)?;
    let mut state = iteration.first_state();
    let mut anderson = Anderson::with_memory(MEMORY);
    // The lowest residual, with its barycenter and its iteration.
    let mut best = (f64::INFINITY, Vec::new(), 0);
    let (mut iterations, mut handover) = (0, Handover::default());
    loop {
        iterations += 1;
        let mut step = iteration.step(&state)?;
        let Step { residual, rounding, .. } = step;
        if residual < best.0 || iterations == 1 {
            best = (residual, std::mem::take(&mut step.log_barycenter), iterations);
        }
        device.show_progress(iterations, residual, epsilon);
        let status = if residual <= settings.tolerance {
            Some(Status::Converged)
        } else if device.is_interrupted() {
            Some(Status::Cancelled)
        } else if residual <= 2.0 * rounding && rounding >= settings.tolerance
            || iterations >= best.2 + PATIENCE && best.0 <= NEAR_ROUNDING * rounding
        {
            Some(Status::Stalled)
        } else {
            (iterations == settings.max_iterations).then_some(Status::IterationLimit)
        };
        if status == Some(Status::Stalled)
            && device.can_raise_precision()
            && iterations < settings.max_iterations
        {
            iteration.setups[0]
                .record("change to f64 on the CPU, as f32's rounding stalled the iterations", 0);
            device = device.in_f64();
            iteration = Iteration::new(settings, &device, checked)?;
            (anderson, best.0) = (Anderson::with_memory(MEMORY), f64::INFINITY);
            continue;
        }
        if let Some(status) = status {
            let measure = checked.start.with_weights(best.1.iter().map(|log| log.exp()));
            let measure = measure.map_err(|_| {
                Error::TooLarge("the barycenter's mass is out of f64's range; raise rho or epsilon".into())
            })?;
            return Ok(BarycenterSolution {
                measure,
                status,
                iterations,
                residual: best.0,
                epsilon,
                precision: device.precision(),
                rings: false,
                work: Work::default(),
            });
        }
        if handover.is_due(iterations) {
            if let Some(found) = iteration.on_device(settings, &device, &step, iterations)? {
                // The host's next step measures the device's best state, and is not another iteration.
                (state, anderson) = (found.state, Anderson::with_memory(MEMORY));
                iterations += found.iterations - 1;
                handover.postpone(iterations);
                continue;
            }
            handover.keep_on_host();
        }
        let Step { next, shares, .. } = step;
        // A debiased barycenter is a saddle point, with no dual to climb, so the residual guards the mixing.
        let merit = Merit { dual: 0.0, uncertainty: 0.0, residual };
        state = anderson.safeguard(merit).unwrap_or_else(|| {
            anderson.mix(
                &state,
                next,
                epsilon,
                &shares.repeat(checked.members.len() + 1),
                merit,
                |_, mixed, _| mixed,
            )
        });
    }
}

impl<'a> Iteration<'a> {
    fn new(settings: &Barycenter, device: &Device, checked: &'a CheckedBarycenter) -> Result<Self> {
        let accuracy =
            Accuracy { epsilon: checked.epsilon, tolerance: settings.tolerance, may_truncate: true };
        let setups = checked
            .members
            .par_iter()
            .map(|member| Setup::new(device, &member.problem, accuracy))
            .collect::<Result<Vec<_>>>()?;
        let own = settings
            .debiased
            .then(|| Setup::new(device, &checked.members[0].problem.against_itself(Side::A), accuracy))
            .transpose()?;
        setups
            .iter()
            .chain(&own)
            .take(MAX_STORED_KERNELS)
            .for_each(|setup| setup.operators.forecast(PassForecast::Remaining(EXPECTED_PASSES)));
        Ok(Self { checked, setups, self_term: own })
    }

    /// Every bias is that of the uniform measure.
    fn first_state(&self) -> Vec<f64> {
        let len = self.checked.start.weights().len();
        vec![-self.checked.epsilon * (len as f64).ln(); (self.setups.len() + 1) * len]
    }

    fn softmin(&self, setup: &Setup, side: Side, bias: &[f64]) -> Result<Vec<f64>> {
        setup.operators.softmin(Pass {
            side,
            epsilon: self.checked.epsilon,
            bias,
            truncation_tolerance: setup.truncation_tolerance(setup.accuracy.tolerance),
        })
    }

    fn step(&self, state: &[f64]) -> Result<Step> {
        let CheckedBarycenter { members, epsilon, entropy, .. } = self.checked;
        let (epsilon, len) = (*epsilon, state.len() / (members.len() + 1));
        self.setups[0].record("barycenter iteration that the CPU drives, one pass at a time", 0);
        let (biases, self_bias) = state.split_at(members.len() * len);
        let sweep = |(setup, bias): (&Setup, &[f64])| {
            let member = &setup.sides[Side::B];
            self.softmin(
                setup,
                Side::A,
                &member.bias(&member.update(&self.softmin(setup, Side::B, bias)?, epsilon), epsilon),
            )
        };
        let (softmins, own) = rayon::join(
            || self.setups.par_iter().zip(biases.par_chunks(len)).map(sweep).collect::<Result<Vec<_>>>(),
            || self.self_term.as_ref().map(|own| self.softmin(own, Side::A, self_bias)).transpose(),
        );
        let (softmins, own) = (softmins?, own?);

        let consensus = Consensus { entropy: *entropy, epsilon, is_debiased: own.is_some() };
        let terms =
            |j: usize| members.iter().zip(&softmins).map(move |(member, softmin)| (member.share, softmin[j]));
        let task_points = if entropy.kl_rho().is_some() { 4_096 } else { 256 };
        let mean: Vec<f64> =
            (0..len).into_par_iter().with_min_len(task_points).map(|j| consensus.mean(terms(j))).collect();
        let log_barycenter: Vec<f64> = self_bias
            .iter()
            .zip(&mean)
            .map(|(self_bias, mean)| (self_bias - consensus.own_potential(*mean)) / epsilon)
            .collect();

        let mut next_self_bias = self_bias.to_vec();
        if let Some(own) = &own {
            next_self_bias
                .iter_mut()
                .zip(own)
                .zip(&mean)
                .for_each(|((self_bias, own), mean)| *self_bias += 0.5 * (own - mean));
        }
        let mut next = Vec::with_capacity(state.len());
        for softmin in &softmins {
            next.extend(
                next_self_bias
                    .iter()
                    .zip(softmin)
                    .zip(&mean)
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
        Ok(Step { next, softmins, log_barycenter, shares, residual, rounding })
    }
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
