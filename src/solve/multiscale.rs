//! Multiscale (coarse-to-fine) Sinkhorn: a large problem is warm-started, recursively, from the solution of a
//! coarser one. A coarse cloud has an eighth of the points, and a coarse grid has half the cells along each
//! axis.
//!
//! One softmin over a's coarse cells I carries their potential to b's fine points:
//!
//! ```text
//! g_j = −aprox(ε log Σ_I α_I exp((f_I − C_Ij) / ε))
//! ```

use std::ops::ControlFlow;

use super::merged::MergedCloud;
use super::set_up::set_up;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::Schedule;
use super::sinkhorn::{Run, RunSettings};
use super::supervisor::{FinishedSolve, Supervisor};
use crate::device::setup::Setup;
use crate::error::{Error, Result};
use crate::model::{Geometry, Grid, Measure, Problem, Side};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::{Accuracy, LOOSEST_TOLERANCE, Pass, Phase, Prepared};
use crate::plan::{Callback, Iterate, Status};
use crate::strategy::Path;

use crate::strategy::solvers::coarsens;

/// The residual at which the multiscale solve on a coarsened grid ends. It is tight because an iteration
/// there costs a quarter of one on the next finer level, and removes the modes that converge most slowly on
/// that level.
const GRID_TOLERANCE: f64 = 1e-3;
/// The most iterations on all multiscale coarse levels together, unless a level leaves a heavy tail's points
/// unmerged. A coarse problem may be infeasible, as when merged points have no partner at a finite cost, and
/// must not use up the solve's iteration limit.
const MAX_COARSE_ITERATIONS: usize = 1_000;
/// A multiscale solve's coarse levels are skipped if fewer iterations than this are available for them,
/// because they would end before giving a useful warm start.
const MIN_COARSE_ITERATIONS: usize = 50;
/// The usual residual at which the multiscale solve on a coarsened cloud ends, if it runs at the problem's
/// own ε or at a far larger one. A tighter one would take more iterations for little gain, because the error
/// of coarsening soon dominates.
const COARSE_TOLERANCE: f64 = 3e-3;
/// The usual residual at which the multiscale solve on a coarsened cloud ends if it runs at a moderately
/// larger ε than the problem's, so that finer levels continue the annealing.
const ANNEALING_TOLERANCE: f64 = 0.02;
/// If a multiscale coarse level's ε is at least this many times the problem's, the level is solved to the
/// tighter `COARSE_TOLERANCE`, because a slow mode's error, measured in ε, doubles each time that ε is
/// halved.
const LONG_ANNEALING: f64 = 64.0;
/// In low dimension, a multiscale coarse level counts as having nearly the fine level's solution, and is
/// solved more tightly, if the typical cost across its merged cells is below this fraction of ε.
const FAITHFUL_WIDTH: f64 = 0.1;
/// A multiscale coarse level that has nearly the fine level's solution, because its merged cells are narrow
/// or it keeps a heavy tail's points, is solved to this fraction of the tolerance. The fine level then needs
/// only an iteration or two.
const FAITHFUL_TOLERANCE_SHARE: f64 = 0.3;
/// A multiscale coarse level that leaves a heavy tail's points unmerged is used only if it has at least this
/// many times fewer pairs than the fine level.
const MIN_TAIL_REDUCTION: usize = 4;
/// The fraction of a row's mass that may be skipped by the pass that carries a coarse potential to the fine
/// points. It is far below the error of coarsening.
const REFINEMENT_TRUNCATION: f64 = 1e-4;

/// Solves the problem to its end with `settings`, first warm-starting it from coarser levels if it is large
/// enough to benefit.
pub(super) fn solve(setup: &Setup, mut settings: RunSettings, callback: Callback) -> Result<FinishedSolve> {
    let cancelled = start_from_coarse(setup, &mut settings, callback)?;
    let (supervisor, run) = (Supervisor::of(&settings), Run::new(setup, settings));
    supervisor.finish(setup, run, None, &mut |progress| {
        if cancelled { ControlFlow::Break(()) } else { callback(progress) }
    })
}

/// Solves the coarser levels, if there are any, and updates `settings` to warm-start from their result.
/// Returns whether the callback cancelled the solve.
fn start_from_coarse(setup: &Setup, settings: &mut RunSettings, callback: Callback) -> Result<bool> {
    let Some(CoarseLevel { setup: coarse, has_tail }) = CoarseLevel::coarser_than(setup, settings)? else {
        return Ok(false);
    };
    let mut coarse_settings = coarse_settings(&coarse, settings);
    let (iterate, status, iterations) = if has_tail {
        if !setup.problem.forbids_pairs() {
            // With no forbidden pairs the coarse problem is feasible, so allow it half of the remaining
            // iterations: any error left at a heavy tail's scattered points converges far more slowly on the
            // finer level.
            coarse_settings.max_iterations = settings.iterations.midpoint(settings.max_iterations);
        }
        let end = solve(&coarse, RunSettings { is_preliminary: false, ..coarse_settings }, callback)?;
        (end.iterate, end.status, end.iterations)
    } else {
        let cancelled = start_from_coarse(&coarse, &mut coarse_settings, callback)?;
        let end = Run::new(&coarse, coarse_settings)
            .finish(&mut |progress| if cancelled { ControlFlow::Break(()) } else { callback(progress) })?;
        (end.iterate, end.status, end.iterations)
    };
    // A coarse level that ran out of iterations may be infeasible. Its potentials then diverge, and are a
    // worse start than none.
    if status != Status::IterationLimit || has_tail {
        start_from(setup, settings, (&coarse, &iterate))?;
        if settings.schedule.is_last() && !has_tail {
            // Expect the fine level to take about half as many iterations as the coarse ones did, at two
            // passes each.
            settings.expected_passes = iterations - settings.iterations;
        }
    }
    settings.iterations = iterations;
    if status == Status::Cancelled {
        settings.schedule.skip_to_last();
        settings.max_iterations = settings.iterations + 1;
    }
    Ok(status == Status::Cancelled)
}

/// Returns the settings for solving the `coarse` level from a cold start, with no rounding audit or
/// certificate, given the `settings` of the finer run that it will warm-start.
pub(super) fn coarse_settings(coarse: &Setup, settings: &RunSettings) -> RunSettings {
    RunSettings {
        schedule: Schedule::new(
            settings.schedule.epsilon(),
            coarse.accuracy.epsilon,
            coarse.accuracy.tolerance,
        ),
        start: None,
        max_iterations: settings.iterations + coarse_budget(settings),
        is_preliminary: true,
        expected_passes: 0,
        ..*settings
    }
}

/// Updates `settings` to warm-start the fine problem `setup` from a coarse level's final iterate, and to
/// continue annealing from half of that iterate's ε.
pub(super) fn start_from(
    setup: &Setup,
    settings: &mut RunSettings,
    (coarse, iterate): (&Setup, &Iterate),
) -> Result<()> {
    settings.start = Some(refine(setup, coarse, iterate)?);
    settings.schedule =
        Schedule::new(iterate.epsilon / 2.0, setup.accuracy.epsilon, setup.accuracy.tolerance);
    Ok(())
}

/// Returns the number of iterations available to the coarser levels: half of those that remain, up to
/// `MAX_COARSE_ITERATIONS`.
fn coarse_budget(settings: &RunSettings) -> usize {
    ((settings.max_iterations - settings.iterations) / 2).min(MAX_COARSE_ITERATIONS)
}

/// A coarsened version of a problem, uploaded to the same device.
pub(super) struct CoarseLevel {
    pub setup: Setup,
    /// Whether this coarse level leaves the scattered points of a heavy tail unmerged. Such a level gets a
    /// full solve, which measures its rounding error and may switch to Newton's method or f64.
    pub has_tail: bool,
}

impl CoarseLevel {
    /// Builds and uploads the next coarser level of `setup`. Returns `None` if coarsening would not help, as
    /// for a small problem or a warm start, or if the coarse problem is invalid or infeasible.
    pub fn coarser_than(setup: &Setup, settings: &RunSettings) -> Result<Option<Self>> {
        let needs_no_annealing = settings.schedule.is_last() && !settings.is_preliminary;
        if settings.method != Method::Auto
            || settings.start.is_some()
            || needs_no_annealing
            || coarse_budget(settings) < MIN_COARSE_ITERATIONS
            || !coarsens(setup.prepared.shape(true))
        {
            return Ok(None);
        }
        let _preparing = setup.device.meter().phase(Phase::Prepare);
        let first_epsilon = settings.schedule.epsilon();
        let level = match setup.problem.separable_grids() {
            Some(grids) => coarse_grids(setup, &grids, first_epsilon),
            None => coarse_clouds(setup, first_epsilon),
        };
        let Some(CoarseProblem { problem, epsilon, tolerance, has_tail }) = level else { return Ok(None) };
        setup.device.meter().record_path(Path::CoarseLevels);
        if has_tail {
            setup.device.meter().record_path(Path::HeavyTails);
        }

        let accuracy = Accuracy { epsilon, tolerance, may_truncate: true };
        match problem
            .geometry
            .check()
            .and_then(|()| set_up(&setup.device, &problem, accuracy, Some(&setup.prepared)))
        {
            Err(Error::Infeasible(_) | Error::InvalidInput { .. }) => Ok(None),
            coarse => Ok(Some(Self { setup: coarse?, has_tail })),
        }
    }
}

/// A coarsened problem before it is uploaded, with the ε and the residual to solve it to.
struct CoarseProblem {
    problem: Problem,
    epsilon: f64,
    tolerance: f64,
    has_tail: bool,
}

/// Coarsens two point clouds by merging each leaf of their k-d trees. `first_epsilon`, the ε at which
/// annealing starts, caps the level's ε. Returns `None` for a cost matrix, or if heavy tails leave too many
/// points unmerged.
fn coarse_clouds(setup: &Setup, first_epsilon: f64) -> Option<CoarseProblem> {
    let Geometry::Clouds { points, cost } = &setup.problem.geometry else { return None };
    let is_low_dimension = points[0].ncols() <= LOW_DIMENSION;

    let [a, b] = Side::map_parallel(points[0].nrows().min(points[1].nrows()), |side| {
        MergedCloud::new(&points[side], &setup.sides[side], *cost, setup.accuracy.epsilon)
    });
    // In low dimension, keep ε at least the cost across a cell, because a smaller ε would resolve the cells
    // rather than the clouds. In high dimension cells are always that wide, but the level still anneals to
    // the final ε: each stage left to the fine level would need its own stored kernel.
    let width = if is_low_dimension { a.width + b.width } else { 0.0 };
    let epsilon = setup.accuracy.epsilon.max(width.min(first_epsilon));
    let fall = epsilon / setup.accuracy.epsilon;
    let has_tail = a.has_tail || b.has_tail;
    if has_tail && MIN_TAIL_REDUCTION * a.weights.len() * b.weights.len() > setup.problem.geometry.pairs() {
        return None;
    }
    let tolerance = if has_tail || is_low_dimension && width < FAITHFUL_WIDTH * epsilon {
        FAITHFUL_TOLERANCE_SHARE * setup.accuracy.tolerance.max(LOOSEST_TOLERANCE)
    } else if fall > 1.0 && fall < LONG_ANNEALING {
        ANNEALING_TOLERANCE.max(setup.accuracy.tolerance)
    } else {
        COARSE_TOLERANCE.max(setup.accuracy.tolerance)
    };
    let geometry = Geometry::Clouds { points: [a.points, b.points], cost: *cost };
    let problem =
        Problem::of(geometry, [a.weights.into(), b.weights.into()]).penalty_a(a.penalty).penalty_b(b.penalty);
    Some(CoarseProblem { problem, epsilon, tolerance, has_tail })
}

/// Coarsens two grids by halving the number of cells along each axis. `first_epsilon`, the ε at which
/// annealing starts, caps the level's ε. Returns `None` if a halved grid is not a valid measure.
fn coarse_grids(setup: &Setup, grids: &[Grid; 2], first_epsilon: f64) -> Option<CoarseProblem> {
    let [a, b] = Side::BOTH.map(|side| {
        let (grid, own) = (&grids[side], &setup.sides[side]);
        let mean = |rho: &[f64]| {
            let counts = grid.halve(&vec![1.0; rho.len()]);
            grid.halve(rho).iter().zip(counts).map(|(total, count)| total / count).collect()
        };
        Measure::on_grid(&grid.halved(), grid.halve(&own.weights))
            .ok()
            .map(|measure| (measure, own.penalty.map_per_point(mean)))
    });
    let ((a, penalty_a), (b, penalty_b)) = (a?, b?);
    // Keep the blur √ε at least one coarse cell wide, because a smaller ε would only resolve the cells.
    let width = 2.0 * grids.iter().flat_map(Grid::spacing).copied().fold(0.0, f64::max);
    let epsilon = setup.accuracy.epsilon.max(width.powi(2).min(first_epsilon));
    let problem = Problem::new(&a, &b).penalty_a(penalty_a).penalty_b(penalty_b);
    Some(CoarseProblem {
        problem,
        epsilon,
        tolerance: GRID_TOLERANCE.max(setup.accuracy.tolerance),
        has_tail: false,
    })
}

/// Returns a potential for b's fine points, by one Sinkhorn update against a's coarse points and their
/// potential in `iterate`.
fn refine(setup: &Setup, coarse: &Setup, iterate: &Iterate) -> Result<Vec<f64>> {
    let mixed = setup.problem.with_measure(Side::A, &coarse.problem.measure(Side::A)?)?;
    let (epsilon, bias) = (iterate.epsilon, iterate.bias(&coarse.sides, Side::A));
    // Reuse the fine level's prepared geometry, in which b's points are already centred and packed for the
    // kernels.
    let operators = setup.device.upload(
        &Prepared::updated(Some(&setup.prepared), &mixed),
        Accuracy { may_truncate: true, ..setup.accuracy },
    )?;
    let mut softmin = operators.softmin(Pass {
        side: Side::B,
        epsilon,
        bias: &bias,
        truncation_tolerance: REFINEMENT_TRUNCATION,
    })?;
    // A point at infinite cost from every merged coarse point may still have a finite cost to an original
    // one, so start it from a softmin of 0.
    softmin.iter_mut().filter(|softmin| softmin.is_infinite()).for_each(|softmin| *softmin = 0.0);
    Ok(setup.sides[Side::B].update(&softmin, epsilon))
}
