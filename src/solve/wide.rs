//! Solves on a stored cost matrix for *wide* clouds: few points with many coordinates, such as a training
//! batch of images.
//!
//! The cost matrix of such clouds is hardly larger than their coordinates, and computing it takes as long as
//! one pass over the points. So the CPU solves on that matrix, and uses the points again only for the
//! gradients.

use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use crate::device::Device;
use crate::model::{Cost, Geometry, Problem};
use crate::numeric::Matrix;
use crate::numeric::statistics::highest;
use crate::ops::Pass;
use crate::strategy::{Path, Shape, stores_wide_costs};

/// Returns `problem` with its point clouds replaced by their computed cost matrix, for a faster solve.
/// Returns `None` unless the clouds have few points in high dimension, the cost is the Euclidean distance or
/// its square, and the solve runs on this process's CPU.
pub(super) fn on_stored_costs(device: &Device, problem: &Problem) -> Option<Problem> {
    let geometry = &problem.geometry;
    let shape = Shape::new(geometry, None, false);
    let has_fast_costs =
        matches!(geometry, Geometry::Clouds { cost: Cost::SqEuclidean | Cost::Euclidean, .. });
    (has_fast_costs && stores_wide_costs(shape) && device.runs_on_local_cpu(shape.work())).then(|| {
        device.meter().record_path(Path::StoredCosts);
        device.meter().record_costs(geometry, "storing the costs", geometry.pairs());
        let mut stored = problem.clone();
        (stored.geometry, stored.grids) = (Geometry::Dense(geometry.all_costs::<true>()), [None, None]);
        stored
    })
}

/// Returns the gradient `masses_i Σ_j P_ij ∇ₓC(x_i, y_j)` for each row of `pass`, where P is the plan with
/// each row normalised to sum to 1. It reads the costs from the matrix `stored` and the coordinates from
/// `clouds`.
pub(super) fn point_gradient(stored: &Geometry, clouds: &Geometry, pass: Pass, masses: &[f64]) -> Matrix {
    let Geometry::Clouds { points, cost } = clouds else {
        unreachable!("only clouds have their costs stored")
    };
    let (x, y, level) = (&points[pass.side], &points[pass.side.other()], Level::new());
    let depth = pass.epsilon * (y.nrows() as f64 / pass.truncation_tolerance.max(f64::EPSILON)).ln();
    let mut sums = vec![0.0; x.nrows() * x.ncols()];
    sums.par_chunks_mut(x.ncols()).enumerate().for_each(|(i, sum)| {
        let costs = stored.costs_from(pass.side, i);
        let scores: Vec<f64> = pass.bias.iter().zip(&costs).map(|(bias, cost)| bias - cost).collect();
        let top = highest(&scores);
        let weight =
            |score: &f64| if top - score < depth { ((score - top) / pass.epsilon).exp() } else { 0.0 };
        let weights: Vec<f64> = scores.iter().map(weight).collect();
        let scale = masses[i] / weights.iter().sum::<f64>();
        dispatch!(level, _ => for j in (0..y.nrows()).filter(|&j| weights[j] > 0.0 && costs[j] > 0.0) {
            let factor = scale * weights[j] * if *cost == Cost::Euclidean { 1.0 / costs[j] } else { 2.0 };
            for (sum, (x, y)) in sum.iter_mut().zip(x.row(i).iter().zip(y.row(j))) {
                *sum += factor * (x - y);
            }
        });
    });
    Matrix::new(x.nrows(), x.ncols(), sums)
}
