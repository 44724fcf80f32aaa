//! Drives an exact solve (ε = 0). It tries the specialised solvers first. Otherwise it anneals Sinkhorn's
//! iterations until each point has only a few likely partners, and warm-starts the network simplex from their
//! potentials.

use super::exact::{
    GeneralExactSolver, Optimum, Pricing, direct, potential_on_the_line, stored_if_small, typical_gap,
};
use super::settings::{Sinkhorn, finish};
use super::sinkhorn::RunSettings;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::Schedule;
use super::supervisor::FinishedSolve;
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Problem, Side};
use crate::numeric::statistics::median;
use crate::plan::{Callback, Status, latched};
use crate::strategy::Path;
use crate::strategy::exact::{MAX_STORED_EXACT_PAIRS, MAX_UNANNEALED_PAIRS};

/// The target residual and the iteration limit of each entropic solve that warm-starts the simplex, for a
/// problem small enough to store its costs.
const SMALL_STAGE: (f64, usize) = (2e-2, 60);
/// The target residual and the iteration limit of each entropic solve that warm-starts the simplex, for a
/// problem too large to store its costs. It is stricter than for a small one, because the simplex must
/// correct the remaining error along longer paths.
const LARGE_STAGE: (f64, usize) = (5e-3, 400);
/// For each entropic solve that warm-starts the network simplex, ε is this fraction of the typical gap in
/// reduced cost between a point's best few partners, measured at the previous solve's potentials. Sides of
/// unequal sizes get a still smaller ε, because an error in one potential then misassigns many points.
const EPSILON_OVER_GAP: f64 = 0.5;
/// Before the network simplex, another entropic warm-start solve runs only if its ε would be at least this
/// many times smaller than the last one's.
const MIN_FALL: f64 = 4.0;
/// The most entropic solves, at decreasing ε, that run before the network simplex.
const MAX_STAGES: usize = 3;
/// Of the entropic solves that run before the network simplex, each warm-starts from the previous one only if
/// ε falls by at most this factor. After a larger fall, a cold start through coarse levels is faster.
const MAX_WARM_FALL: f64 = 32.0;

/// The potential that warm-starts the network simplex has its median subtracted if that exceeds, in
/// magnitude, this many times the mean cost plus the largest ρ.
const MAX_OFFSET: f64 = 1e2;

/// Solves `problem` exactly (ε = 0), by a specialised solver if one applies and otherwise by the network
/// simplex. It is an error unless the solver's method is `Auto`.
pub(super) fn solve(
    solver: &Sinkhorn,
    device: &Device,
    problem: &Problem,
    callback: Callback,
) -> Result<Optimum> {
    if solver.method != Method::Auto {
        return Err(invalid(
            "method",
            "only auto solves at an epsilon of 0, as Sinkhorn's iterations need a positive one; use the \
             method auto, or an epsilon above 0",
        ));
    }
    let callback = &mut latched(callback);
    if let Some(optimum) = direct::solve(device, problem, solver.tolerance, callback)? {
        return Ok(optimum);
    }
    // If every point may lose all its mass at a finite penalty, no optimal plan uses a huge big-M cost. Treat
    // such costs as infinite, because they would only take precision from the potentials.
    let may_lose_all =
        problem.mass.is_none() && problem.penalties.iter().all(|penalty| penalty.at(0).phi(0.0).is_finite());
    let problem = &if may_lose_all { problem.with_huge_costs_forbidden(0.0) } else { problem.clone() };
    let geometry = stored_if_small(device, &problem.geometry);
    let mut start = solver
        .start
        .as_deref()
        .map(|start| without_offset(problem, start))
        .or_else(|| potential_on_the_line(problem));
    let (mut annealed, mut iterations) = (None, 0);
    if start.is_none()
        && geometry.pairs() > MAX_UNANNEALED_PAIRS
        && let Some(last) = anneal(device, problem, &geometry, solver.max_iterations / 2, callback)?
    {
        device.meter().record_path(Path::ExactAnnealing);
        last.setup.operators.release();
        let [_, potential_b] = last.iterate.potentials;
        // The potentials of a solve that did not converge may have drifted by a large constant, or
        // overflowed.
        let is_finite = potential_b.iter().all(|g| g.is_finite());
        start = is_finite.then(|| without_offset(problem, &potential_b));
        (annealed, iterations) = (Some(last.setup), last.iterations);
    }
    let (problem, &Sinkhorn { tolerance, max_iterations, .. }) = (&problem.with_mass_as_penalties(), solver);
    let pricing = Pricing::new(device, problem, geometry, annealed)?;
    GeneralExactSolver { device, problem, pricing, start, tolerance, iterations, max_iterations }
        .solve(callback)
}

/// Returns `potential` minus its median if that median is far larger than the costs, and unchanged otherwise.
/// Such a constant says nothing about the plan, and would leave too few digits to resolve the costs.
fn without_offset(problem: &Problem, potential: &[f64]) -> Vec<f64> {
    let level = median(potential.iter().copied());
    let is_offset = level.abs() > MAX_OFFSET * (problem.mean_cost() + problem.largest_rho());
    potential.iter().map(|g| if is_offset { g - level } else { *g }).collect()
}

/// Runs loose entropic solves at decreasing ε, in at most `budget` iterations in all, to warm-start the
/// simplex. `geometry` has the problem's costs, possibly stored as a matrix. Returns the last solve, or
/// `None` if none ran.
fn anneal(
    device: &Device,
    problem: &Problem,
    geometry: &Geometry,
    budget: usize,
    callback: Callback,
) -> Result<Option<FinishedSolve>> {
    let (mut entropic, is_small) = (problem.clone(), geometry.pairs() <= MAX_STORED_EXACT_PAIRS);
    (entropic.geometry, entropic.counts_entropy) = (geometry.clone(), false);
    let ((tolerance, stage_iterations), host) =
        (if is_small { SMALL_STAGE } else { LARGE_STAGE }, device.host());
    let (loose, mut last) = (Sinkhorn::default().tolerance(tolerance), None::<FinishedSolve>);
    for _ in 0..MAX_STAGES {
        let zeros = problem.weights().map(|weights| vec![0.0; weights.len()]);
        let potentials = last.as_ref().map_or(&zeros, |last| &last.iterate.potentials);
        let epsilon = EPSILON_OVER_GAP
            * geometry.aspect().sqrt()
            * typical_gap(device.meter(), problem, geometry, potentials);
        let (iterations, fall) = last
            .as_ref()
            .map_or((0, f64::INFINITY), |last| (last.iterations, last.iterate.epsilon / epsilon));
        let has_failed = last.as_ref().is_some_and(|last| last.status != Status::Converged);
        if !epsilon.is_normal() || fall < MIN_FALL || has_failed || iterations >= budget {
            break;
        }
        let earlier = last.as_ref().map(|last| &last.setup.prepared);
        let setup = loose.setup(
            if is_small { &host } else { device },
            &entropic.clone().epsilon(epsilon),
            earlier,
        )?;
        let max_iterations = budget.min(iterations + stage_iterations);
        let mut settings = RunSettings { iterations, max_iterations, ..loose.run_settings(&setup) };
        if let Some(FinishedSolve { iterate, .. }) = last.as_ref().filter(|_| fall <= MAX_WARM_FALL) {
            settings.schedule = Schedule::new(iterate.epsilon / 2.0, epsilon, loose.tolerance);
            settings.start = Some(iterate.potentials[Side::B].clone());
        }
        last = Some(finish(&setup, settings, callback)?);
    }
    Ok(last)
}
