//! Free-support barycenters, by gradient descent with a diagonal preconditioner. Balanced and not debiased,
//! this is the fixed-point iteration of Cuturi and Doucet (2014).
//!
//! With L the objective, w_i the weight of point x_i, and m_i the mass that it sends, averaged over the
//! plans:
//!
//! ```text
//! x_i     ← x_i − (∂L/∂x_i) / (2 max(m_i, w_i))
//! log w_i ← log w_i − (∂L/∂w_i) / (ρ + ε)
//! ```
//!
//! So each point moves towards the mean of its barycentric projections onto the input measures, corrected by
//! the gradient of the self-transport term if the loss is debiased.
//!
//! Under an unbalanced penalty, an input that is too far from the starting points exchanges no mass with them
//! and contributes no gradient. The descent is then repeated from other starting points.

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

/// The largest change of a point's log weight in one step of a free-support barycenter's descent, because the
/// curvature estimate is only valid locally.
const MAX_LOG_GROWTH: f64 = 1.0;
/// A point of an input measure counts as unreached by a free-support barycenter if their plan transports less
/// than this fraction of its weight. Too much unreached mass makes the descent restart.
const REACHED_RATIO: f64 = 0.25;
/// A free-support barycenter's descent is repeated from other starting points if more than this fraction of
/// any input measure's mass is on points that the plan barely reaches (see [`REACHED_RATIO`]).
const MAX_UNREACHED_SHARE: f64 = 0.05;
/// The tolerance of the rough balanced barycenter ([`balanced_start`]) from which an unbalanced free-support
/// descent restarts.
const START_TOLERANCE: f64 = 1e-2;
/// The iteration limit of the rough balanced barycenter ([`balanced_start`]) from which an unbalanced
/// free-support descent restarts.
const START_ITERATIONS: usize = 20;
/// A free-support descent that has not converged stops as `Collapsed` once the barycenter's mass is below
/// this fraction of the lightest input's. Points that are too far from every input would only keep losing
/// mass.
const COLLAPSED_SHARE: f64 = 1e-6;
/// The factor by which the step size for a free-support barycenter's log weights grows, up to 1, in each
/// iteration in which the step keeps its direction. The step size is halved when the direction reverses.
const STEP_SIZE_RECOVERY: f64 = 1.2;
/// The largest random offset that separates a free-support barycenter's duplicate starting points, as a
/// fraction of the blur radius √ε.
const DUPLICATE_JITTER: f64 = 0.01;

/// The result of one descent of a free-support barycenter, with what is needed to compare it with descents
/// from other starting points.
struct LocalMinimum {
    solution: BarycenterSolution,
    loss: f64,
    /// The largest fraction of any input measure's mass that is on points which its plan with the barycenter
    /// barely reaches (see [`REACHED_RATIO`]).
    unreached: f64,
}

/// Computes a free-support barycenter by descent from `checked.start`, and from two other starting measures
/// if that leaves too much of an input untransported. Returns the result with the lowest loss.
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

/// Returns a rough balanced barycenter of the inputs, each rescaled to the mass of `checked.start`. It is a
/// useful starting measure because balanced transport reaches every input, however distant.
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

/// Returns a starting measure with as many points as `checked.start`, drawn from the inputs in proportion to
/// their shares by systematic sampling. When the inputs are too far apart to exchange mass, the barycenter is
/// such a mixture.
fn mixed_start(_: &Barycenter, _: &Device, checked: &CheckedBarycenter) -> Result<Measure> {
    let (len, dimension) = (checked.start.weights().len(), checked.start.points().ncols());
    let (mut coordinates, mut points_owed) = (Vec::new(), 0.5);
    for InputMeasure { share, problem } in &checked.inputs {
        let measure = problem.measure(Side::B)?;
        let points_per_mass = share * len as f64 / measure.mass();
        for &i in spatial_order(measure.points()).iter() {
            points_owed += points_per_mass * measure.weights()[i];
            while points_owed >= 1.0 {
                coordinates.extend(measure.points().row(i));
                points_owed -= 1.0;
            }
        }
    }
    Measure::new(Matrix::new(len, dimension, coordinates), vec![checked.start.mass() / len as f64; len])
}

/// Runs gradient descent on a free-support barycenter's points and weights, from `measure`, until it
/// converges or must stop. `iterations` is the number already spent on other starting measures, which counts
/// towards the limit.
fn descend(
    settings: &Barycenter,
    device: &Device,
    checked: &CheckedBarycenter,
    mut measure: Measure,
    mut iterations: usize,
) -> Result<LocalMinimum> {
    let CheckedBarycenter { inputs, epsilon, .. } = checked;
    let solver = Sinkhorn::default().tolerance(settings.tolerance);
    let loss = if settings.debiased { Loss::Divergence(solver) } else { Loss::Transport(solver) };
    let mut objectives = inputs
        .iter()
        .map(|input| Objective::new(loss.clone(), device, &input.problem).map(Objective::term_by_term))
        .collect::<Result<Vec<_>>>()?;
    let lightest = settings.measures.iter().map(Measure::mass).fold(f64::INFINITY, f64::min);
    let mut growth_rule = GrowthRule::new(checked);
    // Duplicate points that were nudged apart start near a saddle point, where the steps are small but
    // growing. In that case a residual below the tolerance only counts as convergence once it has stopped
    // growing.
    let (mut is_leaving_saddle, mut last_residual) = (false, 0.0);
    if let Some(jittered) = with_duplicates_jittered(&measure, DUPLICATE_JITTER * epsilon.sqrt())? {
        (measure, is_leaving_saddle) = (jittered, true);
    }
    loop {
        let (points, weights) = (measure.points(), measure.weights());
        let (len, dimension) = (points.nrows(), points.ncols());
        let mut total =
            Gradient { points: Matrix::from_fn(len, dimension, |_, _| 0.0), weights: vec![0.0; len] };
        let (mut sent, mut status, mut precision) = (vec![0.0; len], Status::Converged, device.precision());
        let (mut loss, mut unreached) = (0.0, 0.0f64);
        for (objective, InputMeasure { share, problem }) in objectives.iter_mut().zip(inputs) {
            let evaluation = objective.evaluate(&measure)?;
            if let (Some(gradient), Some(solution)) = (evaluation.gradient_a(), evaluation.solution()) {
                total = total.add(*share, gradient);
                sent.iter_mut().zip(solution.marginal_a()).for_each(|(sent, mass)| *sent += share * mass);
                unreached = unreached.max(unreached_share(&problem.weights[Side::B], solution.marginal_b()));
            }
            loss += share * evaluation.value();
            (status, precision) = (status.and(evaluation.status()), precision.higher(evaluation.precision()));
        }

        // The second derivative of the loss in a point's position is about twice the mass that the point
        // sends, so this is a diagonal Newton step.
        let step = total
            .points
            .map(|i, _, slope| if weights[i] > 0.0 { slope / (2.0 * sent[i].max(weights[i])) } else { 0.0 });
        let growth = growth_rule.log_growth(weights, &total.weights);
        let mean = |value: &dyn Fn(usize) -> f64| {
            (0..len).map(|i| weights[i] * value(i)).sum::<f64>() / measure.mass()
        };
        let centre: Vec<f64> = (0..dimension).map(|k| mean(&|i| points[(i, k)])).collect();
        let spread = mean(&|i| Cost::SqEuclidean.between(points.row(i), &centre)) + epsilon;
        let radius = if spread > 0.0 { spread } else { inputs[0].problem.mean_cost() }.sqrt();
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
                may_have_ripples: false,
                work: Work::default(),
            };
            return Ok(LocalMinimum { solution, loss, unreached });
        }
    }
}

/// Returns `measure` with each duplicate point moved by a pseudo-random offset of up to `distance` along each
/// axis, because coincident points get the same gradient and would never separate.
///
/// Points are duplicates if they round to the same multiple of `distance`. Returns `None` if there are no
/// duplicates, or if `distance` is 0: at ε = 0 the plan itself separates them.
fn with_duplicates_jittered(measure: &Measure, distance: f64) -> Result<Option<Measure>> {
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

/// Returns the fraction of the total weight that is on points whose `marginal` is below [`REACHED_RATIO`]
/// times their weight.
fn unreached_share(weights: &[f64], marginal: &[f64]) -> f64 {
    let unreached = weights.iter().zip(marginal).filter(|&(weight, sent)| *sent < REACHED_RATIO * weight);
    unreached.map(|(weight, _)| weight).sum::<f64>() / weights.iter().sum::<f64>()
}

/// The update rule for the barycenter's weights: it turns the gradient of the loss with respect to the
/// weights into a step in their logarithms.
struct GrowthRule {
    /// An estimate of the loss's second derivative in a log weight, per unit of weight: ρ + ε, in cost units,
    /// with the mean cost in place of ρ under a range penalty. It is infinite for a balanced penalty, whose
    /// weights therefore stay fixed.
    curvature: f64,
    /// Adaptive step sizes for the barycenter's log weights, each paired with its previous full-length step:
    /// one for the step's weighted mean over the points, and one for the deviations from that mean. `None`
    /// under KL or a balanced penalty, where `curvature` is accurate.
    ///
    /// Under TV and range penalties the loss has kinks, and under Berg's it can be far steeper than
    /// `curvature`, so full steps could oscillate for ever.
    step_sizes: Option<[(f64, Vec<f64>); 2]>,
    /// The lower and upper bound on the barycenter's total mass, within which a feasible plan to every input
    /// exists. Each step is rescaled to stay within them.
    mass_bounds: (f64, f64),
}

impl GrowthRule {
    fn new(CheckedBarycenter { inputs, epsilon, entropy, mass_bounds, .. }: &CheckedBarycenter) -> Self {
        let rho = entropy.kl_rho().or(entropy.rho()).unwrap_or_else(|| inputs[0].problem.mean_cost());
        let may_oscillate = entropy.kl_rho().is_none();
        Self {
            curvature: rho + epsilon,
            step_sizes: may_oscillate.then(|| [(1.0, Vec::new()), (1.0, Vec::new())]),
            mass_bounds: *mass_bounds,
        }
    }

    /// Returns one descent step's change of each of the barycenter's log weights, given the derivatives
    /// `slopes` of the loss in the `weights`.
    fn log_growth(&mut self, weights: &[f64], slopes: &[f64]) -> Vec<f64> {
        let newton = |slope: &f64| (-slope / self.curvature).clamp(-MAX_LOG_GROWTH, MAX_LOG_GROWTH);
        let mut growth: Vec<f64> = slopes.iter().map(newton).collect();
        let Some(step_sizes) = &mut self.step_sizes else { return growth };
        let mean = weighted_sum(weights, &growth) / weights.iter().sum::<f64>();
        let parts = [vec![mean; growth.len()], growth.iter().map(|value| value - mean).collect()];
        growth.fill(0.0);
        for ((step_size, last), part) in step_sizes.iter_mut().zip(parts) {
            let agreement: f64 = last
                .iter()
                .zip(&part)
                .zip(weights)
                .map(|((last, value), weight)| last * value * weight)
                .sum();
            *step_size =
                if agreement < 0.0 { *step_size / 2.0 } else { (*step_size * STEP_SIZE_RECOVERY).min(1.0) };
            growth.iter_mut().zip(&part).for_each(|(growth, value)| *growth += *step_size * value);
            *last = part;
        }
        let mass: f64 = weights.iter().zip(&growth).map(|(weight, growth)| weight * growth.exp()).sum();
        let correction = (mass.max(self.mass_bounds.0).min(self.mass_bounds.1) / mass).ln();
        growth.iter().map(|growth| growth + correction).collect()
    }
}
