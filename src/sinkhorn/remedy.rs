//! The cost model that decides when Sinkhorn's iterations should give way to Newton's method or a shift of cells.
//!
//! A remedy is taken when it should cost less than the iterations that are expected to remain. For a cold start at a
//! small ε, theory gives that number. Otherwise it is taken to be as many again as have been spent, which wastes at most
//! half the time. Work is in nanoseconds of one CPU core, to within a factor of a few. It is never read off a clock, so
//! a solve is repeatable.

use super::cell_shift::CELLS;
use super::run::Run;
use super::schedule::blurring_epsilon;
use super::setup::{Setup, TRUNCATION_SHARE};
use crate::device::Precision;
use crate::model::{Geometry, Side};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::pair_list::PairSearch;
use crate::plan::max_listed_pairs;

/// A pair of a pass in f32, and each of its coordinates. f64 takes this many times as long.
const PAIR_WORK: f64 = 0.2;
const COORDINATE_WORK: f64 = 0.015;
const F64_SLOWDOWN: f64 = 3.0;
/// A pass that skips tiles visits this many pairs for each that counts, and this many more per row.
const VISITS_PER_PAIR: f64 = 8.0;
const VISITS_PER_ROW: f64 = 300.0;
/// An iteration's control, per point and once.
const CONTROL_WORK: f64 = 100.0;
const ITERATION_WORK: f64 = 4e3;
/// One stage of Newton's method: per listed pair, per point, and in passes for its list.
const NEWTON_PAIR_WORK: f64 = 250.0;
const NEWTON_POINT_WORK: f64 = 3e3;
const NEWTON_PASSES: f64 = 5.0;
/// The factor fills in as the list lengthens: a pair's work has doubled at this many per point.
const FILLING_PAIRS: f64 = 24.0;
/// A shift of cells: per pair in f64 on the host, per coordinate of that, and for the merged problem.
const SHIFT_PAIR_WORK: f64 = 4.0;
const SHIFT_COORDINATE_WORK: f64 = 0.5;
const MERGED_PROBLEM_WORK: f64 = 2e7;

/// Accelerated iterations from a cold start number about this times √(spread of the costs / ε).
const ITERATIONS_PER_ROOT: f64 = 6.0;
/// A prediction of fewer is within the model's error, and is not acted on.
const MIN_PREDICTED_ITERATIONS: f64 = 150.0;
/// The first review of a run is after this many iterations, and each later one after half as many again.
const FIRST_REVIEW: usize = 24;
/// A device that iterates by itself is interrupted for a review only after this many, and twice as many each time.
const FIRST_RECALL: usize = 160;
/// After this many iterations Newton's method is taken at any cost, as they may never end.
const MAX_SPENT: usize = 400;
/// While ε is still falling, Newton's method waits for a list of at most this many pairs per point.
const ENTRY_PAIRS_PER_POINT: usize = 24;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Remedy {
    Newton,
    ShiftCells,
}

/// Follows the iterations on a problem's own points.
pub(super) struct Planner {
    /// The iterations before those.
    first_iteration: usize,
    /// How many of them theory predicts, or 0.
    predicted: f64,
    next_review: usize,
    reviewed_stage: u32,
    /// The iteration of the last shift of cells, and how many there have been.
    last_shift: usize,
    shifts: i32,
    /// Newton's method is not tried again before this iteration.
    newton_from: usize,
}

impl Planner {
    /// `run` has started.
    pub fn new(setup: &Setup, run: &Run) -> Self {
        let (problem, schedule) = (&setup.problem, run.schedule());
        let mut predicted = 0.0;
        // On grids, the coarse levels remove the slow modes that the theory counts.
        if !schedule.is_last() && problem.separable_grids().is_none() {
            // A penalty damps the modes that cost more than ρ.
            let rho =
                problem.penalties.iter().filter_map(|penalty| penalty.uniform()?.rho()).reduce(f64::min);
            let blur = blurring_epsilon(problem).min(rho.map_or(f64::INFINITY, |rho| rho / 10.0));
            predicted = ITERATIONS_PER_ROOT * (blur / schedule.last_epsilon()).sqrt();
        }
        let is_slow = predicted >= MIN_PREDICTED_ITERATIONS
            && Model::new(setup, run.potential_b(), schedule.last_epsilon(), schedule.last_tolerance())
                .newton_pays(0, predicted);
        Self {
            first_iteration: run.iterations(),
            predicted: if is_slow { predicted } else { 0.0 },
            next_review: run.iterations() + FIRST_REVIEW,
            reviewed_stage: u32::MAX,
            last_shift: run.iterations(),
            shifts: 0,
            newton_from: 0,
        }
    }

    /// Keeps a device from iterating by itself past the next review that matters.
    pub fn limit_device(&self, run: &mut Run) {
        if self.predicted > 0.0 {
            run.keep_on_host();
        }
        let spent = run.iterations() - self.first_iteration;
        run.recall_at(self.first_iteration + FIRST_RECALL.max(2 * spent));
    }

    /// Newton's method has left the solve at this iteration without ending it.
    pub fn postpone_newton(&mut self, iterations: usize) {
        (self.newton_from, self.predicted) = (2 * iterations + MAX_SPENT, 0.0);
    }

    /// What to do in place of the run's next iteration, if anything.
    pub fn review(&mut self, setup: &Setup, run: &Run) -> Option<Remedy> {
        let (schedule, iterations) = (run.schedule(), run.iterations());
        let is_new_stage = std::mem::replace(&mut self.reviewed_stage, schedule.stage()) != schedule.stage();
        if run.is_ending() || iterations < self.next_review && !(is_new_stage && self.predicted > 0.0) {
            return None;
        }
        let spent = iterations - self.first_iteration;
        self.next_review = iterations + (FIRST_REVIEW / 2).max(spent / 4);
        let model = Model::new(setup, run.potential_b(), schedule.epsilon(), schedule.last_tolerance());
        let remaining = self.predicted.max(spent.min(self.forecast(run)) as f64);
        let is_ripe =
            schedule.is_last() || model.pairs <= ENTRY_PAIRS_PER_POINT * model.points || model.lists_all;
        if iterations >= self.newton_from
            && (is_ripe && model.newton_pays(schedule.stage(), remaining)
                || spent >= MAX_SPENT && model.can_list)
        {
            return Some(Remedy::Newton);
        }
        // Each shift that did not end the solve makes the next one less likely to.
        let since_shift = (iterations - self.last_shift).min(self.forecast(run)) as f64;
        let shift_pays = since_shift * model.iteration_work >= model.shift_work * 1.5f64.powi(self.shifts);
        if schedule.is_last() && !model.lists_all && shift_pays {
            (self.last_shift, self.shifts) = (iterations, self.shifts + 1);
            return Some(Remedy::ShiftCells);
        }
        None
    }

    /// The most iterations that the run's last rate leaves room for. That rate errs fast.
    fn forecast(&self, run: &Run) -> usize {
        if run.schedule().is_last() { 4 * run.schedule().forecast() } else { usize::MAX }
    }

    /// Whether Newton's method should take over from iterations that rounding has stalled. It gets one such try.
    pub fn prefers_newton(&self, setup: &Setup, potential_b: &[f64], target: f64, iterations: usize) -> bool {
        let model = Model::new(setup, potential_b, setup.accuracy.epsilon, target);
        // In f64 there is nothing else to try. From f32, the other way is as many iterations again in f64.
        let in_f64 = F64_SLOWDOWN * (iterations - self.first_iteration).max(FIRST_REVIEW) as f64;
        let remaining = if setup.device.precision() == Precision::F64 { f64::INFINITY } else { in_f64 };
        self.newton_from == 0 && model.newton_pays(0, remaining)
    }
}

/// The work of each method at one ε.
struct Model {
    points: usize,
    /// The length of a list of pairs.
    pairs: usize,
    can_list: bool,
    lists_all: bool,
    /// A pass that picks out pairs.
    search_work: f64,
    iteration_work: f64,
    shift_work: f64,
}

impl Model {
    fn new(setup: &Setup, potential_b: &[f64], epsilon: f64, target: f64) -> Self {
        let (problem, [a, b]) = (&setup.problem, &setup.sides);
        let search = PairSearch {
            geometry: &problem.geometry,
            meter: setup.device.meter(),
            epsilon,
            truncation_tolerance: TRUNCATION_SHARE * target.min(1.0),
            max_pairs: max_listed_pairs(problem),
        };
        let (pairs, points) = (search.estimate(&a.weights, &b.bias(potential_b, epsilon)), a.len() + b.len());
        let all_pairs = a.len() as f64 * b.len() as f64;
        let (dimension, skips_tiles) = match &problem.geometry {
            Geometry::Clouds { points, .. } => {
                (points[Side::A].ncols(), points[Side::A].ncols() <= LOW_DIMENSION)
            }
            Geometry::Dense(_) => (0, false),
        };
        let tiles = VISITS_PER_PAIR * pairs as f64 + VISITS_PER_ROW * points as f64;
        let slowdown = if setup.device.precision() == Precision::F64 { F64_SLOWDOWN } else { 1.0 };
        let pair_work = slowdown * (PAIR_WORK + COORDINATE_WORK * dimension as f64);
        let search_work = pair_work * if skips_tiles { all_pairs.min(tiles) } else { all_pairs };
        // A pass between grids takes about as long as the control does.
        let mut pass_work = if problem.separable_grids().is_some() { 0.0 } else { search_work };
        if dimension > LOW_DIMENSION && setup.operators.sums_both_sides() {
            // Each tile that a survey has kept serves two passes.
            pass_work = pair_work * all_pairs.min(tiles) / 2.0;
        }
        let host_pairs = all_pairs + (CELLS * points) as f64;
        Self {
            points,
            pairs,
            can_list: pairs <= search.max_pairs,
            lists_all: search.lists_all(),
            search_work,
            iteration_work: 2.0 * pass_work + CONTROL_WORK * points as f64 + ITERATION_WORK,
            shift_work: host_pairs * (SHIFT_PAIR_WORK + SHIFT_COORDINATE_WORK * dimension as f64)
                + MERGED_PROBLEM_WORK,
        }
    }

    /// Whether Newton's method, from this many stages before the last, costs less than `iterations`.
    fn newton_pays(&self, stage: u32, iterations: f64) -> bool {
        // The list about halves from stage to stage.
        let pairs = self.pairs as f64 * (2.0 - (-f64::from(stage)).exp2());
        let pair_work = NEWTON_PAIR_WORK
            * if self.lists_all { 1.0 } else { 1.0 + self.pairs as f64 / self.points as f64 / FILLING_PAIRS };
        let stage_work = NEWTON_POINT_WORK * self.points as f64 + NEWTON_PASSES * self.search_work;
        self.can_list
            && pair_work * pairs + f64::from(stage + 1) * stage_work < iterations * self.iteration_work
    }
}
