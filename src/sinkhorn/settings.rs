//! The solver's settings and entry points.

use std::ops::ControlFlow;
use std::str::FromStr;
use std::sync::Arc;

use super::run::{End, Orders};
use super::schedule::{Schedule, blurring_epsilon};
use super::setup::Setup;
use super::{Progress, Solution, batch, multiscale};
use crate::backend::{Demands, Device, Outlook};
use crate::error::{Error, Result, check_each, check_len, check_positive, invalid};
use crate::model::{Problem, Real, Side, widen};

const FEWEST_SHORTCUT_POINTS: usize = 128;
/// A symmetric solve with its gradient takes about this many passes.
const SYMMETRIC_PASSES: usize = 8;

/// How the iterations go. It parses from `auto`, `plain` and `translation-invariant`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Translation-invariant updates with ε-annealing and Anderson acceleration, coarse to fine, on
    /// block-sparse or stored kernels where those pay.
    #[default]
    Auto,
    /// Log-domain Sinkhorn and nothing else: Algorithm 1 of the paper.
    Plain,
    /// Plain, with the best constant shift of the potentials at each update.
    TranslationInvariant,
}

impl FromStr for Method {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "auto" => Ok(Method::Auto),
            "plain" => Ok(Method::Plain),
            "translation-invariant" => Ok(Method::TranslationInvariant),
            _ => Err(invalid("method", format!("{text:?} is none of auto, plain, translation-invariant"))),
        }
    }
}

/// The Sinkhorn solver.
///
/// It stops on the *residual*: the larger of the two sides' `Σ|marginal − target| / Σ target`, where the
/// target is the marginal that optimality asks of that side's potential. The kernels' rounding error is
/// measured in f64 and counts in it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Sinkhorn {
    pub(super) tolerance: f64,
    pub(super) max_iterations: usize,
    pub(super) method: Method,
    pub(super) start: Option<Arc<[f64]>>,
}

impl Default for Sinkhorn {
    fn default() -> Self {
        Self { tolerance: 1e-3, max_iterations: 10_000, method: Method::Auto, start: None }
    }
}

impl Sinkhorn {
    /// Sets the residual to reach. The default is 1e-3.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Sets the most iterations, each of which updates both potentials. The default is 10,000.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Sets the method. The default is [`Method::Auto`].
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Starts from an earlier [`Solution::potential_b`]. The potential of a follows from it.
    pub fn warm_start(self, potential_b: impl IntoIterator<Item: Real>) -> Self {
        Self { start: Some(widen(potential_b).into()), ..self }
    }

    /// Solves a problem. A solve that does not converge still gives a solution: check its status.
    pub fn solve(&self, device: &Device, problem: &Problem) -> Result<Solution> {
        self.solve_with(device, problem, |_| ControlFlow::Continue(()))
    }

    /// Solves a problem, calling `callback` each time that the residual is measured.
    /// `ControlFlow::Break` ends the solve with the potentials so far.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use ferrot::{Device, Measure, Precision, Problem, Sinkhorn, Status};
    ///
    /// let a = Measure::new([[0.0], [1.0]], [0.2, 0.8])?;
    /// let b = Measure::new([[0.0], [1.0]], [0.8, 0.2])?;
    /// let (problem, device) = (Problem::new(&a, &b), Device::cpu(Precision::F32));
    ///
    /// let paused = Sinkhorn::default().solve_with(&device, &problem, |_| ControlFlow::Break(()))?;
    /// assert_eq!(paused.status(), Status::Cancelled);
    /// let resumed = Sinkhorn::default().warm_start(paused.potential_b()).solve(&device, &problem)?;
    /// assert_eq!(resumed.status(), Status::Converged);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn solve_with(
        &self,
        device: &Device,
        problem: &Problem,
        mut callback: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Solution> {
        let setup = self.setup(device, problem)?;
        let end = multiscale::solve(&setup, self.orders(&setup), &mut |progress| {
            setup.interruption()?;
            callback(progress)
        })?;
        Solution::new(setup, end)
    }

    /// Solves many problems, of any sizes, and gives a result for each.
    ///
    /// The CPU spreads them over its threads. On a GPU, those of up to 512 points a side share dispatches,
    /// and their plans' operators run on the CPU.
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// let problems = [
    ///     Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?,
    ///     Problem::from_cost_matrix([[1.0, 3.0]], [1.0], [0.5, 0.5])?,
    /// ];
    /// for solution in Sinkhorn::default().solve_batch(&Device::auto(), &problems) {
    ///     assert!((solution?.transport_cost() - 2.0).abs() < 1e-2);
    /// }
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn solve_batch(&self, device: &Device, problems: &[Problem]) -> Vec<Result<Solution>> {
        batch::solve(self, device, problems)
    }

    /// The iterations alone. `symmetric` takes the iteration for a measure against itself.
    pub(crate) fn iterate(
        &self,
        device: &Device,
        problem: &Problem,
        symmetric: bool,
    ) -> Result<(Setup, End)> {
        let setup = self.setup(device, problem)?;
        if symmetric {
            setup.operators.expect(Outlook::Passes(SYMMETRIC_PASSES));
        }
        let end = multiscale::solve(&setup, Orders { symmetric, ..self.orders(&setup) }, &mut |_| {
            setup.interruption()
        })?;
        Ok((setup, end))
    }

    /// The same settings with no warm start.
    pub(crate) fn cold(&self) -> Self {
        Self { start: None, ..self.clone() }
    }

    pub(super) fn setup(&self, device: &Device, problem: &Problem) -> Result<Setup> {
        Setup::new(device, problem, self.demands(problem)?)
    }

    /// Checks the settings and the problem.
    pub(super) fn demands(&self, problem: &Problem) -> Result<Demands> {
        self.check(problem)?;
        let epsilon = problem.checked_epsilon()?;
        // Shortcuts take some preparing, which a small or a blurred problem does not repay.
        let is_small = problem.weights.iter().any(|weights| weights.len() < FEWEST_SHORTCUT_POINTS);
        let shortcuts = self.method == Method::Auto
            && !is_small
            && (epsilon < 2.0 * blurring_epsilon(problem) || problem.geometry.has_infinite_costs());
        Ok(Demands { epsilon, tolerance: self.tolerance, shortcuts })
    }

    pub(super) fn orders(&self, setup: &Setup) -> Orders {
        let (epsilon, anneals) = (setup.demands.epsilon, self.method == Method::Auto && self.start.is_none());
        let first = if anneals { Schedule::easy_epsilon(&setup.problem) } else { epsilon };
        // A potential from another penalty may lie outside this one's domain.
        let confine = |(j, g): (usize, &f64)| g.max(setup.sides[Side::B].penalty.at(j).lowest_potential());
        Orders {
            method: self.method,
            schedule: Schedule::new(first, epsilon, self.tolerance),
            start: self.start.as_deref().map(|start| start.iter().enumerate().map(confine).collect()),
            iterations: 0,
            max_iterations: self.max_iterations,
            rough: false,
            symmetric: false,
        }
    }

    fn check(&self, problem: &Problem) -> Result<()> {
        check_positive("tolerance", self.tolerance)?;
        if self.max_iterations == 0 {
            return Err(invalid("max iterations", "must be at least 1"));
        }
        let Some(start) = &self.start else { return Ok(()) };
        check_len("warm start", start.len(), problem.geometry.len(Side::B))?;
        check_each("warm start", start, "finite", f64::is_finite)
    }
}
