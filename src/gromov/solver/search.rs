//! The driver of an entropic Gromov-Wasserstein solve. It tries several initial plans and finishes the best.
//!
//! A large problem is first solved in a cheaper form: on low-rank approximations of its distances (the
//! surrogate), between merged cells, or on a subsample of its points. This file also chooses the device, and
//! retries in f64 if f32 stalls.

use super::alternation::{Alternation, Counters};
use super::plain;
use super::step::{StepPlan, StepSolver};
use super::surrogate::{MAX_DISTANCE_ERROR, Surrogate, SurrogateCorrection};
use crate::device::{Device, Precision};
use crate::error::Result;
use crate::gromov::bounds;
use crate::gromov::bounds::LowerBound;
use crate::gromov::objective::contraction::Contraction;
use crate::gromov::objective::dense::DenseContraction;
use crate::gromov::objective::initial_plan::{InitialPlan, Start};
use crate::gromov::objective::low_rank::LowRankContraction;
use crate::gromov::objective::mass::{AtBestMass, MassObjective};
use crate::gromov::problem::GromovProblem;
use crate::gromov::space::cells::SpacePartition;
use crate::gromov::space::{Distances, Space, check_stored};
use crate::model::Side;
use crate::ops::{Phase, Processor};
use crate::plan::{Plan, Status};
use crate::solve::Method;
use crate::strategy::Path;
use crate::strategy::solvers::{
    MAX_EXACT_DISTANCE_POINTS, MAX_THOROUGH_PAIRS, MAX_UNSAMPLED_POINTS, SurrogateEffort, contraction_work,
    merged_cell_sizes, surrogate_effort,
};

/// When a large Gromov-Wasserstein problem is first solved on a subsample to find a start, the subsample
/// keeps one point in this many. If it is still too large, it is subsampled in turn.
const SAMPLING_RATIO: usize = 4;
/// The floor on the tolerance when Gromov-Wasserstein solves a subsample, or gives each initial plan a trial
/// run on a problem that is not small. Both only select a basin, so it is loose.
const TRIAL_TOLERANCE: f64 = 1e-2;

/// The coarse Gromov-Wasserstein problem, whose points are cells of merged neighbours, is solved to this
/// fraction of the tolerance. Slowly converging errors that it left, such as a small rotation, would take
/// many expensive steps to remove on the full points.
const MERGED_TOLERANCE_FRACTION: f64 = 0.5;
/// The floor on the user's tolerance when it is passed to the coarse Gromov-Wasserstein problem, whose points
/// are cells of merged neighbours. That problem's optimum differs from the full one's by more than this, so a
/// tighter solve would be wasted.
const FINEST_MERGED_TOLERANCE: f64 = 1e-3;

/// Under `Start::Auto`, the remaining Gromov-Wasserstein outer iterations are split into this many equal
/// budgets: one for each of the four trial starts, and one to finish the best.
const TRIAL_BUDGETS: usize = 5;

/// After a Gromov-Wasserstein solve stalls or fails in f32, the f64 solve resumes from its plan only if the
/// residual is below this. Otherwise rounding may have chosen the basin, so the search starts again.
const MAX_RESUMED_RESIDUAL: f64 = 0.1;
/// A large Gromov-Wasserstein solve on low-rank distances needs no refinement on the exact ones if the
/// approximation's relative error is at most this, and its value also meets `MAX_VALUE_ERROR`.
const MAX_FINAL_DISTANCE_ERROR: f64 = 0.05;
/// A large Gromov-Wasserstein solve on low-rank distances needs no refinement on the exact ones if its
/// value's relative sampling error is at most this multiple of the tolerance, as a certificate would require,
/// and the approximation also meets `MAX_FINAL_DISTANCE_ERROR`.
const MAX_VALUE_ERROR: f64 = 10.0;
/// A Gromov-Wasserstein solve that ends on low-rank approximations of the distances is `Approximate` instead
/// of `Converged` if their relative error exceeds this. Shortest paths on a surface stay within it, and the
/// plan then recovers an isometry.
const MAX_CONVERGED_DISTANCE_ERROR: f64 = 0.1;

/// The inputs of one search for a stationary Gromov-Wasserstein plan. Nested solves on coarser or approximate
/// problems copy it and override some fields.
#[derive(Clone, Copy)]
pub(crate) struct StartSearch<'a> {
    pub device: &'a Device,
    pub problem: &'a GromovProblem,
    pub epsilon: f64,
    /// The user's choice of initial plan. `None` means the identity plan, for a space matched against itself,
    /// unless `resumed` is set.
    pub start: Option<&'a Start>,
    pub tolerance: f64,
    /// The value of the shared outer iteration count, [`Counters::iterations`], at which this search stops.
    pub limit: usize,
    /// A nearly converged Gromov-Wasserstein plan to warm-start from, such as one found in f32 or on
    /// approximate distances. `None` leaves the initial plan to `start`.
    pub resumed: Option<Plan<'a>>,
    pub method: Method,
}

/// The outcome of an entropic Gromov-Wasserstein search: its final plan, scaled to mass 1, and how it ended.
pub(crate) struct SearchResult {
    pub plan: StepPlan,
    pub status: Status,
    pub residual: f64,
    pub precision: Precision,
    /// The sampled correction from the distortion under low-rank approximations of the distances to the true
    /// one. It is zero unless the search ended on such approximations.
    pub correction: SurrogateCorrection,
}

impl StartSearch<'_> {
    /// Runs a whole entropic Gromov-Wasserstein solve. A large problem is first solved on low-rank
    /// approximations of its distances, if it allows them, and then refined on the exact ones. The refinement
    /// is skipped if the spaces are too large to store, if they are large and the approximation is accurate
    /// enough, or if the solve is cancelled or out of iterations.
    pub fn run(self, counters: &mut Counters) -> Result<SearchResult> {
        let Self { problem, tolerance, .. } = self;
        let storable = check_stored(problem.lens()[0].max(problem.lens()[1]));
        let is_small = |space: &Space| {
            space.len() <= MAX_EXACT_DISTANCE_POINTS || matches!(space.distances, Distances::Stored(..))
        };
        let ends_exactly = problem.spaces.iter().all(is_small);
        let has_plan = self.resumed.is_some() || matches!(self.start, None | Some(Start::Plan(_)));
        let is_worth_trying = self.method == Method::Auto
            && !(ends_exactly && (has_plan || self.limit <= counters.iterations + 1));
        let approximate = |effort: SurrogateEffort| {
            let _preparing = self.device.meter().phase(Phase::Prepare);
            Surrogate::new(problem, effort.max_rank).map(|surrogate| (surrogate, effort))
        };
        let steps = self.limit.saturating_sub(counters.iterations);
        let surrogate = surrogate_effort(problem.lens(), self.start == Some(&Start::Product), steps)
            .filter(|_| is_worth_trying && problem.has_surrogate())
            .and_then(approximate)
            .filter(|(own, _)| own.distance_error <= MAX_DISTANCE_ERROR || storable.is_err());
        let Some((surrogate, effort)) = surrogate else {
            if !problem.is_low_rank() {
                storable?;
            }
            return self.run_with_f64_fallback(counters);
        };
        self.device.meter().record_path(Path::GromovSurrogate);
        let mut first = StartSearch { problem: &surrogate.problem, ..self };
        if ends_exactly {
            (first.tolerance, first.limit) =
                (tolerance.max(effort.tolerance), counters.iterations + effort.max_steps);
        }
        let mut found = first.run_with_f64_fallback(counters)?;
        if !ends_exactly || counters.cancelled {
            let _certifying = self.device.meter().phase(Phase::Certify);
            let what = "estimate of the true distortion, from a sample of the plan";
            self.device.meter().record(Processor::CpuF64, problem.lens(), what, 0);
            found.correction = surrogate.correction(problem, found.plan.gibbs())?;
            let AtBestMass { log_mass, value, .. } = found.plan.at_best_mass;
            let error = problem.trade_off * (2.0 * log_mass).exp() * found.correction.error;
            let is_accurate = surrogate.distance_error <= MAX_FINAL_DISTANCE_ERROR
                && error <= MAX_VALUE_ERROR * tolerance * value.abs();
            if !is_accurate && storable.is_ok() && counters.iterations >= self.limit {
                // The surrogate's plan needs refining on the exact distances, but no iterations are left.
                found.status = found.status.and(Status::IterationLimit);
            }
            if is_accurate || storable.is_err() || counters.cancelled || counters.iterations >= self.limit {
                if surrogate.distance_error > MAX_CONVERGED_DISTANCE_ERROR {
                    found.status = found.status.and(Status::Approximate);
                }
                return Ok(found);
            }
        }
        let resumed = found.plan.at_best_mass.value.is_finite().then(|| found.plan.plan(problem));
        StartSearch { resumed: resumed.or(self.resumed), ..self }.run_with_f64_fallback(counters)
    }

    /// Solves `self.problem` itself, without approximating its distances. If f32 stalls or its inner solves
    /// fail, the solve continues in f64, provided that the device allows it and iterations remain.
    fn run_with_f64_fallback(self, counters: &mut Counters) -> Result<SearchResult> {
        let found = self.run_on_device(counters)?;
        let is_stuck = matches!(found.status, Status::Stalled | Status::InnerFailure);
        if !(is_stuck && self.device.can_raise_precision() && counters.iterations < self.limit) {
            return Ok(found);
        }
        let resumed =
            (found.residual < MAX_RESUMED_RESIDUAL).then(|| found.plan.plan(self.problem)).or(self.resumed);
        self.device.meter().record_path(Path::ChangeToF64);
        StartSearch { device: &self.device.in_f64(), resumed, ..self }.run_on_device(counters)
    }

    /// Solves `self.problem` at the device's precision, on low-rank factors of its distances if it can, and
    /// otherwise on their full matrices.
    fn run_on_device(self, counters: &mut Counters) -> Result<SearchResult> {
        let Self { device, problem, epsilon, method, .. } = self;
        let (meter, objective) = (device.meter(), || MassObjective::new(problem, epsilon));
        if let Some(contraction) = LowRankContraction::new(device, problem, epsilon) {
            return self.run_with(
                &StepSolver { problem, meter, objective: objective()?, contraction, method },
                counters,
            );
        }

        let mut dense = |device| {
            self.run_with(
                &StepSolver {
                    problem,
                    meter,
                    objective: objective()?,
                    contraction: DenseContraction::new(device, problem, epsilon)?,
                    method,
                },
                counters,
            )
        };
        let gpu = device.gpu_for(contraction_work(problem.lens(), problem.exponent));
        match gpu.as_ref().map(&mut dense) {
            // The GPU failed and the plan was in its memory, so restart the solve on the CPU.
            Some(Err(error)) if device.recovers_from(&error) => dense(device),
            result => result.unwrap_or_else(|| dense(device)),
        }
    }

    /// Chooses the initial plan, and iterates from it with `solver` until the run ends.
    fn run_with<C: Contraction>(
        self,
        solver: &StepSolver<C>,
        counters: &mut Counters,
    ) -> Result<SearchResult> {
        let matching;
        let (problem, all) = (self.problem, self.problem.lens().map(|len| (0..len).collect()));
        let is_plain = self.method == Method::Plain;
        let initial = match (self.resumed, self.start) {
            (Some(plan), _) => Some(InitialPlan::from_subset(problem, plan, &all)),
            (_, None) => Some(InitialPlan::identity(problem)),
            (_, Some(Start::Plan(plan))) => Some(InitialPlan::given(plan)),
            (_, Some(Start::LowerBound)) if is_plain => {
                matching = bounds::matching(self.device, problem, LowerBound::LocalHistograms)?;
                Some(InitialPlan::from_subset(problem, matching.plan(), &all))
            }
            _ => is_plain.then(|| InitialPlan::product(problem)),
        };
        let precision = self.device.precision();
        let start = self.start.unwrap_or(&Start::Auto);
        let mut run = match initial {
            Some(initial) if is_plain => {
                let (last, status, residual) =
                    plain::iterate(solver, &initial, self.tolerance, self.limit, counters)?;
                return Ok(SearchResult {
                    plan: solver.plan_of(&last),
                    status,
                    residual,
                    precision,
                    correction: SurrogateCorrection::default(),
                });
            }
            Some(initial) if self.resumed.is_some() => Alternation::resume(solver, &initial, None, counters)?,
            Some(initial) => Alternation::new(solver, &initial, counters)?,
            None if problem.lens().iter().any(|&len| len > MAX_UNSAMPLED_POINTS) => {
                self.start_from_coarser(solver, start, counters)?
            }
            None => self.best_start(solver, start, counters)?,
        };
        let status = run.advance(self.tolerance, self.limit, counters)?;
        Ok(SearchResult {
            plan: solver.plan_of(&run.last),
            status,
            residual: run.residual,
            precision,
            correction: SurrogateCorrection::default(),
        })
    }

    /// Solves a coarser version of a large problem, and starts a run on the full problem from its plan. The
    /// coarser problem is between cells of merged neighbouring points if [`merged`] applies, and otherwise
    /// between subsamples.
    fn start_from_coarser<'a, C: Contraction>(
        self,
        solver: &'a StepSolver<C>,
        start: &Start,
        counters: &mut Counters,
    ) -> Result<Alternation<'a, C>> {
        // The coarser problem's steps are cheap and select the basin, so they get 3/4 of the iterations.
        let budget = self.limit.saturating_sub(counters.iterations) * 3 / 4;
        if budget == 0 {
            return Alternation::new(solver, &InitialPlan::product(self.problem), counters);
        }
        let limit = counters.iterations + budget;
        if let Some(merged) = &merged(self.problem) {
            return self.start_from_cells(solver, start, merged, limit, counters);
        }
        self.device.meter().record_path(Path::GromovSample);
        let [(rows, a), (columns, b)] = self.problem.spaces.each_ref().map(sample);
        let rows = [rows, columns];
        let problem = &self.problem.select(&rows, [a, b]);
        let tolerance = self.tolerance.max(TRIAL_TOLERANCE);
        let coarse = StartSearch { problem, start: Some(start), tolerance, limit, ..self }
            .run_with_f64_fallback(counters)?;
        Alternation::new(
            solver,
            &InitialPlan::from_subset(self.problem, coarse.plan.plan(problem), &rows),
            counters,
        )
    }

    /// Solves the coarse problem between cells of merged neighbouring points, stopping by the outer iteration
    /// count `limit`, and starts a run on the full problem from its plan.
    fn start_from_cells<'a, C: Contraction>(
        self,
        solver: &'a StepSolver<C>,
        start: &Start,
        (cells, problem): &([SpacePartition; 2], GromovProblem),
        limit: usize,
        counters: &mut Counters,
    ) -> Result<Alternation<'a, C>> {
        self.device.meter().record_path(Path::GromovCells);
        let tolerance = MERGED_TOLERANCE_FRACTION * self.tolerance.max(FINEST_MERGED_TOLERANCE);
        let coarse =
            StartSearch { problem, start: Some(start), tolerance, limit, ..self }.run_on_device(counters)?;
        let initial = InitialPlan::merged(self.problem, coarse.plan.plan(problem), cells);
        // The coarse potential is right only up to a constant. Reuse it only if adding a constant cannot take
        // it out of a penalty's domain, as it can under Berg's penalty or on a free side, and only if the
        // plan is not partial.
        let is_shiftable = solver.objective.partial_mass.is_none()
            && solver
                .objective
                .sides
                .iter()
                .all(|side| side.penalty.at(0).lowest_potential() == f64::NEG_INFINITY);
        let potential = (is_shiftable && coarse.plan.at_best_mass.value.is_finite())
            .then(|| cells[Side::B].at_points(&coarse.plan.iterate.potentials[Side::B]));
        Alternation::resume(solver, &initial, potential, counters)
    }

    /// Returns a Gromov-Wasserstein run begun from `start`. For `Start::Auto`, it gives each of four initial
    /// plans a trial run, and returns the run with the lowest objective. If too few iterations remain for
    /// trials, it starts from the product plan.
    fn best_start<'a, C: Contraction>(
        self,
        solver: &'a StepSolver<C>,
        start: &Start,
        counters: &mut Counters,
    ) -> Result<Alternation<'a, C>> {
        let (problem, lens) = (self.problem, self.problem.lens());
        let all = &lens.map(|len| (0..len).collect());
        let begin = |bound: Option<LowerBound>, counters: &mut Counters| {
            let Some(bound) = bound else {
                return Alternation::new(solver, &InitialPlan::product(problem), counters);
            };
            Alternation::new(
                solver,
                &InitialPlan::from_subset(
                    problem,
                    bounds::matching(self.device, problem, bound)?.plan(),
                    all,
                ),
                counters,
            )
        };
        let budget = self.limit.saturating_sub(counters.iterations) / TRIAL_BUDGETS;
        match start {
            Start::LowerBound => return begin(Some(LowerBound::LocalHistograms), counters),
            Start::Auto if budget > 0 => {}
            _ => return begin(None, counters),
        }
        let is_small = lens[0] * lens[1] <= MAX_THOROUGH_PAIRS;
        let tolerance = if is_small { self.tolerance } else { self.tolerance.max(TRIAL_TOLERANCE) };
        let trial = |mut run: Alternation<'a, C>, counters: &mut Counters| {
            run.advance(tolerance, counters.iterations + budget - 1, counters).map(|_| run)
        };
        let mut best = trial(begin(None, counters)?, counters)?;
        for bound in [Some(LowerBound::LocalHistograms), Some(LowerBound::Eccentricities), None] {
            let run = match bound {
                _ if counters.cancelled || best.last.at_best_mass.value.is_nan() && bound.is_none() => break,
                Some(_) => begin(bound, counters)?,
                // The first three starts share every symmetry of the spaces, so they can end on a symmetric
                // saddle point. The last start perturbs the best plan to escape it.
                None => Alternation::new(
                    solver,
                    &InitialPlan::nudged(problem, solver.plan_of(&best.last).plan(problem), all)?,
                    counters,
                )?,
            };
            let run = trial(run, counters)?;
            if !counters.cancelled
                && (run.last.at_best_mass.gain_over(best.last.at_best_mass) > 0.0
                    || best.last.at_best_mass.value.is_nan())
            {
                best = run;
            }
        }
        Ok(best)
    }
}

/// Returns each side's partition into cells of neighbouring points, and the coarse problem between those
/// cells. Returns `None` unless the problem is large, low-rank and without features, which could vary within
/// a cell.
fn merged(problem: &GromovProblem) -> Option<([SpacePartition; 2], GromovProblem)> {
    let sizes =
        merged_cell_sizes(problem.lens()).filter(|_| problem.is_low_rank() && problem.features.is_none())?;
    let [a, b] = Side::BOTH.map(|side| problem.spaces[side].merged(sizes[side]));
    let ((cells_a, a), (cells_b, b), mut merged) = (a?, b?, problem.clone());
    merged.spaces = [a, b];
    Some(([cells_a, cells_b], merged))
}

/// Returns the indices of an evenly spread subsample of `space`, and weights for them that keep its total
/// mass. A space that is already small enough keeps all its points of positive weight.
fn sample(space: &Space) -> (Vec<usize>, Vec<f64>) {
    let sample = space.spread_sample(if space.len() > MAX_UNSAMPLED_POINTS {
        space.len() / SAMPLING_RATIO
    } else {
        space.len()
    });
    let scale = space.mass() / sample.iter().map(|point| point.1).sum::<f64>();
    sample.into_iter().map(|(i, weight)| (i, scale * weight)).unzip()
}
