//! Picks the starts of a solve and keeps the best. A large problem does that on a sample of its points, and goes on through merged cells.

use super::alternation::{Alternation, Counters};
use super::plain;
use super::step::{StepPlan, StepSolver};
use super::surrogate::{Correction, MAX_DISTANCE_ERROR, Surrogate};
use crate::device::{Device, Precision};
use crate::error::Result;
use crate::gromov::bounds;
use crate::gromov::bounds::LowerBound;
use crate::gromov::objective::contraction::Contraction;
use crate::gromov::objective::dense::Dense;
use crate::gromov::objective::initial_plan::{InitialPlan, Start};
use crate::gromov::objective::low_rank::LowRank;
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

/// A sample has one point in this many, and is itself sampled if it is still too large.
const SAMPLING_RATIO: usize = 4;
/// The residual that ends a sample's solve, and the trial of a start. Both only choose a basin, so it is loose.
const TRIAL_TOLERANCE: f64 = 1e-2;

/// Merged cells are solved to this share of the tolerance, as the slow motions that they leave, such as a small rotation, would take
/// many steps on the points.
const MERGED_TOLERANCE_SHARE: f64 = 0.5;
/// A finer tolerance than this is not passed on to merged cells, whose optimum is further than that from the points'.
const FINEST_MERGED_TOLERANCE: f64 = 1e-3;

/// The iterations are split into this many equal budgets: one for each of four trials, and one to finish the best.
const TRIAL_BUDGETS: usize = 5;

/// f64 goes on from the plan that f32 stalled on if its residual is under this. Otherwise rounding may have chosen the
/// basin, and the search starts again.
const MAX_RESUMED_RESIDUAL: f64 = 0.1;
/// Where the exact distances can be stored, a surrogate's plan is final only if they are this near its own,
const MAX_FINAL_DISTANCE_ERROR: f64 = 0.05;
/// and the value's error is within this many times the tolerance, relatively, as a certificate's would be.
const MAX_VALUE_ERROR: f64 = 10.0;
/// A surrogate's plan has converged for the user's distances only if they are this near its own. Shortest paths on a
/// surface are, and the plan then finds an isometry.
const MAX_CONVERGED_DISTANCE_ERROR: f64 = 0.1;

#[derive(Clone, Copy)]
pub(crate) struct StartSearch<'a> {
    pub device: &'a Device,
    pub problem: &'a GromovProblem,
    pub epsilon: f64,
    /// `None` is the identity, for a space against itself.
    pub start: Option<&'a Start>,
    pub tolerance: f64,
    /// The most outer iterations, as the counters count them.
    pub limit: usize,
    /// A plan to go on from, in place of the start.
    pub resumed: Option<Plan<'a>>,
    pub method: Method,
}

pub(crate) struct SearchResult {
    pub plan: StepPlan,
    pub status: Status,
    pub residual: f64,
    pub precision: Precision,
    /// Zero unless the plan is a surrogate's.
    pub correction: Correction,
}

impl StartSearch<'_> {
    /// Solves a large problem's surrogate first, and the problem itself from there unless it is too large to need that.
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
            return self.run_as_given(counters);
        };
        self.device.meter().record_path(Path::GromovSurrogate);
        let mut first = StartSearch { problem: &surrogate.problem, ..self };
        if ends_exactly {
            (first.tolerance, first.limit) =
                (tolerance.max(effort.tolerance), counters.iterations + effort.max_steps);
        }
        let mut found = first.run_as_given(counters)?;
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
                // The exact steps that it needs have no iterations left.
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
        StartSearch { resumed: resumed.or(self.resumed), ..self }.run_as_given(counters)
    }

    /// Goes on in f64 if f32 is held up.
    fn run_as_given(self, counters: &mut Counters) -> Result<SearchResult> {
        let found = self.run_on_device(counters)?;
        let is_held_up = matches!(found.status, Status::Stalled | Status::InnerFailure);
        if !(is_held_up && self.device.can_raise_precision() && counters.iterations < self.limit) {
            return Ok(found);
        }
        let resumed =
            (found.residual < MAX_RESUMED_RESIDUAL).then(|| found.plan.plan(self.problem)).or(self.resumed);
        self.device.meter().record_path(Path::ChangeToF64);
        StartSearch { device: &self.device.in_f64(), resumed, ..self }.run_on_device(counters)
    }

    fn run_on_device(self, counters: &mut Counters) -> Result<SearchResult> {
        let Self { device, problem, epsilon, method, .. } = self;
        let (meter, objective) = (device.meter(), || MassObjective::new(problem, epsilon));
        if let Some(contraction) = LowRank::new(device, problem, epsilon) {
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
                    contraction: Dense::new(device, problem, epsilon)?,
                    method,
                },
                counters,
            )
        };
        let gpu = device.gpu_for(contraction_work(problem.lens(), problem.exponent));
        match gpu.as_ref().map(&mut dense) {
            // The plan was on the GPU, so the CPU starts again.
            Some(Err(error)) if device.recovers_from(&error) => dense(device),
            result => result.unwrap_or_else(|| dense(device)),
        }
    }

    fn run_with<C: Contraction>(
        self,
        solver: &StepSolver<C>,
        counters: &mut Counters,
    ) -> Result<SearchResult> {
        let matching;
        let (problem, all) = (self.problem, self.problem.lens().map(|len| (0..len).collect()));
        let is_plain = self.method == Method::Plain;
        let initial = match (self.resumed, self.start) {
            (Some(plan), _) => Some(InitialPlan::lazy(problem, plan, &all)),
            (_, None) => Some(InitialPlan::identity(problem)),
            (_, Some(Start::Plan(plan))) => Some(InitialPlan::given(plan)),
            (_, Some(Start::LowerBound)) if is_plain => {
                matching = bounds::matching(self.device, problem, LowerBound::LocalHistograms)?;
                Some(InitialPlan::lazy(problem, matching.plan(), &all))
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
                    correction: Correction::default(),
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
            correction: Correction::default(),
        })
    }

    /// Starts from the solution between merged cells where they are still many, and otherwise from that of a sample.
    fn start_from_coarser<'a, C: Contraction>(
        self,
        solver: &'a StepSolver<C>,
        start: &Start,
        counters: &mut Counters,
    ) -> Result<Alternation<'a, C>> {
        // The coarser problem's steps are cheap and choose the basin, so they get most of the iterations.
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
        let coarse =
            StartSearch { problem, start: Some(start), tolerance, limit, ..self }.run_as_given(counters)?;
        Alternation::new(solver, &InitialPlan::lazy(self.problem, coarse.plan.plan(problem), &rows), counters)
    }

    /// Solves the problem between cells until the counters reach `limit`, and resumes from its plan on the points.
    fn start_from_cells<'a, C: Contraction>(
        self,
        solver: &'a StepSolver<C>,
        start: &Start,
        (cells, problem): &([SpacePartition; 2], GromovProblem),
        limit: usize,
        counters: &mut Counters,
    ) -> Result<Alternation<'a, C>> {
        self.device.meter().record_path(Path::GromovCells);
        let tolerance = MERGED_TOLERANCE_SHARE * self.tolerance.max(FINEST_MERGED_TOLERANCE);
        let coarse =
            StartSearch { problem, start: Some(start), tolerance, limit, ..self }.run_on_device(counters)?;
        let initial = InitialPlan::merged(self.problem, coarse.plan.plan(problem), cells);
        // Under other penalties a constant may take a potential out of its domain.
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
                &InitialPlan::lazy(problem, bounds::matching(self.device, problem, bound)?.plan(), all),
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
                // The other starts have every symmetry of the spaces, and can end on a saddle that has them too.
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

/// The problem between each side's cells, if it is large and on factors. Features may vary within a cell, so they rule it out.
fn merged(problem: &GromovProblem) -> Option<([SpacePartition; 2], GromovProblem)> {
    let sizes =
        merged_cell_sizes(problem.lens()).filter(|_| problem.is_low_rank() && problem.features.is_none())?;
    let [a, b] = Side::BOTH.map(|side| problem.spaces[side].merged(sizes[side]));
    let ((cells_a, a), (cells_b, b), mut merged) = (a?, b?, problem.clone());
    merged.spaces = [a, b];
    Some(([cells_a, cells_b], merged))
}

/// Points that are spread evenly over a space, with weights of the same total.
fn sample(space: &Space) -> (Vec<usize>, Vec<f64>) {
    let sample = space.spread_sample(if space.len() > MAX_UNSAMPLED_POINTS {
        space.len() / SAMPLING_RATIO
    } else {
        space.len()
    });
    let scale = space.mass() / sample.iter().map(|point| point.1).sum::<f64>();
    sample.into_iter().map(|(i, weight)| (i, scale * weight)).unzip()
}
