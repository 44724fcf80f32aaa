//! Coarse to fine: a large problem starts from the solution of one with an eighth of its points, or on grids, with
//! half the cells along each axis.

use std::ops::ControlFlow;

use super::run_result::RunResult;
use super::set_up::set_up;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::Schedule;
use super::sinkhorn::{Run, RunSettings};
use super::supervisor::{Finished, Supervisor};
use crate::device::setup::Setup;
use crate::error::{Error, Result};
use crate::model::{Cost, Geometry, Grid, Measure, Penalty, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::{CELL, LOW_DIMENSION, keep_order, spatial_order};
use crate::numeric::statistics::median;
use crate::ops::{Accuracy, Pass, Phase, Prepared};
use crate::plan::{Callback, Status};
use crate::strategy::Path;
use crate::strategy::solvers::{MIN_COARSENED_POINTS, coarsens};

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
    let Some(coarse) = coarse_setup(setup, settings)? else { return Ok(false) };
    let Accuracy { epsilon, tolerance, .. } = coarse.accuracy;
    let mut coarse_settings = RunSettings {
        schedule: Schedule::new(settings.schedule.epsilon(), epsilon, tolerance),
        start: None,
        max_iterations: settings.iterations + coarse_budget(settings),
        is_preliminary: true,
        expected_passes: 0,
        ..*settings
    };
    let cancelled = start_from_coarse(&coarse, &mut coarse_settings, callback)?;
    let end = Run::new(&coarse, coarse_settings)
        .finish(&mut |progress| if cancelled { ControlFlow::Break(()) } else { callback(progress) })?;
    // The potentials of a level that has no solution run away, and are a worse start than none.
    if end.status != Status::IterationLimit {
        settings.start = Some(refine(setup, &coarse, &end)?);
        settings.schedule = Schedule::new(epsilon / 2.0, setup.accuracy.epsilon, setup.accuracy.tolerance);
        if settings.schedule.is_last() {
            // The fine level takes about half the iterations that the coarse ones took.
            settings.expected_passes = end.iterations - settings.iterations;
        }
    }
    settings.iterations = end.iterations;
    if end.status == Status::Cancelled {
        settings.schedule.skip_to_last();
        settings.max_iterations = settings.iterations + 1;
    }
    Ok(end.status == Status::Cancelled)
}

/// The iterations that the coarser levels may take.
fn coarse_budget(settings: &RunSettings) -> usize {
    ((settings.max_iterations - settings.iterations) / 2).min(MAX_COARSE_ITERATIONS)
}

/// The next coarser level, if there should be one.
fn coarse_setup(setup: &Setup, settings: &RunSettings) -> Result<Option<Setup>> {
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
    let Some((problem, epsilon, tolerance)) = level else { return Ok(None) };
    setup.device.meter().record_path(Path::CoarseLevels);
    let accuracy =
        Accuracy { epsilon, tolerance: tolerance.max(setup.accuracy.tolerance), may_truncate: true };
    match problem
        .geometry
        .check()
        .and_then(|()| set_up(&setup.device, &problem, accuracy, Some(&setup.prepared)))
    {
        Err(Error::Infeasible(_) | Error::InvalidInput { .. }) => Ok(None),
        coarse => coarse.map(Some),
    }
}

/// A coarser problem, with its ε and its tolerance.
type Level = (Problem, f64, f64);

fn coarse_clouds(setup: &Setup, first_epsilon: f64) -> Option<Level> {
    let Geometry::Clouds { points, cost } = &setup.problem.geometry else { return None };
    let is_low_dimension = points[0].ncols() <= LOW_DIMENSION;

    let [a, b] = Side::both_at_once(points[0].nrows().min(points[1].nrows()), |side| {
        Cells::new(setup, &points[side], side, *cost)
    });
    // Below the cost across a cell, ε would resolve the cells and not the clouds. In high dimension
    // that is always so, but each stage left to the fine level would need a kernel of its own.
    let width = if is_low_dimension { a.width + b.width } else { 0.0 };
    let epsilon = setup.accuracy.epsilon.max(width.min(first_epsilon));
    let fall = epsilon / setup.accuracy.epsilon;
    let tolerance = if fall > 1.0 && fall < LONG_ANNEALING { ANNEALING_TOLERANCE } else { COARSE_TOLERANCE };
    let geometry = Geometry::Clouds { points: [a.points, b.points], cost: *cost };
    let problem =
        Problem::of(geometry, [a.weights.into(), b.weights.into()]).penalty_a(a.penalty).penalty_b(b.penalty);
    Some((problem, epsilon, tolerance))
}

fn coarse_grids(setup: &Setup, grids: &[Grid; 2], first_epsilon: f64) -> Option<Level> {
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
    Some((Problem::new(&a, &b).penalty_a(penalty_a).penalty_b(penalty_b), epsilon, GRID_TOLERANCE))
}

/// The potential of b's own points, from that of a's cells.
fn refine(setup: &Setup, coarse: &Setup, end: &RunResult) -> Result<Vec<f64>> {
    let mixed = setup.problem.with_measure(Side::A, &coarse.problem.measure(Side::A)?)?;
    let epsilon = end.iterate.epsilon;
    let bias = coarse.sides[Side::A].bias(&end.iterate.potentials[Side::A], epsilon);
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

/// One side, with each cell of its k-d tree merged into its centre of mass.
struct Cells {
    points: Matrix,
    weights: Vec<f64>,
    penalty: Penalty,
    /// The median cost from a cell's centre to its first point.
    width: f64,
}

impl Cells {
    fn new(setup: &Setup, points: &Matrix, side: Side, cost: Cost) -> Self {
        let constraint = &setup.sides[side];
        let order = spatial_order(points);
        let size = if points.nrows() < MIN_COARSENED_POINTS { 1 } else { CELL };
        let mass = |cell: &[usize]| cell.iter().map(|&i| constraint.weights[i]).sum::<f64>();
        let cells: Vec<&[usize]> = order.chunks(size).filter(|cell| mass(cell) > 0.0).collect();
        let weights: Vec<f64> = cells.iter().map(|cell| mass(cell)).collect();
        let mean = |c: usize, value: &dyn Fn(usize) -> f64| {
            cells[c].iter().map(|&i| constraint.weights[i] / weights[c] * value(i)).sum::<f64>()
        };
        let mut centres = vec![0.0; cells.len() * points.ncols()];
        for ((centre, cell), mass) in centres.chunks_exact_mut(points.ncols()).zip(&cells).zip(&weights) {
            for &i in *cell {
                let share = constraint.weights[i] / mass;
                centre.iter_mut().zip(points.row(i)).for_each(|(sum, x)| *sum += share * x);
            }
        }
        let centres = Matrix::new(cells.len(), points.ncols(), centres);
        if cells.len() == order.len().div_ceil(size) {
            // With no leaf dropped, the centres are in the order of the same tree.
            keep_order(&centres, (0..cells.len()).collect());
        }
        let width = median((0..cells.len()).map(|c| cost.between(centres.row(c), points.row(cells[c][0]))));
        let penalty =
            constraint.penalty.map_strengths(|rho| (0..cells.len()).map(|c| mean(c, &|i| rho[i])).collect());
        Self { points: centres, weights, penalty, width }
    }
}
