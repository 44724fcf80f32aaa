//! ε = 0. A problem that has no specialised solver goes to the general one: Sinkhorn's iterations anneal until each point has only
//! a few likely partners, and the network simplex goes on from their potentials.

use super::exact::{Optimum, Pricing, Rounds, direct, potential_on_the_line, stored_if_small, typical_gap};
use super::settings::{Sinkhorn, finish};
use super::sinkhorn::RunSettings;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::Schedule;
use super::supervisor::Finished;
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Problem, Side};
use crate::numeric::statistics::median;
use crate::plan::{Callback, Status, latched};
use crate::strategy::Path;
use crate::strategy::exact::{MAX_STORED_EXACT_PAIRS, MAX_UNANNEALED_PAIRS};

/// The residual that ends a stage and its most iterations, where the costs are stored and where they are not. The larger
/// the problem, the longer the paths along which the simplex must mend what a stage leaves.
const SMALL_STAGE: (f64, usize) = (2e-2, 60);
const LARGE_STAGE: (f64, usize) = (5e-3, 400);
/// A stage's ε is this share of the typical gap between a point's best partners, as the stage before measured it.
/// It is less between sides of unequal sizes, where an error in one potential misplaces many points.
const EPSILON_OVER_GAP: f64 = 0.5;
/// There is another stage only if ε would fall by this factor, and no more than so many in all.
const MIN_FALL: f64 = 4.0;
const MAX_STAGES: usize = 3;
/// After a larger fall, coarse levels are a better start than the last stage.
const MAX_WARM_FALL: f64 = 32.0;

/// The largest constant that a warm start keeps, over the mean cost and ρ.
const MAX_OFFSET: f64 = 1e2;

pub(super) fn solve(
    solver: &Sinkhorn,
    device: &Device,
    problem: &Problem,
    callback: Callback,
) -> Result<Optimum> {
    if solver.method != Method::Auto {
        return Err(invalid(
            "method",
            "only auto solves at an epsilon of 0, as Sinkhorn's iterations need a positive one",
        ));
    }
    let callback = &mut latched(callback);
    if let Some(optimum) = direct::solve(device, problem, solver.tolerance, callback)? {
        return Ok(optimum);
    }
    // Where every point may lose all its mass, a huge big-M cost is never paid, and would only cost the potentials their digits.
    let may_lose_all =
        problem.mass.is_none() && problem.penalties.iter().all(|penalty| penalty.at(0).phi(0.0).is_finite());
    let problem =
        &if may_lose_all { problem.with_unpayable_big_m_costs_infinite(0.0) } else { problem.clone() };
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
        // The potentials of a stage that did not converge may have drifted far along the constant.
        let is_finite = potential_b.iter().all(|g| g.is_finite());
        start = is_finite.then(|| without_offset(problem, &potential_b));
        (annealed, iterations) = (Some(last.setup), last.iterations);
    }
    let (problem, &Sinkhorn { tolerance, max_iterations, .. }) = (&problem.with_mass_as_penalties(), solver);
    let pricing = Pricing::new(device, problem, geometry, annealed)?;
    Rounds { device, problem, pricing, start, tolerance, iterations, max_iterations }.solve(callback)
}

/// A constant that dwarfs the costs says nothing of the plan, and would leave the potentials no digits for them.
fn without_offset(problem: &Problem, potential: &[f64]) -> Vec<f64> {
    let level = median(potential.iter().copied());
    let is_offset = level.abs() > MAX_OFFSET * (problem.mean_cost() + problem.largest_rho());
    potential.iter().map(|g| if is_offset { g - level } else { *g }).collect()
}

/// Loose solves at a falling ε, in at most `budget` iterations. `geometry` has the problem's costs.
fn anneal(
    device: &Device,
    problem: &Problem,
    geometry: &Geometry,
    budget: usize,
    callback: Callback,
) -> Result<Option<Finished>> {
    let (mut entropic, is_small) = (problem.clone(), geometry.pairs() <= MAX_STORED_EXACT_PAIRS);
    (entropic.geometry, entropic.counts_entropy) = (geometry.clone(), false);
    let ((tolerance, stage_iterations), host) =
        (if is_small { SMALL_STAGE } else { LARGE_STAGE }, device.host());
    let (loose, mut last) = (Sinkhorn::default().tolerance(tolerance), None::<Finished>);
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
        if let Some(Finished { iterate, .. }) = last.as_ref().filter(|_| fall <= MAX_WARM_FALL) {
            settings.schedule = Schedule::new(iterate.epsilon / 2.0, epsilon, loose.tolerance);
            settings.start = Some(iterate.potentials[Side::B].clone());
        }
        last = Some(finish(&setup, settings, callback)?);
    }
    Ok(last)
}
