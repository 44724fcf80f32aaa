//! The Gromov-Wasserstein solver's settings and its public entry points.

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

/// The Gromov-Wasserstein solver. The problem is not convex, so the solver finds a stationary plan, which
/// depends on the [`Start`].
///
/// It stops when the *residual* meets the tolerance. The residual is the L¹ change of the plan in the last
/// outer iteration, relative to its mass and to the step size, or that iteration's Sinkhorn residual if
/// larger, plus an allowance for rounding. At ε = 0 it is the Frank-Wolfe gap relative to the objective.
///
/// ```
/// use ferrot::{Device, Gromov, GromovProblem, Measure, Method, Metric, Space, Start, Status};
///
/// // One shape on a line, and mirrored in a plane.
/// let line = Measure::uniform([[0.0], [1.0], [3.0]])?;
/// let plane = Measure::uniform([[5.0, 0.0], [5.0, 2.0], [5.0, 3.0]])?;
/// let a = Space::from_points(&line, Metric::Euclidean)?;
/// let b = Space::from_points(&plane, Metric::Euclidean)?;
///
/// let solver = Gromov::default().tolerance(1e-3).max_iterations(500);
/// let solver = solver.start(Start::Auto).method(Method::Auto);
/// let solution = solver.solve(&Device::auto(), &GromovProblem::new(&a, &b))?;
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

/// An initial plan that an internal caller substitutes for the solver's [`Start`] setting.
#[derive(Clone, Copy)]
pub(super) enum StartOverride<'a> {
    /// No override: the solve uses its [`Start`] setting.
    None,
    /// Starts from the identity plan, for a space matched against itself.
    Identity,
    /// Warm-starts Gromov-Wasserstein from an earlier solve's plan: that of a flow's previous step, or of a
    /// divergence's term that is being solved more accurately.
    Plan(Plan<'a>),
}

impl Default for Gromov {
    fn default() -> Self {
        Self { tolerance: 1e-3, max_iterations: 2_000, start: Start::Auto, method: Method::Auto }
    }
}

impl Gromov {
    /// Sets the residual at which the solve has converged. The default is 1e-3.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Sets the maximum number of outer iterations, summed over all the starts. Each outer iteration is one
    /// transport solve. The default is 2,000.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Sets the initial plan, which decides the local minimum that is found. The default is [`Start::Auto`].
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// Sets the method, which must be [`Method::Auto`] (the default) or, at a positive ε, [`Method::Plain`].
    ///
    /// `Plain` runs Algorithm 2 of Séjourné, Peyré and Vialard with no acceleration: plain Sinkhorn solves
    /// and full steps. Under it, [`Start::Auto`] means the product plan.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Finds a stationary plan of `problem`. A solve that does not converge still returns a solution, so
    /// check its [`status`](GromovSolution::status).
    ///
    /// It is an error if a setting of the solver or the problem is invalid, if the constraints admit no plan,
    /// if the problem exceeds a size or memory limit, or if the device fails.
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Space};
    ///
    /// // The same path of three nodes, numbered from opposite ends.
    /// let a = Space::from_graph([(0, 1, 1.0), (1, 2, 2.0)], [1.0; 3])?;
    /// let b = Space::from_graph([(0, 1, 2.0), (1, 2, 1.0)], [1.0; 3])?;
    /// let solution = Gromov::default().solve(&Device::auto(), &GromovProblem::new(&a, &b))?;
    ///
    /// let partners: Vec<usize> = solution.plan().top_k(1)?.iter().map(|row| row[0].column).collect();
    /// assert_eq!(partners, [2, 1, 0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn solve(&self, device: &Device, problem: &GromovProblem) -> Result<GromovSolution> {
        self.solve_with(device, problem, |_| ControlFlow::Continue(()))
    }

    /// Solves a problem as [`solve`](Self::solve) does, with the same errors, and reports progress.
    ///
    /// `callback` is called at each Sinkhorn iteration (at ε = 0, each Frank-Wolfe step), with the outer
    /// iteration count and residual. If it returns `ControlFlow::Break`, the solve ends with its current plan
    /// and the status `Cancelled`.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    ///
    /// use ferrot::{Device, Gromov, GromovProblem, Space, Status};
    ///
    /// let a = Space::from_graph([(0, 1, 1.0), (1, 2, 2.0)], [1.0; 3])?;
    /// let problem = GromovProblem::new(&a, &a);
    /// let solution = Gromov::default().solve_with(&Device::auto(), &problem, |_| ControlFlow::Break(()))?;
    /// assert_eq!(solution.status(), Status::Cancelled);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn solve_with(
        &self,
        device: &Device,
        problem: &GromovProblem,
        mut callback: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<GromovSolution> {
        self.search(device, problem, StartOverride::None, &mut callback)
    }

    /// Validates the settings and runs the solve: conditional gradient at ε = 0, and otherwise alternating
    /// Sinkhorn solves. `start_override` may replace the solver's choice of initial plan.
    pub(super) fn search(
        &self,
        device: &Device,
        problem: &GromovProblem,
        start_override: StartOverride,
        callback: Callback,
    ) -> Result<GromovSolution> {
        check_positive("tolerance", self.tolerance)?;
        if self.max_iterations == 0 {
            return Err(invalid("max iterations", "must be at least 1"));
        }
        let device = &device.metered();
        let preparing = device.meter().phase(Phase::Prepare);
        let (epsilon, start) = (
            problem.checked_epsilon()?,
            matches!(start_override, StartOverride::None).then_some(&self.start),
        );
        if self.method != Method::Auto && (self.method != Method::Plain || epsilon == 0.0) {
            return Err(invalid(
                "method",
                "Gromov-Wasserstein takes only auto, or plain if epsilon is positive; use auto",
            ));
        }
        if let Some(Start::Plan(plan)) = start {
            check_start(plan, problem.lens())?;
        }
        let callback = &mut |progress: Progress| {
            progress.report(device)?;
            callback(progress)
        };
        let mut counters = Counters { iterations: 0, inner_iterations: 0, cancelled: false, callback };
        // Detach the device's progress watcher, so that it sees only outer progress, not each inner solve's.
        let device = &device.clone().watched_by(None);
        let search = StartSearch {
            device,
            problem,
            epsilon,
            start,
            tolerance: self.tolerance,
            limit: self.max_iterations,
            resumed: if let StartOverride::Plan(plan) = start_override { Some(plan) } else { None },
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
            format!(
                "is {} × {} for {rows} and {columns} points; the initial plan needs a row for each point of \
                 a and a column for each point of b",
                plan.nrows(),
                plan.ncols()
            ),
        ));
    }
    plan.check("start", "finite and not negative", |mass| mass >= 0.0 && mass.is_finite())?;
    check_positive("the start's mass", plan.as_slice().iter().sum())
}
