//! Barycenters on a fixed support.
//!
//! Member k's plan has the bias G_k on the support, and gives the softmin s_k back there. With s̄ their mean
//! (for KL, the soft one −(ρ + ε) log Σ ω_k e^(−s_k/(ρ + ε))), optimality reads G_k = H + aprox(s_k − s̄).
//! Without debiasing, H is ε log of the uniform measure, and the barycenter is e^((H − s̄)/ε). With it, H is the
//! bias of the barycenter's plan with itself and must have the softmin s̄, and the barycenter is
//! e^((H − aprox(s̄))/ε). The iteration updates every G_k and H at once, under Anderson acceleration.

use rayon::prelude::*;

use super::{Barycenter, BarycenterSolution, Posed};
use crate::backend::{Demands, Device, Outlook, Pass, exponentiate};
use crate::error::{Error, Result};
use crate::model::Side;
use crate::model::statistics::{highest, log_sum_exp};
use crate::sinkhorn::{Anderson, Merit, Setup, Status};

/// This many iterations with no new lowest residual, near the kernels' rounding, end the solve.
const PATIENCE: usize = 50;
/// Steps in a mixture. The state is long, so more cost more than they save.
const MEMORY: usize = 5;

struct Iteration<'a> {
    posed: &'a Posed,
    setups: Vec<Setup>,
    /// The support against itself, when debiasing.
    own: Option<Setup>,
}

/// What one iteration learns of its state, which is each G_k and then H.
struct Step {
    next: Vec<f64>,
    log_barycenter: Vec<f64>,
    /// The barycenter over its mass.
    shares: Vec<f64>,
    residual: f64,
    /// The part of the residual that allows for rounding.
    rounding: f64,
}

pub(super) fn solve(settings: &Barycenter, device: &Device, posed: &Posed) -> Result<BarycenterSolution> {
    let (epsilon, len) = (posed.epsilon, posed.start.weights().len());
    let demands = Demands { epsilon, tolerance: settings.tolerance, shortcuts: true };
    let setups = posed
        .members
        .par_iter()
        .map(|member| Setup::new(device, &member.problem, demands))
        .collect::<Result<Vec<_>>>()?;
    let own = settings
        .debiased
        .then(|| Setup::new(device, &posed.members[0].problem.against_itself(Side::A), demands))
        .transpose()?;
    // Each would be free to store a kernel, so only a few may.
    setups.iter().chain(&own).take(4).for_each(|setup| setup.operators.expect(Outlook::Passes(100)));
    let iteration = Iteration { posed, setups, own };

    let mut state = vec![-epsilon * (len as f64).ln(); (posed.members.len() + 1) * len];
    let mut anderson = Anderson::with_memory(MEMORY);
    let mut best = (f64::INFINITY, Vec::new(), 0);
    for iterations in 1.. {
        let Step { next, log_barycenter, shares, residual, rounding } = iteration.step(&state)?;
        if residual < best.0 || iterations == 1 {
            best = (residual, log_barycenter, iterations);
        }
        let status = if residual <= settings.tolerance {
            Some(Status::Converged)
        } else if device.is_interrupted() {
            Some(Status::Cancelled)
        } else if residual <= 2.0 * rounding && rounding >= settings.tolerance
            || iterations >= best.2 + PATIENCE && best.0 <= 20.0 * rounding
        {
            Some(Status::Stalled)
        } else {
            (iterations == settings.max_iterations).then_some(Status::IterationLimit)
        };
        if let Some(status) = status {
            let measure = posed.start.with_weights(best.1.iter().map(|log| log.exp()));
            let measure = measure.map_err(|_| {
                Error::TooLarge("the barycenter's mass is out of f64's range; raise rho or epsilon".into())
            })?;
            return Ok(BarycenterSolution { measure, status, iterations, residual: best.0, epsilon });
        }
        // A debiased barycenter is a saddle point, with no dual to climb, so the residual guards the mixing.
        let merit = Merit { dual: 0.0, uncertainty: 0.0, residual };
        state = anderson.retreat(merit).unwrap_or_else(|| {
            anderson.mix(
                &state,
                next,
                epsilon,
                &shares.repeat(posed.members.len() + 1),
                merit,
                |_, mixed, _| mixed,
            )
        });
    }
    unreachable!("the loop ends at the most iterations")
}

impl Iteration<'_> {
    fn softmin(&self, setup: &Setup, side: Side, bias: &[f64]) -> Result<Vec<f64>> {
        setup.operators.softmin(Pass {
            side,
            epsilon: self.posed.epsilon,
            bias,
            slack: setup.slack(setup.demands.tolerance),
        })
    }

    fn step(&self, state: &[f64]) -> Result<Step> {
        let Posed { members, epsilon, rho, .. } = self.posed;
        let (epsilon, len) = (*epsilon, state.len() / (members.len() + 1));
        let (biases, level) = state.split_at(members.len() * len);
        let there_and_back = |(setup, bias): (&Setup, &[f64])| {
            let member = &setup.sides[Side::B];
            self.softmin(
                setup,
                Side::A,
                &member.bias(&member.update(&self.softmin(setup, Side::B, bias)?, epsilon), epsilon),
            )
        };
        let (softmins, own) = rayon::join(
            || {
                self.setups
                    .par_iter()
                    .zip(biases.par_chunks(len))
                    .map(there_and_back)
                    .collect::<Result<Vec<_>>>()
            },
            || self.own.as_ref().map(|own| self.softmin(own, Side::A, level)).transpose(),
        );
        let (softmins, own) = (softmins?, own?);

        let damping = 1.0 / (1.0 + epsilon / rho);
        let terms =
            |j: usize| members.iter().zip(&softmins).map(move |(member, softmin)| (member.share, softmin[j]));
        let mean: Vec<f64> = if rho.is_infinite() {
            (0..len).map(|j| terms(j).map(|(share, softmin)| share * softmin).sum()).collect()
        } else {
            let mean = |j| {
                -(rho + epsilon)
                    * log_sum_exp(terms(j).map(|(share, softmin)| share.ln() - softmin / (rho + epsilon)))
            };
            (0..len).into_par_iter().with_min_len(4_096).map(mean).collect()
        };
        let own_damping = if own.is_some() { damping } else { 1.0 };
        let log_barycenter: Vec<f64> =
            level.iter().zip(&mean).map(|(level, mean)| (level - own_damping * mean) / epsilon).collect();

        let mut next_level = level.to_vec();
        if let Some(own) = &own {
            next_level
                .iter_mut()
                .zip(own)
                .zip(&mean)
                .for_each(|((level, own), mean)| *level += 0.5 * (own - mean));
        }
        let mut next = Vec::with_capacity(state.len());
        for softmin in &softmins {
            next.extend(
                next_level
                    .iter()
                    .zip(softmin)
                    .zip(&mean)
                    .map(|((level, softmin), mean)| level + damping * (softmin - mean)),
            );
        }
        next.extend(next_level);

        // Each plan's marginal on the support, against the one that optimality asks for.
        let error = |(bias, softmin): (&[f64], &Vec<f64>)| {
            let wanted = |j: usize| (level[j] + damping * (softmin[j] - mean[j]) - softmin[j]) / epsilon;
            relative_error(
                (0..len).map(|j| (bias[j] - softmin[j]) / epsilon).collect(),
                (0..len).map(wanted).collect(),
            )
        };
        let own_error = |own: &Vec<f64>| {
            let marginal = |softmin: &[f64]| {
                level.iter().zip(softmin).map(|(level, softmin)| (level - softmin) / epsilon).collect()
            };
            relative_error(marginal(own), marginal(&mean))
        };
        let errors = biases.par_chunks(len).zip(&softmins).map(error).chain(own.par_iter().map(own_error));
        let seen = errors.reduce(|| 0.0, f64::max);

        let shares = normalised(log_barycenter.clone()).0;
        let size = |softmin: &Vec<f64>| {
            let centre: f64 = shares.iter().zip(softmin).map(|(share, softmin)| share * softmin).sum();
            shares.iter().zip(softmin).map(|(share, softmin)| share * (softmin - centre).abs()).sum::<f64>()
                / epsilon
        };
        let setup = &self.setups[0];
        let rounding =
            4.0 * setup.operators.roundoff() * (4.0 + softmins.iter().map(size).fold(0.0, f64::max));
        let residual = (seen + rounding + setup.slack(setup.demands.tolerance)).min(f64::MAX);
        Ok(Step { next, log_barycenter, shares, residual, rounding })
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
