//! Barycenters on a free support, by gradient descent with a diagonal preconditioner. Each point moves to the mean
//! of its barycentric images in the measures, corrected by the gradient of the self term if the loss is debiased.

use super::{Barycenter, BarycenterSolution, CheckedBarycenter, Member};
use crate::device::Device;
use crate::error::Result;
use crate::losses::{Loss, Objective};
use crate::model::{Cost, Measure};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::plan::Status;
use crate::sinkhorn::{Gradient, Sinkhorn};

/// The most that one step changes the log of a weight, as the estimate of the curvature holds only nearby.
const MAX_LOG_GROWTH: f64 = 1.0;

pub(super) fn solve(
    settings: &Barycenter,
    device: &Device,
    checked: &CheckedBarycenter,
) -> Result<BarycenterSolution> {
    let CheckedBarycenter { members, epsilon, rho, .. } = checked;
    let solver = Sinkhorn::default().tolerance(settings.tolerance);
    let loss = if settings.debiased { Loss::Divergence(solver) } else { Loss::Transport(solver) };
    let mut objectives = members
        .iter()
        .map(|member| Objective::new(loss.clone(), device, &member.problem))
        .collect::<Result<Vec<_>>>()?;

    let (mut measure, mut iterations) = (checked.start.clone(), 0);
    loop {
        let (points, weights) = (measure.points(), measure.weights());
        let (len, dimension) = (points.nrows(), points.ncols());
        let mut total =
            Gradient { points: Matrix::from_fn(len, dimension, |_, _| 0.0), weights: vec![0.0; len] };
        let (mut sent, mut status, mut precision) = (vec![0.0; len], Status::Converged, device.precision());
        for (objective, Member { share, .. }) in objectives.iter_mut().zip(members) {
            let evaluation = objective.evaluate(&measure)?;
            if let (Some(gradient), Some(solution)) = (evaluation.gradient_a(), evaluation.solution()) {
                total = total.add(*share, gradient);
                sent.iter_mut().zip(solution.marginal_a()).for_each(|(sent, mass)| *sent += share * mass);
            }
            (status, precision) = (status.and(evaluation.status()), precision.higher(evaluation.precision()));
        }

        // Each gradient is divided by the loss's curvature: twice the mass that a point sends for its position, and
        // about ρ + ε for the log of its weight.
        let step = total
            .points
            .map(|i, _, slope| if weights[i] > 0.0 { slope / (2.0 * sent[i].max(weights[i])) } else { 0.0 });
        let growth: Vec<f64> = total
            .weights
            .iter()
            .map(|slope| (-slope / (rho + epsilon)).clamp(-MAX_LOG_GROWTH, MAX_LOG_GROWTH))
            .collect();
        let mean = |value: &dyn Fn(usize) -> f64| {
            (0..len).map(|i| weights[i] * value(i)).sum::<f64>() / measure.mass()
        };
        let centre: Vec<f64> = (0..dimension).map(|k| mean(&|i| points[(i, k)])).collect();
        let radius = (mean(&|i| Cost::SqEuclidean.between(points.row(i), &centre)) + epsilon).sqrt();
        let residual =
            (mean(&|i| dot(step.row(i), step.row(i)).sqrt()) / radius).max(mean(&|i| growth[i].abs()));

        let grown = weights.iter().zip(&growth).map(|(weight, growth)| weight * growth.exp());
        measure = Measure::new(points.clone().map(|i, k, x| x - step[(i, k)]), grown)?;
        iterations += 1;
        if residual <= settings.tolerance
            || matches!(status, Status::Stalled | Status::Cancelled)
            || iterations == settings.max_iterations
        {
            let status = if residual > settings.tolerance && status == Status::Converged {
                Status::IterationLimit
            } else {
                status
            };
            return Ok(BarycenterSolution {
                measure,
                status,
                iterations,
                residual,
                epsilon: *epsilon,
                precision,
            });
        }
    }
}
