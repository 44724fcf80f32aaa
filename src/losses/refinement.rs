//! Holds a Sinkhorn divergence to the tolerance as a whole.
//!
//! Each of its three terms is certified relative to itself. Between near copies the terms almost cancel, so they must be
//! solved to a tolerance that is finer by the ratio of the divergence S to their size V.

use super::term::LossTerm;
use crate::certificate::allowed_width;
use crate::model::{Cost, Geometry, Problem, Side};
use crate::numeric::statistics::dot;

/// A divergence is resolved down to this share of the size of its terms. Under that, f64's rounding would decide.
const SMALLEST_SHARE: f64 = 1e-9;
/// No term is solved to a lower residual.
const FINEST_TOLERANCE: f64 = 1e-13;
/// The gradient's size goes as √S and its error as the residual times √V. So the residual must be under the tolerance
/// times this many √(S/V).
const GRADIENT_MARGIN: f64 = 3.0;
/// Between copies whose weights differ, the gradient is far smaller than that. So where it has been computed, its relative
/// error must also be under this many times the tolerance, were the residual's mass to cross the whole cloud. That mass
/// seldom goes a tenth as far.
const MEASURED_MARGIN: f64 = 50.0;
/// A round aims this far under the residual that should just suffice,
const SAFETY: f64 = 0.3;
/// and at no less than this share of the last residual, as S may not be known yet.
const MIN_STEP: f64 = 1e-4;

/// The tolerance at which to solve the terms of `total` again, or `None` if it meets the caller's `tolerance` or f64 can
/// do no better. `current` is the tolerance that they were solved at.
pub(super) fn finer_tolerance(
    problem: &Problem,
    total: &LossTerm,
    tolerance: f64,
    current: f64,
) -> Option<f64> {
    let (lower, upper) = total.bounds;
    let scale = total.value.abs().max(SMALLEST_SHARE * total.size);
    // With forbidden pairs a converged term may have no upper bound. Its error is then taken to be the residual's share.
    let width = if (upper - lower).is_finite() { upper - lower } else { total.residual * total.size };
    let value_excess = width / allowed_width(scale, tolerance);
    let gradient_excess = total.residual / (tolerance * GRADIENT_MARGIN * (scale / total.size).sqrt());
    let measured =
        Side::BOTH.map(|side| gradient_error(problem, total, side, scale) / (MEASURED_MARGIN * tolerance));
    let excess = value_excess.max(gradient_excess).max(measured[0]).max(measured[1]);
    let reached = total.residual.min(current);
    (excess > 1.0 && current > FINEST_TOLERANCE)
        .then(|| (reached * (SAFETY / excess).max(MIN_STEP)).max(FINEST_TOLERANCE))
}

/// The larger relative error of the gradients in a side's points and weights, if the residual's mass were sent from
/// the cloud's centre to its edge. It is 0 without such a gradient. `divergence` sets a floor for a gradient that vanishes.
fn gradient_error(problem: &Problem, total: &LossTerm, side: Side, divergence: f64) -> f64 {
    let (Some(gradient), Geometry::Clouds { points, cost }) = (&total.gradients[side], &problem.geometry)
    else {
        return 0.0;
    };
    let (points, weights) = (&points[side], &problem.weights[side]);
    let sum = |value: &dyn Fn(&[f64]) -> f64| {
        (0..weights.len()).map(|i| weights[i] * value(points.row(i))).sum::<f64>()
    };
    let mass: f64 = weights.iter().sum();
    let mut centre = vec![0.0; points.ncols()];
    for (i, weight) in weights.iter().enumerate() {
        centre.iter_mut().zip(points.row(i)).for_each(|(centre, x)| *centre += weight / mass * x);
    }
    let radius = (sum(&|point| Cost::SqEuclidean.between(point, &centre)) / mass).sqrt();
    // The cost of the residual's mass is the error of the potentials, and over the radius it is that of their slopes.
    let error = total.residual * 2.0 * sum(&|point| cost.between(point, &centre));
    let in_points: f64 =
        (0..weights.len()).map(|i| dot(gradient.points.row(i), gradient.points.row(i)).sqrt()).sum();
    let level = dot(weights, &gradient.weights) / mass;
    let in_weights: f64 =
        weights.iter().zip(&gradient.weights).map(|(weight, slope)| weight * (slope - level).abs()).sum();
    // A cost may be infinite at the centre.
    Some(error / (radius * in_points).min(in_weights).max(divergence))
        .filter(|ratio| ratio.is_finite())
        .unwrap_or(0.0)
}
