//! Dispatches balanced problems at ε = 0 to a specialised solver, if one applies: the dense solver for small
//! problems, or the multiscale auction for assignments between clouds of low dimension.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use super::assignment::CloudAssignment;
use super::auction::is_assignment;
use super::dense::DenseTransport;
use super::optimum::{MAX_RELATIVE_GAP, Optimum};
use super::vertex::Vertex;
use crate::certificate::allowed_width;
use crate::device::Device;
use crate::error::Result;
use crate::model::{Cost, Geometry, MASS_ROUNDING, Problem, Side};
use crate::numeric::statistics::compensated_sum;
use crate::ops::Phase;
use crate::plan::{Callback, Progress, Status};
use crate::strategy::exact::{ExactMethod, exact_method, prefers_dense};
use crate::strategy::{Path, Shape};

/// The total masses accepted by [`solve_small`], the fast path for small exact problems. In this range, no
/// product of a mass and an accepted cost overflows.
const ORDINARY_MASSES: RangeInclusive<f64> = 1e-100..=1e100;

/// Solves `problem` at ε = 0 with the dense solver or the multiscale auction. Returns `Ok(None)` if neither
/// applies, or if the plan was not certified to `tolerance`, in which case the caller uses the general
/// solver.
pub(crate) fn solve(
    device: &Device,
    problem: &Problem,
    tolerance: f64,
    callback: Callback,
) -> Result<Option<Optimum>> {
    let (problem, meter) = (&problem.with_mass_as_penalties(), device.meter());
    if !problem.is_balanced() || problem.big_m.is_some() || device.is_interrupted() {
        return Ok(None);
    }
    let (sides, geometry) = (problem.constraints(0.0)?, &problem.geometry);
    let weights = sides.each_ref().map(|side| &side.weights[..]);
    let is_squared = matches!(geometry, Geometry::Clouds { cost: Cost::SqEuclidean | Cost::Power(2.0), .. });
    let max_gap = allowed_width(1.0, tolerance).min(MAX_RELATIVE_GAP);
    let shape = Shape::new(geometry, None, false);
    let mut status = Status::Converged;
    let (vertex, iterations) =
        match (exact_method(shape, is_assignment(weights), is_squared, device.memory()), geometry) {
            (ExactMethod::CloudAssignment, Geometry::Clouds { points, .. }) => {
                meter.record_path(Path::CloudAssignment);
                let mut solver = CloudAssignment { meter, callback, iterations: 0 };
                (solver.solve(points, weights, max_gap), solver.iterations)
            }
            (ExactMethod::Dense, _) => {
                let vertex = solve_dense(device, geometry, weights);
                if let Some(Vertex { residual, .. }) = vertex
                    && callback(Progress { iterations: 1, residual, epsilon: 0.0 }).is_break()
                {
                    status = Status::Cancelled;
                }
                (vertex, 1)
            }
            _ => (None, 0),
        };
    let is_close = |Vertex { value, value_bounds: (lower, upper), residual, .. }: &Vertex| {
        upper - lower <= max_gap * value.abs() && *residual <= tolerance
    };
    Ok(vertex
        .filter(is_close)
        .map(|vertex| Optimum { status, ..Optimum::of_vertex(sides, vertex, iterations) }))
}

/// Returns the optimal balanced plan for a small row-major matrix of `costs` between the weights `a` and `b`.
/// It runs on the calling thread and records no work report, which saves most of the time of a tiny solve.
///
/// Returns `None` if the problem is too large, if the plan cannot be certified, or if the input is invalid.
/// The caller should then run a full solve, which reports any error.
pub fn solve_small(costs: &[f64], [a, b]: [&[f64]; 2]) -> Option<Vertex> {
    let [mass_a, mass_b] = [a, b].map(compensated_sum);
    let is_valid = a.iter().chain(b).all(|&weight| weight >= 0.0)
        && ORDINARY_MASSES.contains(&mass_a)
        && (mass_b / mass_a - 1.0).abs() <= MASS_ROUNDING
        && a.len().checked_mul(b.len()) == Some(costs.len());
    if !(is_valid && prefers_dense([a.len(), b.len()], usize::MAX)) {
        return None;
    }
    let b: Cow<[f64]> =
        if mass_a == mass_b { b.into() } else { b.iter().map(|weight| weight * (mass_a / mass_b)).collect() };
    DenseTransport::new([a, &b]).solve(costs)
}

/// Solves balanced transport exactly on the whole cost matrix, computing it first for clouds, and adds the
/// pairs read to the work report. Returns `None` if the plan cannot be proved optimal.
fn solve_dense(device: &Device, geometry: &Geometry, weights: [&[f64]; 2]) -> Option<Vertex> {
    let meter = device.meter();
    let preparing = meter.phase(Phase::Prepare);
    if geometry.points()[Side::A].is_some() {
        meter.record_path(Path::StoredCosts);
        meter.record_costs(geometry, "storing the costs", geometry.pairs());
    }
    let costs = geometry.all_costs::<true>().widened();
    drop(preparing);
    meter.record_path(Path::DenseExact);
    let mut solver = DenseTransport::new(weights);
    let vertex = solver.solve(costs.as_slice());
    let what = match is_assignment(weights) {
        true => "auction and shortest paths on all the pairs, with their certificate",
        false => "network simplex on all the pairs, with its certificate",
    };
    meter.record_costs(geometry, what, solver.pairs_read);
    vertex
}
