//! Gromov-Wasserstein at ε = 0, by conditional gradient (Frank-Wolfe) with an exact line search:
//!
//! ```text
//! s = argmin ⟨∇f(π), s⟩ over feasible plans s        an exact transport solve, which gives a vertex
//! π ← π + t (s − π)                                  t in [0, 1] minimises the objective f
//! ```
//!
//! f is quadratic along the segment, so t has a closed form. The residual is the Frank-Wolfe gap
//! `⟨∇f(π), π − s⟩` divided by the objective. A descent that zigzags switches to the pairwise steps of
//! `active_set.rs`.

use super::active_set::{ActiveSet, DensePlan, sparse_dot};
use super::alternation::Counters;
use super::search::StartSearch;
use super::vertices::{ContractedVertex, LinearSolver};
use crate::error::Result;
use crate::gromov::bounds::{LowerBound, matching};
use crate::gromov::objective::distortion::Distortion;
use crate::gromov::objective::initial_plan::{Start, dense_start};
use crate::gromov::problem::GromovProblem;
use crate::model::{Geometry, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::{dot, highest};
use crate::ops::Processor;
use crate::plan::{Plan, Progress, SparsePlan, Status, positive_entries};
use crate::solve::Method;
use crate::solve::exact::DenseTransport;
use crate::strategy::exact::prefers_dense;

/// The residual is the Frank-Wolfe gap divided by the objective, or by this fraction of the product plan's
/// objective if that is larger, so that a descent to an objective near 0 can converge.
const MIN_OBJECTIVE_FRACTION: f64 = 0.01;
/// A Frank-Wolfe step's decrease of the objective by less than this fraction of the product plan's objective
/// may be rounding error, and counts as no progress.
const MIN_DECREASE: f64 = 1e-13;
/// Frank-Wolfe treats an initial plan as feasible, instead of first jumping to a vertex, if its marginals
/// meet the constraints to within this relative error.
const FEASIBILITY_TOLERANCE: f64 = 1e-9;
/// When Frank-Wolfe tries to escape a saddle point, the size of the perturbation of the costs that breaks
/// ties between optimal vertices, as a fraction of the product plan's objective. It is small enough not to
/// change any choice that is not a tie. The vertex that it finds must also lower the objective by this
/// fraction.
const TIE_BREAK: f64 = 1e-9;
/// After this many consecutive Frank-Wolfe steps that stop short of their vertex, the descent is taken to be
/// zigzagging, and pairwise steps are enabled.
const ZIGZAG_STEPS: usize = 16;
/// The tolerance of the entropic Gromov-Wasserstein solve whose plan is one of the automatic starts at ε = 0.
const ENTROPIC_TOLERANCE: f64 = 1e-2;

/// The result of conditional gradient: the sparse plan on which it ended, its objective, and its status.
#[derive(Clone)]
pub(crate) struct StationaryPlan {
    pub plan: SparsePlan,
    /// The dual potentials of the last Frank-Wolfe step's exact transport solve, whose cost is the linearised
    /// Gromov-Wasserstein cost per unit of mass.
    pub potentials: [Vec<f64>; 2],
    /// The derivatives, in each side's weights, of the value of the last Frank-Wolfe step's exact transport
    /// solve. They give the Gromov-Wasserstein gradient in the weights.
    pub multipliers: [Vec<f64>; 2],
    pub distortion: f64,
    pub feature_cost: f64,
    pub value: f64,
    pub status: Status,
    pub residual: f64,
}

/// The objective along a search direction: a step of length `t` lowers it by `gap · t − curvature · t²`.
#[derive(Clone, Copy)]
struct Parabola {
    gap: f64,
    curvature: f64,
}

impl Parabola {
    /// Returns the step length in `[0, limit]` that minimises the objective.
    fn best_length(self, limit: f64) -> f64 {
        if self.gap < 2.0 * self.curvature * limit { self.gap / (2.0 * self.curvature) } else { limit }
    }

    /// Returns how much a step of `length` lowers the objective.
    fn decrease(self, length: f64) -> f64 {
        length * (self.gap - self.curvature * length)
    }
}

/// The data that every Frank-Wolfe descent on one problem shares, whichever plan it starts from.
struct FrankWolfe<'a> {
    search: StartSearch<'a>,
    distortion: Distortion,
    /// The N×M costs between the points' features in a fused Gromov-Wasserstein problem. `None` if it has no
    /// features.
    features: Option<Matrix>,
    /// The weights and constraints of the linear transport problem that each Frank-Wolfe step solves. Its
    /// costs are empty, and each step supplies its own.
    linear: Problem,
    /// The total mass of every feasible plan.
    mass: f64,
    /// A rough estimate of the objective at the product plan, to which the descent's thresholds are relative.
    scale: f64,
}

/// Solves a Gromov-Wasserstein problem at ε = 0 by running conditional gradient from each start that `search`
/// calls for, and returns the result with the lowest objective.
pub(crate) fn solve(search: StartSearch, counters: &mut Counters) -> Result<StationaryPlan> {
    let StartSearch { device, problem, limit, .. } = search;
    let (descent, [a, b]) = (FrankWolfe::new(search)?, problem.weights());
    let product = || Matrix::from_fn(a.len(), b.len(), |i, j| a[i] * b[j]);
    let lower_bound = || dense_start(device, matching(device, problem, LowerBound::LocalHistograms)?.plan());
    let first = match (search.resumed, search.start) {
        (Some(plan), _) => dense_start(device, plan)?,
        (_, None) => Matrix::from_fn(a.len(), a.len(), |i, k| if i == k { a[i] } else { 0.0 }),
        (_, Some(Start::Plan(plan))) => plan.clone(),
        (_, Some(Start::LowerBound)) => lower_bound()?,
        (_, Some(Start::Product)) => product(),
        (_, Some(Start::Auto)) => {
            // A quarter of the iterations goes to each of the three descents, and a quarter to the entropic
            // solve that provides the third start.
            let budget = limit.div_ceil(4);
            let mut best = descent.run(product(), budget, counters)?;
            for is_entropic in [false, true] {
                if counters.cancelled || counters.iterations + 2 * budget > limit {
                    break;
                }
                let start =
                    if is_entropic { entropic_plan(search, budget, counters)? } else { lower_bound()? };
                let found = descent.run(start, counters.iterations + budget, counters)?;
                best = if found.value < best.value { found } else { best };
            }
            if counters.cancelled {
                best.status = Status::Cancelled;
            }
            if best.status != Status::IterationLimit || counters.iterations >= limit {
                return Ok(best);
            }
            Plan::sparse(&best.plan, [None; 2]).to_dense()?
        }
    };
    descent.run(first, limit, counters)
}

/// Returns the plan of a loose entropic solve at the default ε, in at most `budget` outer iterations, as a
/// start for conditional gradient. Entropy smooths the objective, so this plan is often in a better basin.
fn entropic_plan(search: StartSearch, budget: usize, counters: &mut Counters) -> Result<Matrix> {
    let mut problem = search.problem.clone();
    problem.epsilon = None;
    let (problem, limit) = (&problem, counters.iterations + budget);
    let epsilon = problem.checked_epsilon()?;
    let entropic = StartSearch {
        problem,
        epsilon,
        tolerance: ENTROPIC_TOLERANCE,
        limit,
        method: Method::Auto,
        ..search
    };
    dense_start(search.device, entropic.run(counters)?.plan.plan(problem))
}

impl<'a> FrankWolfe<'a> {
    fn new(search: StartSearch<'a>) -> Result<Self> {
        let problem: &GromovProblem = search.problem;
        let weights = problem.spaces.each_ref().map(|space| space.weights.clone());
        let mut linear = Problem::of(Geometry::Dense(Matrix::new(0, 0, Vec::new())), weights).epsilon(0.0);
        match problem.applied_penalties() {
            (_, Some(mass)) => linear = linear.mass(mass),
            (penalties, None) => linear.penalties = penalties,
        }
        let mass = problem.fixed_mass().unwrap_or(1.0);
        Ok(Self {
            search,
            distortion: Distortion::new(problem)?,
            features: problem.features.as_ref().map(Geometry::to_matrix),
            linear,
            mass,
            scale: (mass * mass * problem.cost_magnitude()).max(f64::MIN_POSITIVE),
        })
    }

    /// Returns whether the marginals of the row-major N×M `plan` meet the problem's constraints.
    fn is_feasible(&self, plan: &[f64]) -> bool {
        let ((penalties, _), columns) =
            (self.search.problem.applied_penalties(), self.search.problem.lens()[1]);
        let mut marginals = [plan.chunks(columns).map(|row| row.iter().sum()).collect(), vec![0.0; columns]];
        for row in plan.chunks(columns) {
            marginals[Side::B].iter_mut().zip(row).for_each(|(sum, mass)| *sum += mass);
        }
        Side::BOTH.into_iter().all(|side| {
            let (low, high) = penalties[side].at(0).ratio_bounds();
            marginals[side].iter().zip(&*self.linear.weights[side]).all(|(&mass, &weight)| {
                mass == 0.0 && weight == 0.0
                    || weight > 0.0
                        && (low * (1.0 - FEASIBILITY_TOLERANCE)..=high * (1.0 + FEASIBILITY_TOLERANCE))
                            .contains(&(mass / weight))
            })
        })
    }

    fn feature_cost(&self, plan: &[f64]) -> f64 {
        self.features.as_ref().map_or(0.0, |features| dot(features.as_slice(), plan))
    }

    /// Writes the linearised cost at `plan` into `costs`: the objective's gradient divided by twice the
    /// plan's mass. `feature_cost` is `⟨F, plan⟩`.
    fn linearise(&self, plan: &DensePlan, feature_cost: f64, costs: &mut [f64]) {
        let theta = self.search.problem.trade_off;
        let (factor, mean, terms) =
            (theta / self.mass, feature_cost / self.mass, costs.iter_mut().zip(&plan.contraction));
        match &self.features {
            Some(features) => terms
                .zip(features.as_slice())
                .for_each(|((cost, term), own)| *cost = factor * term + (1.0 - theta) * (own + mean) / 2.0),
            None => terms.for_each(|(cost, term)| *cost = factor * term),
        }
    }

    fn objective(&self, distortion: f64, feature_cost: f64) -> f64 {
        let theta = self.search.problem.trade_off;
        theta * distortion + (1.0 - theta) * self.mass * feature_cost
    }

    /// Tries to escape a saddle point, and returns whether `plan` moved. It overwrites `costs` and `vertex`.
    ///
    /// When costs are tied, as they often are on graphs, many vertices are optimal for a stationary plan's
    /// linearised `costs`. The objective has zero slope towards them, but may have negative curvature. This
    /// finds the optimal vertex that overlaps the plan least, and moves there if its objective is lower. It
    /// needs the dense exact solver, and returns `false` without it.
    fn try_escape_saddle(
        &self,
        plan: &mut DensePlan,
        vertex: &mut ContractedVertex,
        costs: &mut [f64],
        solver: &mut LinearSolver,
    ) -> bool {
        let (columns, price) = (
            self.search.problem.lens()[1],
            TIE_BREAK * self.scale / self.mass.powi(2) / highest(&plan.masses),
        );
        costs.iter_mut().zip(&plan.masses).for_each(|(cost, mass)| *cost += price * mass);
        let Some(farthest) = solver.solve_with_dense_solver(costs, 0.0) else { return false };
        vertex.move_to(&self.distortion, &farthest.entries);
        let at_vertex = |values: &[f64]| sparse_dot(&vertex.entries, values, columns);
        let vertex_features = self.features.as_ref().map_or(0.0, |features| at_vertex(features.as_slice()));
        let value = self.objective(dot(&plan.contraction, &plan.masses), self.feature_cost(&plan.masses));
        let is_lower =
            self.objective(at_vertex(&vertex.contraction), vertex_features) < value - TIE_BREAK * self.scale;
        if is_lower {
            plan.blend(0.0, vertex, 1.0, columns);
        }
        is_lower
    }

    /// Runs one Frank-Wolfe descent from the N×M plan `start`, until it converges, stalls or is cancelled, or
    /// the outer iteration count reaches `limit`. If `start` is infeasible, the first step goes all the way
    /// to its vertex.
    fn run(&self, start: Matrix, limit: usize, counters: &mut Counters) -> Result<StationaryPlan> {
        let (StartSearch { device, problem, tolerance, .. }, lens) =
            (self.search, self.search.problem.lens());
        let (pairs, columns) = (lens[0] * lens[1], lens[1]);
        let record =
            |what, arrays: usize| device.meter().record(Processor::CpuF64, lens, what, arrays * pairs);
        record("start of a descent: its plan, its contraction, and any features' costs", 3);
        let factor = self.mass / start.as_slice().iter().sum::<f64>();
        let masses = start.map(|_, _, mass| if factor.is_finite() { factor * mass } else { 0.0 }).into_vec();
        let mut is_feasible = factor.is_finite() && self.is_feasible(&masses);
        let mut plan = DensePlan { contraction: self.distortion.contract(&masses), masses };

        let is_dense = self.linear.is_balanced() && prefers_dense(lens, usize::MAX);
        let sides = is_dense.then(|| self.linear.constraints(0.0)).transpose()?;
        let dense =
            sides.as_ref().map(|sides| DenseTransport::new(sides.each_ref().map(|side| &side.weights[..])));
        let mut solver = LinearSolver { device, problem: &self.linear, dense };
        let (mut costs, mut vertex) = (vec![0.0; pairs], ContractedVertex::empty(pairs));
        let (mut residual, mut last, mut short_steps, mut active_set) = (1.0, None, 0, None::<ActiveSet>);
        let (optimum, status) = loop {
            let (distortion, feature_cost) =
                (dot(&plan.contraction, &plan.masses), self.feature_cost(&plan.masses));
            self.linearise(&plan, feature_cost, &mut costs);
            record("Frank-Wolfe step: the linearised cost, the vertex's contraction, and the blends", 4);
            let optimum = solver.solve(&costs, last.as_ref(), residual)?;
            counters.iterations += 1;
            counters.inner_iterations += optimum.iterations;

            vertex.move_to(&self.distortion, &optimum.entries);
            let at_vertex = |values: &[f64]| sparse_dot(&vertex.entries, values, columns);
            let (mixed, vertex_distortion) = (at_vertex(&plan.contraction), at_vertex(&vertex.contraction));
            let vertex_features =
                self.features.as_ref().map_or(0.0, |features| at_vertex(features.as_slice()));
            let frank_wolfe_line = Parabola {
                gap: self.objective(2.0 * (distortion - mixed), feature_cost - vertex_features).max(0.0),
                curvature: problem.trade_off * (distortion - 2.0 * mixed + vertex_distortion),
            };
            let length = if is_feasible { frank_wolfe_line.best_length(1.0) } else { 1.0 };
            let is_settled = is_feasible && frank_wolfe_line.decrease(length) <= MIN_DECREASE * self.scale;
            if is_feasible {
                residual = frank_wolfe_line.gap
                    / self.objective(distortion, feature_cost).abs().max(MIN_OBJECTIVE_FRACTION * self.scale);
            }

            let progress = Progress { iterations: counters.iterations, residual, epsilon: 0.0 };
            counters.cancelled = counters.cancelled || (counters.callback)(progress).is_break();
            // Full steps (length 1) go from vertex to vertex and soon run out, so keep taking them even when
            // the residual already meets the tolerance.
            if is_feasible && residual <= tolerance && (is_settled || length < 1.0) {
                let may_continue = is_settled && !counters.cancelled && counters.iterations < limit;
                if may_continue && self.try_escape_saddle(&mut plan, &mut vertex, &mut costs, &mut solver) {
                    (short_steps, last) = (0, Some(optimum));
                    continue;
                }
                break (optimum, Status::Converged);
            } else if optimum.is_cancelled || is_settled {
                break (optimum, if is_settled { Status::Stalled } else { Status::Cancelled });
            }

            short_steps = if length < 1.0 { short_steps + 1 } else { 0 };
            if short_steps < ZIGZAG_STEPS {
                active_set = None;
            } else if active_set.as_ref().is_none_or(ActiveSet::is_full) {
                active_set = Some(ActiveSet::new(&plan, columns));
            }
            let pairwise = active_set.as_mut().and_then(|active_set| {
                let max_weight = active_set.pick_worst(&self.distortion, &costs);
                let worst_contraction = active_set.worst_contraction();
                let pairwise_line = Parabola {
                    gap: 2.0 * self.mass * (active_set.worst_dot(&costs) - at_vertex(&costs)).max(0.0),
                    curvature: problem.trade_off
                        * (active_set.worst_dot(worst_contraction) - 2.0 * at_vertex(worst_contraction)
                            + vertex_distortion),
                };
                let weight = pairwise_line.best_length(max_weight);
                // Take a pairwise step that removes the worst member entirely however little it gains,
                // because the next step may then be longer.
                let is_better = weight == max_weight && pairwise_line.decrease(weight) > 0.0
                    || pairwise_line.decrease(weight) > frank_wolfe_line.decrease(length);
                is_better.then(|| active_set.remove_worst(weight, &mut plan)).map(|()| weight)
            });
            let (kept, added) = pairwise.map_or((1.0 - length, length), |weight| (1.0, weight));
            plan.blend(kept, &vertex, added, columns);
            if let Some(active_set) = &mut active_set {
                active_set.scale(kept);
                active_set.add(&vertex.entries, added);
            }
            if counters.cancelled || counters.iterations >= limit {
                break (optimum, if counters.cancelled { Status::Cancelled } else { Status::IterationLimit });
            }
            (is_feasible, last) = (true, Some(optimum));
        };
        let (distortion, feature_cost) =
            (dot(&plan.contraction, &plan.masses).max(0.0), self.feature_cost(&plan.masses));
        let mut plan = SparsePlan::new(lens, positive_entries(&plan.masses, columns));
        record_best_partners(&mut plan, &costs, &optimum.potentials);
        Ok(StationaryPlan {
            plan,
            potentials: optimum.potentials,
            multipliers: optimum.multipliers,
            distortion,
            feature_cost,
            value: self.objective(distortion, feature_cost),
            status,
            residual,
        })
    }
}

/// Records, for each point that `plan` moves no mass from or to, its partner of least reduced cost among the points
/// that have mass. The barycentric map sends it there. `costs` is the N×M linearised cost that `potentials` solve.
fn record_best_partners(plan: &mut SparsePlan, costs: &[f64], potentials: &[Vec<f64>; 2]) {
    let columns = plan.marginals[Side::B].len();
    for side in Side::BOTH {
        let (own_masses, other_masses) = (&plan.marginals[side], &plan.marginals[side.other()]);
        for point in (0..own_masses.len()).filter(|&point| own_masses[point] == 0.0) {
            let reduced_cost = |partner: usize| {
                let pair = side.pick(point * columns + partner, partner * columns + point);
                costs[pair] - potentials[side.other()][partner]
            };
            plan.nearest[side][point] = (0..other_masses.len())
                .filter(|&partner| other_masses[partner] > 0.0)
                .min_by(|&first, &second| reduced_cost(first).total_cmp(&reduced_cost(second)))
                .map(|partner| partner as u32);
        }
    }
}
