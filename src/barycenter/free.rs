//! Barycenters on a free support, by gradient descent with a diagonal preconditioner. Each point moves to the mean
//! of its barycentric images in the measures, corrected by the gradient of the self term if the loss is debiased.
//!
//! Under a penalty, a measure that is out of the start's reach exerts no pull. Other starts are then tried.

use std::collections::HashMap;

use super::{Barycenter, BarycenterSolution, CheckedBarycenter, InputMeasure};
use crate::device::Device;
use crate::error::Result;
use crate::losses::{Loss, Objective};
use crate::model::{Cost, Measure, Penalty, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::numeric::random::uniform_at;
use crate::numeric::statistics::{dot, weighted_sum};
use crate::plan::{Status, Work};
use crate::solve::{Gradient, Sinkhorn};

/// The most that one step changes the log of a weight, as the estimate of the curvature holds only nearby.
const MAX_LOG_GROWTH: f64 = 1.0;
/// A measure's point is out of reach if it sends under this share of its weight,
const REACHED_RATIO: f64 = 0.25;
/// and other starts are tried if such points have over this share of a measure's mass.
const MAX_UNREACHED_SHARE: f64 = 0.05;
/// The residual and the most iterations of the balanced barycenter that is one of them.
const START_TOLERANCE: f64 = 1e-2;
const START_ITERATIONS: usize = 20;
/// A start that is out of the measures' reach only loses mass. It is given up at this share of the lightest one's.
const COLLAPSED_SHARE: f64 = 1e-6;
/// A rate is halved when its step turns round, and otherwise recovers by this factor.
const RATE_RECOVERY: f64 = 1.2;
/// Duplicate points are parted by this share of the blur √ε.
const PARTING: f64 = 0.01;

/// A local minimum.
struct LocalMinimum {
    solution: BarycenterSolution,
    loss: f64,
    /// The largest share of a measure's mass that is out of its reach.
    unreached: f64,
}

pub(super) fn solve(
    settings: &Barycenter,
    device: &Device,
    checked: &CheckedBarycenter,
) -> Result<BarycenterSolution> {
    let mut best = descend(settings, device, checked, checked.start.clone(), 0)?;
    if best.unreached <= MAX_UNREACHED_SHARE {
        return Ok(best.solution);
    }
    let mut iterations = best.solution.iterations;
    for start in [balanced_start, mixed_start] {
        if iterations >= settings.max_iterations || device.is_interrupted() {
            break;
        }
        let found = descend(settings, device, checked, start(settings, device, checked)?, iterations)?;
        iterations = found.solution.iterations;
        best = if found.loss < best.loss { found } else { best };
    }
    let status = if device.is_interrupted() { Status::Cancelled } else { best.solution.status };
    Ok(BarycenterSolution { iterations, status, ..best.solution })
}

/// Roughly the balanced barycenter of the measures, each scaled to the start's mass. Every one pulls on it.
fn balanced_start(settings: &Barycenter, device: &Device, checked: &CheckedBarycenter) -> Result<Measure> {
    let scaled = |measure: &Measure| {
        let factor = checked.start.mass() / measure.mass();
        measure.with_weights(measure.weights().iter().map(|weight| weight * factor))
    };
    let balanced = Barycenter {
        measures: settings.measures.iter().map(scaled).collect::<Result<_>>()?,
        penalty: Penalty::balanced(),
        epsilon: None,
        tolerance: START_TOLERANCE,
        max_iterations: START_ITERATIONS,
        ..settings.clone()
    };
    Ok(balanced.free_support(device, &checked.start)?.measure)
}

/// As many points as the start has, spread evenly over the measures by their shares. Where they are too far apart to
/// meet, the barycenter is a part of each.
fn mixed_start(_: &Barycenter, _: &Device, checked: &CheckedBarycenter) -> Result<Measure> {
    let (len, dimension) = (checked.start.weights().len(), checked.start.points().ncols());
    let (mut coordinates, mut due) = (Vec::new(), 0.5);
    for InputMeasure { share, problem } in &checked.members {
        let measure = problem.measure(Side::B)?;
        let points_per_mass = share * len as f64 / measure.mass();
        for &i in spatial_order(measure.points()).iter() {
            due += points_per_mass * measure.weights()[i];
            while due >= 1.0 {
                coordinates.extend(measure.points().row(i));
                due -= 1.0;
            }
        }
    }
    Measure::new(Matrix::new(len, dimension, coordinates), vec![checked.start.mass() / len as f64; len])
}

/// `iterations` have been spent on other starts.
fn descend(
    settings: &Barycenter,
    device: &Device,
    checked: &CheckedBarycenter,
    mut measure: Measure,
    mut iterations: usize,
) -> Result<LocalMinimum> {
    let CheckedBarycenter { members, epsilon, .. } = checked;
    let solver = Sinkhorn::default().tolerance(settings.tolerance);
    let loss = if settings.debiased { Loss::Divergence(solver) } else { Loss::Transport(solver) };
    let mut objectives = members
        .iter()
        .map(|member| Objective::new(loss.clone(), device, &member.problem).map(Objective::term_by_term))
        .collect::<Result<Vec<_>>>()?;
    let lightest = settings.measures.iter().map(Measure::mass).fold(f64::INFINITY, f64::min);
    let mut growth_rule = GrowthRule::new(checked);
    // Parted points start near a saddle, where a small step that is still growing is no sign of a minimum.
    let (mut is_leaving_saddle, mut last_residual) = (false, 0.0);
    if let Some(parted) = with_duplicates_parted(&measure, PARTING * epsilon.sqrt())? {
        (measure, is_leaving_saddle) = (parted, true);
    }
    loop {
        let (points, weights) = (measure.points(), measure.weights());
        let (len, dimension) = (points.nrows(), points.ncols());
        let mut total =
            Gradient { points: Matrix::from_fn(len, dimension, |_, _| 0.0), weights: vec![0.0; len] };
        let (mut sent, mut status, mut precision) = (vec![0.0; len], Status::Converged, device.precision());
        let (mut loss, mut unreached) = (0.0, 0.0f64);
        for (objective, InputMeasure { share, problem }) in objectives.iter_mut().zip(members) {
            let evaluation = objective.evaluate(&measure)?;
            if let (Some(gradient), Some(solution)) = (evaluation.gradient_a(), evaluation.solution()) {
                total = total.add(*share, gradient);
                sent.iter_mut().zip(solution.marginal_a()).for_each(|(sent, mass)| *sent += share * mass);
                unreached = unreached.max(unreached_share(&problem.weights[Side::B], solution.marginal_b()));
            }
            loss += share * evaluation.value();
            (status, precision) = (status.and(evaluation.status()), precision.higher(evaluation.precision()));
        }

        // The loss's curvature in a point's position is twice the mass that it sends.
        let step = total
            .points
            .map(|i, _, slope| if weights[i] > 0.0 { slope / (2.0 * sent[i].max(weights[i])) } else { 0.0 });
        let growth = growth_rule.log_growth(weights, &total.weights);
        let mean = |value: &dyn Fn(usize) -> f64| {
            (0..len).map(|i| weights[i] * value(i)).sum::<f64>() / measure.mass()
        };
        let centre: Vec<f64> = (0..dimension).map(|k| mean(&|i| points[(i, k)])).collect();
        let spread = mean(&|i| Cost::SqEuclidean.between(points.row(i), &centre)) + epsilon;
        let radius = if spread > 0.0 { spread } else { members[0].problem.mean_cost() }.sqrt();
        let residual =
            (mean(&|i| dot(step.row(i), step.row(i)).sqrt()) / radius).max(mean(&|i| growth[i].abs()));

        let grown = weights.iter().zip(&growth).map(|(weight, growth)| weight * growth.exp());
        measure = Measure::new(points.clone().map(|i, k, x| x - step[(i, k)]), grown)?;
        iterations += 1;
        if measure.mass() < COLLAPSED_SHARE * lightest && residual > settings.tolerance {
            status = status.and(Status::Collapsed);
        }
        is_leaving_saddle &= residual > std::mem::replace(&mut last_residual, residual);
        if residual <= settings.tolerance && !is_leaving_saddle
            || matches!(status, Status::Stalled | Status::Cancelled | Status::Collapsed)
            || iterations >= settings.max_iterations
        {
            if residual > settings.tolerance {
                status = status.and(Status::IterationLimit);
            }
            let solution = BarycenterSolution {
                measure,
                status,
                iterations,
                residual,
                epsilon: *epsilon,
                precision,
                rings: false,
                work: Work::default(),
            };
            return Ok(LocalMinimum { solution, loss, unreached });
        }
    }
}

/// Points at one place get the same gradient, so they would move as one for ever. This moves each by up to `distance`
/// along each axis, or gives `None` if no two are that close. At ε = 0 the plan itself parts them.
fn with_duplicates_parted(measure: &Measure, distance: f64) -> Result<Option<Measure>> {
    if distance == 0.0 {
        return Ok(None);
    }
    let (points, mut counts) = (measure.points(), HashMap::new());
    let cell =
        |i: usize| points.row(i).iter().map(|x| ((x / distance).round() + 0.0).to_bits()).collect::<Vec<_>>();
    (0..points.nrows()).for_each(|i| *counts.entry(cell(i)).or_insert(0) += 1);
    if counts.len() == points.nrows() {
        return Ok(None);
    }
    let is_duplicate: Vec<bool> = (0..points.nrows()).map(|i| counts[&cell(i)] > 1).collect();
    let coordinates = points.as_slice().iter().enumerate().map(|(at, x)| {
        x + if is_duplicate[at / points.ncols()] {
            distance * (2.0 * uniform_at(at as u64) - 1.0)
        } else {
            0.0
        }
    });
    Measure::new(Matrix::new(points.nrows(), points.ncols(), coordinates.collect()), measure.weights())
        .map(Some)
}

fn unreached_share(weights: &[f64], marginal: &[f64]) -> f64 {
    let unreached = weights.iter().zip(marginal).filter(|&(weight, sent)| *sent < REACHED_RATIO * weight);
    unreached.map(|(weight, _)| weight).sum::<f64>() / weights.iter().sum::<f64>()
}

/// Turns the loss's gradient in the weights into a step of their logs.
struct GrowthRule {
    /// About the loss's curvature in the log of a weight, per unit of weight: ρ + ε.
    curvature: f64,
    /// That curvature holds only under KL. Under TV and a range the loss has kinks, and under Berg it can be far steeper, so
    /// a step could swing for ever. The step's mean and its deviations from that then each have a rate, here with their last
    /// values.
    rates: Option<[(f64, Vec<f64>); 2]>,
    /// The least and the most total mass.
    masses: (f64, f64),
}

impl GrowthRule {
    fn new(CheckedBarycenter { members, epsilon, entropy, masses, .. }: &CheckedBarycenter) -> Self {
        let rho = entropy.kl_rho().or(entropy.rho()).unwrap_or_else(|| members[0].problem.mean_cost());
        let may_swing = entropy.kl_rho().is_none();
        Self {
            curvature: rho + epsilon,
            rates: may_swing.then(|| [(1.0, Vec::new()), (1.0, Vec::new())]),
            masses: *masses,
        }
    }

    fn log_growth(&mut self, weights: &[f64], slopes: &[f64]) -> Vec<f64> {
        let newton = |slope: &f64| (-slope / self.curvature).clamp(-MAX_LOG_GROWTH, MAX_LOG_GROWTH);
        let mut growth: Vec<f64> = slopes.iter().map(newton).collect();
        let Some(rates) = &mut self.rates else { return growth };
        let mean = weighted_sum(weights, &growth) / weights.iter().sum::<f64>();
        let parts = [vec![mean; growth.len()], growth.iter().map(|own| own - mean).collect()];
        growth.fill(0.0);
        for ((rate, last), part) in rates.iter_mut().zip(parts) {
            let agreement: f64 =
                last.iter().zip(&part).zip(weights).map(|((last, own), weight)| last * own * weight).sum();
            *rate = if agreement < 0.0 { *rate / 2.0 } else { (*rate * RATE_RECOVERY).min(1.0) };
            growth.iter_mut().zip(&part).for_each(|(growth, own)| *growth += *rate * own);
            *last = part;
        }
        let mass: f64 = weights.iter().zip(&growth).map(|(weight, growth)| weight * growth.exp()).sum();
        let correction = (mass.max(self.masses.0).min(self.masses.1) / mass).ln();
        growth.iter().map(|growth| growth + correction).collect()
    }
}
