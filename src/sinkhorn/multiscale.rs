//! Coarse to fine: a large problem starts from the solution of one with an eighth of its points.

use std::ops::ControlFlow;

use super::method::Method;
use super::run::{Run, RunResult, RunSettings};
use super::schedule::Schedule;
use super::setup::Setup;
use crate::error::{Error, Result};
use crate::model::{Cost, Geometry, Penalty, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::{CELL, LOW_DIMENSION, spatial_order};
use crate::numeric::statistics::median;
use crate::ops::{Accuracy, Pass, PassForecast};
use crate::plan::{Callback, Status};

/// Below this many pairs, a coarse level saves less than it costs.
const MIN_PAIRS: usize = 1 << 21;
/// The same in high dimension, where a coarse level is a poorer start.
const MIN_PAIRS_IN_HIGH_DIMENSION: usize = 4 * MIN_PAIRS;
/// A side with fewer points is not coarsened: its cells would be too few to stand for it.
const MIN_POINTS: usize = 1_000;
/// The most iterations of the coarse levels. A coarse problem may have no solution, as when its points are out of
/// each other's reach, and must not use up the solve's iterations.
const MAX_COARSE_ITERATIONS: usize = 1_000;
/// With a smaller budget, a coarse level would end before it is a useful start.
const MIN_COARSE_ITERATIONS: usize = 50;
/// The residual that ends a coarse level at the problem's own ε, and at a larger one. A tighter one takes more
/// coarse iterations, for a start whose error is soon that of the coarsening.
const COARSE_TOLERANCE: f64 = 3e-3;
const ANNEALING_TOLERANCE: f64 = 0.02;
/// The pass from a coarse level to a fine one may skip this share of a row, far less than coarsening has moved.
const REFINEMENT_TRUNCATION: f64 = 1e-4;

/// Iterates on a problem as the settings say, from a coarser one where that pays.
pub(super) fn solve(setup: &Setup, mut settings: RunSettings, callback: Callback) -> Result<RunResult> {
    let mut cancelled = false;
    if let Some(coarse) = coarse_setup(setup, &settings)? {
        let Accuracy { epsilon, tolerance, .. } = coarse.accuracy;
        let coarse_settings = RunSettings {
            schedule: Schedule::new(settings.schedule.epsilon(), epsilon, tolerance),
            start: None,
            max_iterations: settings.iterations + coarse_budget(&settings),
            is_preliminary: true,
            ..settings
        };
        let end = solve(&coarse, coarse_settings, callback)?;
        // The potentials of a level that has no solution run away, and are a worse start than none.
        if end.status != Status::IterationLimit {
            settings.start = Some(refine(setup, &coarse, &end)?);
            settings.schedule =
                Schedule::new(epsilon / 2.0, setup.accuracy.epsilon, setup.accuracy.tolerance);
            if settings.schedule.is_last() {
                // The fine level takes about half the iterations that the coarse ones took.
                setup.operators.forecast(PassForecast::Remaining(end.iterations - settings.iterations));
            }
        }
        settings.iterations = end.iterations;
        cancelled = end.status == Status::Cancelled;
    }
    if cancelled {
        settings.schedule.skip_to_last();
        settings.max_iterations = settings.iterations + 1;
        return Run::new(setup, settings).finish(&mut |_| ControlFlow::Break(()));
    }
    Run::new(setup, settings).finish(callback)
}

/// The iterations that the coarser levels may take.
fn coarse_budget(settings: &RunSettings) -> usize {
    ((settings.max_iterations - settings.iterations) / 2).min(MAX_COARSE_ITERATIONS)
}

/// The next coarser level, if there should be one.
fn coarse_setup(setup: &Setup, settings: &RunSettings) -> Result<Option<Setup>> {
    let Geometry::Clouds { points, cost } = &setup.problem.geometry else { return Ok(None) };
    let pairs = points[0].nrows().saturating_mul(points[1].nrows());
    let is_low_dimension = points[0].ncols() <= LOW_DIMENSION;
    let min_pairs = if is_low_dimension { MIN_PAIRS } else { MIN_PAIRS_IN_HIGH_DIMENSION };
    let needs_no_annealing = settings.schedule.is_last() && !settings.is_preliminary;
    if settings.method != Method::Auto
        || settings.start.is_some()
        || pairs < min_pairs
        || needs_no_annealing
        || setup.problem.separable_grids().is_some()
        || coarse_budget(settings) < MIN_COARSE_ITERATIONS
    {
        return Ok(None);
    }
    let [a, b] = Side::BOTH.map(|side| Cells::new(setup, &points[side], side, *cost));
    // Below the cost across a cell, ε would resolve the cells and not the clouds. In high dimension
    // that is always so, but each stage left to the fine level would need a kernel of its own.
    let width = if is_low_dimension { a.width + b.width } else { 0.0 };
    let epsilon = setup.accuracy.epsilon.max(width.min(settings.schedule.epsilon()));
    let tolerance = if epsilon > setup.accuracy.epsilon { ANNEALING_TOLERANCE } else { COARSE_TOLERANCE }
        .max(setup.accuracy.tolerance);
    let geometry = Geometry::Clouds { points: [a.points, b.points], cost: *cost };
    let problem =
        Problem::of(geometry, [a.weights.into(), b.weights.into()]).penalty_a(a.penalty).penalty_b(b.penalty);
    match problem.geometry.check().and_then(|()| {
        Setup::new(&setup.device, &problem, Accuracy { epsilon, tolerance, may_truncate: true })
    }) {
        Err(Error::Infeasible(_) | Error::InvalidInput { .. }) => Ok(None),
        coarse => coarse.map(Some),
    }
}

/// The potential of b's own points, from that of a's cells.
fn refine(setup: &Setup, coarse: &Setup, end: &RunResult) -> Result<Vec<f64>> {
    let (mut geometry, mut weights) = (setup.problem.geometry.clone(), setup.problem.weights());
    if let (Geometry::Clouds { points, .. }, Geometry::Clouds { points: cells, .. }) =
        (&mut geometry, &coarse.problem.geometry)
    {
        (points[Side::A], weights[Side::A]) = (cells[Side::A].clone(), coarse.problem.weights()[Side::A]);
    }
    let epsilon = end.iterate.epsilon;
    let bias = coarse.sides[Side::A].bias(&end.iterate.potentials[Side::A], epsilon);
    let operators = setup.device.upload(&geometry, weights, coarse.accuracy)?;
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
        let size = if points.nrows() < MIN_POINTS { 1 } else { CELL };
        let mass = |cell: &[usize]| cell.iter().map(|&i| constraint.weights[i]).sum::<f64>();
        let cells: Vec<&[usize]> = order.chunks(size).filter(|cell| mass(cell) > 0.0).collect();
        let weights: Vec<f64> = cells.iter().map(|cell| mass(cell)).collect();
        let mean = |c: usize, value: &dyn Fn(usize) -> f64| {
            cells[c].iter().map(|&i| constraint.weights[i] / weights[c] * value(i)).sum::<f64>()
        };
        let centres = Matrix::from_fn(cells.len(), points.ncols(), |c, k| mean(c, &|i| points[(i, k)]));
        let width = median((0..cells.len()).map(|c| cost.between(centres.row(c), points.row(cells[c][0]))));
        let penalty =
            constraint.penalty.map_strengths(|rho| (0..cells.len()).map(|c| mean(c, &|i| rho[i])).collect());
        Self { points: centres, weights, penalty, width }
    }
}
