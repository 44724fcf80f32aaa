//! Coarse to fine: a large problem starts from the solution of one with an eighth of its points, or on grids, with
//! half the cells along each axis.

use std::ops::ControlFlow;

use super::merged::MergedCloud;
use super::set_up::set_up;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::Schedule;
use super::sinkhorn::{Run, RunSettings};
use super::supervisor::{Finished, Supervisor};
use crate::device::setup::Setup;
use crate::error::{Error, Result};
use crate::model::{Geometry, Grid, Measure, Problem, Side};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::{Accuracy, LOOSEST_TOLERANCE, Pass, Phase, Prepared};
use crate::plan::{Callback, Iterate, Status};
use crate::strategy::Path;

use crate::strategy::solvers::coarsens;

/// A grid's coarse level ends at this residual. Its iterations cost a quarter of the next level's, and remove the modes
/// that are slowest there.
const GRID_TOLERANCE: f64 = 1e-3;
/// The most iterations of the coarse levels. A coarse problem may have no solution, as when its points are out of
/// each other's reach, and must not use up the solve's iterations.
const MAX_COARSE_ITERATIONS: usize = 1_000;
/// With a smaller budget, a coarse level would end before it is a useful start.
const MIN_COARSE_ITERATIONS: usize = 50;
/// The residual that ends a coarse level at the problem's own ε, and at a larger one. A tighter one takes more
/// coarse iterations, for a start whose error is soon that of the coarsening.
const COARSE_TOLERANCE: f64 = 3e-3;
const ANNEALING_TOLERANCE: f64 = 0.02;
/// Where ε has this factor left to fall, the tighter one holds too: the error of a slow mode doubles in ε at each stage.
const LONG_ANNEALING: f64 = 64.0;
/// A level whose cells cost under this share of ε across, or that keeps a heavy tail, has nearly the fine level's solution. It is solved
/// to this share of the tolerance, which leaves the fine level an iteration or two.
const FAITHFUL_WIDTH: f64 = 0.1;
const FAITHFUL_TOLERANCE_SHARE: f64 = 0.3;
/// A level that keeps a heavy tail must have this many times fewer pairs.
const MIN_TAIL_REDUCTION: usize = 4;
/// The pass from a coarse level to a fine one may skip this share of a row, far less than coarsening has moved.
const REFINEMENT_TRUNCATION: f64 = 1e-4;

/// Solves a problem as the settings say, from a coarser one where that pays.
pub(super) fn solve(setup: &Setup, mut settings: RunSettings, callback: Callback) -> Result<Finished> {
    let cancelled = start_from_coarse(setup, &mut settings, callback)?;
    let (supervisor, run) = (Supervisor::of(&settings), Run::new(setup, settings));
    supervisor.finish(setup, run, None, &mut |progress| {
        if cancelled { ControlFlow::Break(()) } else { callback(progress) }
    })
}

/// Solves the coarser levels, and sets the run that follows them to start from there. It says whether they were cancelled.
fn start_from_coarse(setup: &Setup, settings: &mut RunSettings, callback: Callback) -> Result<bool> {
    let Some(CoarseLevel { setup: coarse, has_tail }) = CoarseLevel::under(setup, settings)? else {
        return Ok(false);
    };
    let mut coarse_settings = coarse_settings(&coarse, settings);
    let (iterate, status, iterations) = if has_tail {
        if !setup.problem.forbids_pairs() {
            // It has a solution, and what it leaves of the tail is far slower to settle on the next level.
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
    // The potentials of a level that has no solution run away, and are a worse start than none.
    if status != Status::IterationLimit || has_tail {
        start_from(setup, settings, (&coarse, &iterate))?;
        if settings.schedule.is_last() && !has_tail {
            // The fine level takes about half the iterations that the coarse ones took.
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

/// How a `coarse` level runs, before the run of these `settings`.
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

/// Sets a run on `setup` to start from the iterate of a coarse level.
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

/// The iterations that the coarser levels may take.
fn coarse_budget(settings: &RunSettings) -> usize {
    ((settings.max_iterations - settings.iterations) / 2).min(MAX_COARSE_ITERATIONS)
}

/// A coarser problem on the device.
pub(super) struct CoarseLevel {
    pub setup: Setup,
    /// Whether it keeps the scattered points of a heavy tail, and so is solved in full.
    pub has_tail: bool,
}

impl CoarseLevel {
    /// The next coarser level than `setup`, if there should be one.
    pub fn under(setup: &Setup, settings: &RunSettings) -> Result<Option<Self>> {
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

/// A coarser problem, and how far to solve it.
struct CoarseProblem {
    problem: Problem,
    epsilon: f64,
    tolerance: f64,
    has_tail: bool,
}

fn coarse_clouds(setup: &Setup, first_epsilon: f64) -> Option<CoarseProblem> {
    let Geometry::Clouds { points, cost } = &setup.problem.geometry else { return None };
    let is_low_dimension = points[0].ncols() <= LOW_DIMENSION;

    let [a, b] = Side::both_at_once(points[0].nrows().min(points[1].nrows()), |side| {
        MergedCloud::new(&points[side], &setup.sides[side], *cost, setup.accuracy.epsilon)
    });
    // Below the cost across a cell, ε would resolve the cells and not the clouds. In high dimension
    // that is always so, but each stage left to the fine level would need a kernel of its own.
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

fn coarse_grids(setup: &Setup, grids: &[Grid; 2], first_epsilon: f64) -> Option<CoarseProblem> {
    let [a, b] = Side::BOTH.map(|side| {
        let (grid, own) = (&grids[side], &setup.sides[side]);
        let mean = |rho: &[f64]| {
            let counts = grid.halve(&vec![1.0; rho.len()]);
            grid.halve(rho).iter().zip(counts).map(|(total, count)| total / count).collect()
        };
        Measure::on_grid(&grid.halved(), grid.halve(&own.weights))
            .ok()
            .map(|measure| (measure, own.penalty.map_strengths(mean)))
    });
    let ((a, penalty_a), (b, penalty_b)) = (a?, b?);
    // The blur stays at least one cell, as for clouds.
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

/// The potential of b's own points, from that of a's cells.
fn refine(setup: &Setup, coarse: &Setup, iterate: &Iterate) -> Result<Vec<f64>> {
    let mixed = setup.problem.with_measure(Side::A, &coarse.problem.measure(Side::A)?)?;
    let (epsilon, bias) = (iterate.epsilon, iterate.bias(&coarse.sides, Side::A));
    // In the fine level's units, b's points are packed already.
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
    // A point out of reach of every cell may yet reach one of their points.
    softmin.iter_mut().filter(|softmin| softmin.is_infinite()).for_each(|softmin| *softmin = 0.0);
    Ok(setup.sides[Side::B].update(&softmin, epsilon))
}
