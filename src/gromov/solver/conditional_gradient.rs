//! ε = 0, by conditional gradient (Frank-Wolfe). Exact transport on the cost linearised at the plan gives a vertex, and
//! the plan moves towards it as far as lowers the objective, which is a parabola along the way.
//!
//! The residual is the Frank-Wolfe gap, which is the objective's slope towards that vertex, relative to the objective.

use super::alternation::Counters;
use super::search::Search;
use crate::error::Result;
use crate::gromov::bounds::{LowerBound, matching};
use crate::gromov::objective::distortion::Distortion;
use crate::gromov::objective::initial_plan::{Start, dense_start};
use crate::gromov::problem::GromovProblem;
use crate::model::{Geometry, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::ops::Processor;
use crate::plan::{Plan, PlanEntry, Progress, SparsePlan, Status};
use crate::solve::{Method, Sinkhorn, Solution};

/// An objective under this share of the product plan's is nearly 0, and the gap is then relative to that share.
const NEAR_ZERO: f64 = 0.01;
/// A decrease under this share of the product plan's objective may be rounding.
const ROUNDING: f64 = 1e-13;
/// A start whose marginals meet the constraints this closely, relatively, is a feasible plan.
const FEASIBLE: f64 = 1e-9;
/// Under this residual the last potentials are a better start than annealing.
const MAX_WARM_RESIDUAL: f64 = 0.01;
/// The residual of the entropic solve that is one of the starts.
const ENTROPIC_TOLERANCE: f64 = 1e-2;

/// The plan that a descent ended on.
#[derive(Clone)]
pub(crate) struct Stationary {
    pub plan: SparsePlan,
    /// Of the last exact solve, whose cost is the linearised one per unit of mass.
    pub potentials: [Vec<f64>; 2],
    /// The derivatives of that solve's value in the weights.
    pub multipliers: [Vec<f64>; 2],
    pub distortion: f64,
    pub feature_cost: f64,
    pub value: f64,
    pub status: Status,
    pub residual: f64,
}

struct Descent<'a> {
    search: Search<'a>,
    distortion: Distortion,
    features: Option<Matrix>,
    /// The constraints, with no costs yet.
    linear: Problem,
    mass: f64,
    /// The size of the product plan's objective.
    scale: f64,
}

/// Descends from each of the search's starts, and keeps the lowest.
pub(crate) fn solve(search: Search, counters: &mut Counters) -> Result<Stationary> {
    let Search { device, problem, limit, .. } = search;
    let (descent, [a, b]) = (Descent::new(search)?, problem.weights());
    let product = || Matrix::from_fn(a.len(), b.len(), |i, j| a[i] * b[j]);
    let lower_bound = || dense_start(device, matching(device, problem, LowerBound::LocalHistograms)?.plan());
    let first = match (search.resumed, search.start) {
        (Some(plan), _) => dense_start(device, plan)?,
        (_, None) => Matrix::from_fn(a.len(), a.len(), |i, k| if i == k { a[i] } else { 0.0 }),
        (_, Some(Start::Plan(plan))) => plan.clone(),
        (_, Some(Start::LowerBound)) => lower_bound()?,
        (_, Some(Start::Product)) => product(),
        (_, Some(Start::Auto)) => {
            // Each of the three descents gets a quarter of the iterations, and so does the entropic solve.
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

/// Entropy smooths the objective, so its plan is often in a better basin.
fn entropic_plan(search: Search, budget: usize, counters: &mut Counters) -> Result<Matrix> {
    let mut problem = search.problem.clone();
    problem.epsilon = None;
    let (problem, limit) = (&problem, counters.iterations + budget);
    let epsilon = problem.checked_epsilon()?;
    let entropic =
        Search { problem, epsilon, tolerance: ENTROPIC_TOLERANCE, limit, method: Method::Auto, ..search };
    dense_start(search.device, entropic.run(counters)?.plan.plan(problem))
}

impl<'a> Descent<'a> {
    fn new(search: Search<'a>) -> Result<Self> {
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

    fn is_feasible(&self, plan: &SparsePlan) -> bool {
        let (penalties, _) = self.search.problem.applied_penalties();
        Side::BOTH.into_iter().all(|side| {
            let (low, high) = penalties[side].at(0).ratio_bounds();
            plan.marginals[side].iter().zip(&*self.linear.weights[side]).all(|(&mass, &weight)| {
                mass == 0.0 && weight == 0.0
                    || weight > 0.0
                        && (low * (1.0 - FEASIBLE)..=high * (1.0 + FEASIBLE)).contains(&(mass / weight))
            })
        })
    }

    fn feature_cost(&self, plan: &[f64]) -> f64 {
        self.features.as_ref().map_or(0.0, |features| dot(features.as_slice(), plan))
    }

    /// The objective's gradient over twice the mass, from half the distortion's.
    fn linearised_cost(&self, plan: &[f64], contraction: &[f64]) -> Matrix {
        let ([rows, columns], theta) = (self.search.problem.lens(), self.search.problem.trade_off);
        let mut costs: Vec<f64> = contraction.iter().map(|term| theta * term / self.mass).collect();
        if let Some(features) = &self.features {
            let mean = self.feature_cost(plan) / self.mass;
            costs
                .iter_mut()
                .zip(features.as_slice())
                .for_each(|(cost, own)| *cost += (1.0 - theta) * own.midpoint(mean));
        }
        Matrix::new(rows, columns, costs)
    }

    fn objective(&self, distortion: f64, feature_cost: f64) -> f64 {
        let theta = self.search.problem.trade_off;
        theta * distortion + (1.0 - theta) * self.mass * feature_cost
    }

    fn run(&self, start: Matrix, limit: usize, counters: &mut Counters) -> Result<Stationary> {
        let (Search { device, problem, tolerance, .. }, lens) = (self.search, self.search.problem.lens());
        let record = |what, arrays: usize| {
            device.meter().record(Processor::CpuF64, lens, what, arrays * lens[0] * lens[1]);
        };
        record("start of a descent: its plan, its contraction, and any features' costs", 3);
        let factor = self.mass / start.as_slice().iter().sum::<f64>();
        let start = start.map(|_, _, mass| if factor.is_finite() { factor * mass } else { 0.0 });
        let (mut contraction, mut plan) = (self.distortion.contract(&start), start.into_vec());
        let mut is_feasible = factor.is_finite() && self.is_feasible(&listed(lens, &plan));
        let (mut residual, mut last): (f64, Option<Solution>) = (1.0, None);
        let (solution, status) = loop {
            let mut linear = self.linear.clone();
            linear.geometry = Geometry::Dense(self.linearised_cost(&plan, &contraction));
            record("Frank-Wolfe step: the linearised cost, the vertex's contraction, and the blends", 4);
            let warm = last.as_ref().filter(|_| residual < MAX_WARM_RESIDUAL).map(Solution::potential_b);
            let solution =
                warm.into_iter().fold(Sinkhorn::default(), Sinkhorn::warm_start).solve(device, &linear)?;
            counters.iterations += 1;
            counters.inner_iterations += solution.iterations();

            let vertex = SparsePlan::new(lens, solution.plan().to_sparse(0.0)?);
            let at_vertex = self.distortion.contract_sparse(&vertex);
            let mean = |values: &[f64]| {
                vertex.entries(Side::A).map(|e| e.mass * values[e.row * lens[1] + e.column]).sum::<f64>()
            };
            let (own, mixed, other) = (dot(&contraction, &plan), mean(&contraction), mean(&at_vertex));
            let (feature_cost, features_at_vertex) = (
                self.feature_cost(&plan),
                self.features.as_ref().map_or(0.0, |features| mean(features.as_slice())),
            );
            // The objective falls by gap · t − curvature · t² on the way to the vertex.
            let gap = self.objective(2.0 * (own - mixed), feature_cost - features_at_vertex).max(0.0);
            let curvature = problem.trade_off * (own - 2.0 * mixed + other);
            let length = if is_feasible && gap < 2.0 * curvature { gap / (2.0 * curvature) } else { 1.0 };
            let is_settled = is_feasible && length * (gap - curvature * length) <= ROUNDING * self.scale;
            if is_feasible {
                residual = gap / self.objective(own, feature_cost).abs().max(NEAR_ZERO * self.scale);
            }

            let progress = Progress { iterations: counters.iterations, residual, epsilon: 0.0 };
            counters.cancelled = counters.cancelled || (counters.callback)(progress).is_break();
            // Whole steps go from vertex to vertex and soon end, so they are taken whatever the residual.
            if is_feasible && residual <= tolerance && (is_settled || length < 1.0) {
                break (solution, Status::Converged);
            } else if solution.status() == Status::Cancelled || is_settled {
                let status = if is_settled { Status::Stalled } else { Status::Cancelled };
                break (solution, status);
            }
            contraction
                .iter_mut()
                .zip(&at_vertex)
                .for_each(|(own, other)| *own = (1.0 - length) * *own + length * other);
            plan.iter_mut().for_each(|mass| *mass *= 1.0 - length);
            vertex
                .entries(Side::A)
                .for_each(|entry| plan[entry.row * lens[1] + entry.column] += length * entry.mass);
            if counters.cancelled || counters.iterations >= limit {
                break (
                    solution,
                    if counters.cancelled { Status::Cancelled } else { Status::IterationLimit },
                );
            }
            (is_feasible, last) = (true, Some(solution));
        };
        let (distortion, feature_cost) = (dot(&contraction, &plan).max(0.0), self.feature_cost(&plan));
        Ok(Stationary {
            plan: listed(lens, &plan),
            potentials: [solution.potential_a(), solution.potential_b()].map(<[f64]>::to_vec),
            multipliers: Side::try_both(|side| solution.gradient(side).map(|gradient| gradient.weights))?,
            distortion,
            feature_cost,
            value: self.objective(distortion, feature_cost),
            status,
            residual,
        })
    }
}

fn listed(lens: [usize; 2], plan: &[f64]) -> SparsePlan {
    let entries = plan.iter().enumerate().filter(|entry| *entry.1 > 0.0);
    SparsePlan::new(
        lens,
        entries.map(|(at, &mass)| PlanEntry { row: at / lens[1], column: at % lens[1], mass }).collect(),
    )
}
