//! Chooses the tolerance at which to solve the terms of a Sinkhorn divergence again, so that the divergence
//! as a whole meets the caller's tolerance.
//!
//! Each of the three terms is certified relative to its own magnitude V. Between nearly identical measures
//! the terms almost cancel, so they need a tolerance that is finer by the ratio S/V, where S is the
//! divergence.
//!
//! ```text
//! excess        = the largest ratio of an error (of the value or a gradient) to its allowed size
//! new tolerance = residual · SAFETY_FACTOR / excess,  if excess > 1
//! ```

use super::term::LossTerm;
use crate::certificate::allowed_width;
use crate::model::{Cost, Geometry, Problem, Side};
use crate::numeric::statistics::dot;

/// The smallest Sinkhorn divergence, as a fraction of the magnitude of its three terms, that is computed to
/// the relative tolerance. Below that, f64's rounding errors would dominate.
const MIN_RELATIVE_DIVERGENCE: f64 = 1e-9;
/// The lowest tolerance at which a Sinkhorn divergence's terms are solved again when they nearly cancel.
const FINEST_TOLERANCE: f64 = 1e-13;
/// For a Sinkhorn divergence's gradient to be accurate, its solves' residual must be below
/// `GRADIENT_MARGIN · tolerance · √(S/V)`, where S is the divergence and V the magnitude of its terms. The
/// gradient scales as √S, and its error as residual · √V.
const GRADIENT_MARGIN: f64 = 3.0;
/// A Sinkhorn divergence's terms are solved again if its gradient's worst-case relative error
/// ([`gradient_error`]) exceeds this multiple of the tolerance. The test covers measures that differ only in
/// their weights, whose gradient is far smaller than the usual √divergence. The limit is loose because the
/// worst case moves the misplaced mass across the whole cloud, and that mass seldom goes a tenth as far.
const WORST_CASE_MARGIN: f64 = 50.0;
/// When a Sinkhorn divergence's terms nearly cancel and are solved again, the new tolerance is this fraction
/// of the residual that is predicted to just make the divergence accurate enough.
const SAFETY_FACTOR: f64 = 0.3;
/// When a Sinkhorn divergence's terms nearly cancel and are solved again, the new tolerance is at least this
/// fraction of the previous residual, because the computed divergence that sets it may still be mostly error.
const MIN_TOLERANCE_RATIO: f64 = 1e-4;

/// Returns the tolerance at which to solve the terms of the divergence `total` again, or `None` if it already
/// meets the caller's `tolerance` or f64 can do no better. `current` is the tolerance at which the terms were
/// last solved.
pub(super) fn finer_tolerance(
    problem: &Problem,
    total: &LossTerm,
    tolerance: f64,
    current: f64,
) -> Option<f64> {
    let (lower, upper) = total.bounds;
    let scale = total.value.abs().max(MIN_RELATIVE_DIVERGENCE * total.magnitude);
    // With forbidden pairs, a converged term may have no upper bound. The divergence's error is then
    // estimated as the residual times the magnitude of the terms.
    let width = if (upper - lower).is_finite() { upper - lower } else { total.residual * total.magnitude };
    let value_excess = width / allowed_width(scale, tolerance);
    let gradient_excess = total.residual / (tolerance * GRADIENT_MARGIN * (scale / total.magnitude).sqrt());
    let measured =
        Side::BOTH.map(|side| gradient_error(problem, total, side, scale) / (WORST_CASE_MARGIN * tolerance));
    let excess = value_excess.max(gradient_excess).max(measured[0]).max(measured[1]);
    let reached = total.residual.min(current);
    (excess > 1.0 && current > FINEST_TOLERANCE)
        .then(|| (reached * (SAFETY_FACTOR / excess).max(MIN_TOLERANCE_RATIO)).max(FINEST_TOLERANCE))
}

/// Estimates the worst-case relative error of the divergence's gradient for `side`, in its points or its
/// weights, whichever is larger. It assumes that the misplaced mass (the residual) is moved from the cloud's
/// centre to its edge. `divergence` is a floor on the gradient's size, in case that vanishes. Returns 0 if
/// the gradient was not computed or the problem has a cost matrix.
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
    // The cost of moving the misplaced mass estimates the error of the potentials, which are the gradient in
    // the weights. Divided by the radius, it estimates the error of the gradient in the points.
    let error = total.residual * 2.0 * sum(&|point| cost.between(point, &centre));
    let in_points: f64 =
        (0..weights.len()).map(|i| dot(gradient.points.row(i), gradient.points.row(i)).sqrt()).sum();
    let level = dot(weights, &gradient.weights) / mass;
    let in_weights: f64 =
        weights.iter().zip(&gradient.weights).map(|(weight, slope)| weight * (slope - level).abs()).sum();
    // The cost from a point to the cloud's centre may be infinite, and the gradient's error then counts as 0.
    Some(error / (radius * in_points).min(in_weights).max(divergence))
        .filter(|ratio| ratio.is_finite())
        .unwrap_or(0.0)
}
