//! The solver's settings and entry points.

use std::ops::ControlFlow;

use super::objective::initial_plan::Start;
use super::problem::GromovProblem;
use super::solution::GromovSolution;
use super::solver::alternation::Counters;
use super::solver::conditional_gradient;
use super::solver::search::StartSearch;
use crate::device::Device;
use crate::error::{Result, check_positive, invalid};
use crate::numeric::Matrix;
use crate::ops::Phase;
use crate::plan::{Callback, Plan, Progress, Work};
use crate::solve::Method;

/// The Gromov-Wasserstein solver. The problem is not convex, so it finds a stationary plan, which depends on
/// the [`Start`].
///
/// It stops on the *residual*: the share of the plan's mass that its last step moved, or that step's Sinkhorn
/// residual if larger, with an allowance for rounding. At ε = 0 it is the Frank-Wolfe gap, relative to the objective.
///
/// ```
/// use ferrot::{Device, Gromov, GromovProblem, Measure, Metric, Space, Status};
///
/// // One shape on a line, and mirrored in a plane.
/// let a = Space::from_points(&Measure::uniform([[0.0], [1.0], [3.0]])?, Metric::Euclidean)?;
/// let b = Space::from_points(&Measure::uniform([[5.0, 0.0], [5.0, 2.0], [5.0, 3.0]])?, Metric::Euclidean)?;
/// let solution = Gromov::default().solve(&Device::auto(), &GromovProblem::new(&a, &b))?;
///
/// assert_eq!(solution.status(), Status::Converged);
/// assert_eq!(solution.plan().top_k(1)?[0][0].column, 2);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Gromov {
    pub(super) tolerance: f64,
    max_iterations: usize,
    start: Start,
    method: Method,
}

/// The plan that a solve takes in place of its [`Start`].
#[derive(Clone, Copy)]
pub(super) enum StartOverride<'a> {
    /// None: it takes its own.
    Start,
    /// For a space against itself.
    Identity,
    /// That of a solve of nearly the same problem.
    Plan(Plan<'a>),
}

impl Default for Gromov {
    fn default() -> Self {
        Self { tolerance: 1e-3, max_iterations: 2_000, start: Start::Auto, method: Method::Auto }
    }
}

impl Gromov {
    /// Sets the residual to reach. The default is 1e-3.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Sets the most outer iterations over all the starts, each of which is a Sinkhorn solve. The default is 2,000.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Sets the start. The default is [`Start::Auto`].
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// Sets the method. [`Method::Plain`] is the paper's Algorithm 2 and nothing else, with the product plan as its
    /// automatic start. The default is [`Method::Auto`], and there is no other.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Solves a problem. A solve that does not converge still gives a solution: check its status.
    pub fn solve(&self, device: &Device, problem: &GromovProblem) -> Result<GromovSolution> {
        self.solve_with(device, problem, |_| ControlFlow::Continue(()))
    }

    /// Solves a problem, calling `callback` at each inner iteration with the outer progress.
    /// `ControlFlow::Break` ends the solve with the plan so far.
    pub fn solve_with(
        &self,
        device: &Device,
        problem: &GromovProblem,
        mut callback: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<GromovSolution> {
        self.search(device, problem, StartOverride::Start, &mut callback)
    }

    pub(super) fn search(
        &self,
        device: &Device,
        problem: &GromovProblem,
        origin: StartOverride,
        callback: Callback,
    ) -> Result<GromovSolution> {
        check_positive("tolerance", self.tolerance)?;
        if self.max_iterations == 0 {
            return Err(invalid("max iterations", "must be at least 1"));
        }
        let device = &device.metered();
        let preparing = device.meter().phase(Phase::Prepare);
        let (epsilon, start) =
            (problem.checked_epsilon()?, matches!(origin, StartOverride::Start).then_some(&self.start));
        if self.method != Method::Auto && (self.method != Method::Plain || epsilon == 0.0) {
            return Err(invalid("method", "Gromov-Wasserstein takes auto, or at a positive epsilon, plain"));
        }
        if let Some(Start::Plan(plan)) = start {
            check_start(plan, problem.lens())?;
        }
        let callback = &mut |progress: Progress| {
            progress.report(device)?;
            callback(progress)
        };
        let mut counters = Counters { iterations: 0, inner_iterations: 0, cancelled: false, callback };
        // The inner solves' progress is not this one's.
        let device = &device.clone().watched_by(None);
        let search = StartSearch {
            device,
            problem,
            epsilon,
            start,
            tolerance: self.tolerance,
            limit: self.max_iterations,
            resumed: if let StartOverride::Plan(plan) = origin { Some(plan) } else { None },
            method: self.method,
        };
        drop(preparing);
        let mut solution = if epsilon == 0.0 {
            GromovSolution::exact(problem, conditional_gradient::solve(search, &mut counters)?, &counters)
        } else {
            GromovSolution::new(problem, search.run(&mut counters)?, &counters)?
        };
        solution.work = Work::so_far(device);
        Ok(solution)
    }
}

fn check_start(plan: &Matrix, [rows, columns]: [usize; 2]) -> Result<()> {
    if [plan.nrows(), plan.ncols()] != [rows, columns] {
        return Err(invalid(
            "start",
            format!("is {} × {} for {rows} and {columns} points", plan.nrows(), plan.ncols()),
        ));
    }
    plan.check("start", "finite and not negative", |mass| mass >= 0.0 && mass.is_finite())?;
    check_positive("the start's mass", plan.as_slice().iter().sum())
}
