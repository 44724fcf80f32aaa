//! The [`Sinkhorn`] settings, their validation, and their conversion into a `Setup` and `RunSettings`.

use std::sync::Arc;

use super::set_up::set_up;
use super::sinkhorn::RunSettings;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::{Schedule, blurring_epsilon};
use super::supervisor::FinishedSolve;
use super::wide;
use super::{multiscale, partial};
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::{Result, check_each, check_len, check_positive, invalid};
use crate::model::{Cost, Geometry, Problem, Side};
use crate::numeric::{Real, widen};
use crate::ops::{Accuracy, Phase, Prepared};
use crate::plan::Callback;
use crate::strategy::gauss::may_expand;
use crate::strategy::{Path, Shape, grids_need_f64, should_truncate};

/// The typical number of passes in a symmetric solve (a measure against itself), including its gradient. The
/// backend receives this as a hint of how much precomputation is worthwhile.
const SYMMETRIC_PASSES: usize = 8;

/// The Sinkhorn solver for balanced and unbalanced transport, with its settings.
///
/// A solve converges once the *residual* is within the tolerance. The residual is the larger of the two
/// sides' `Σ|marginal − target| / Σ target`, where `target` is the marginal that the optimality condition
/// requires at that side's potential (the weights, if the side is balanced). It includes the kernels'
/// rounding error, which is measured in f64. The relative gap between the [bounds on the
/// value](crate::Solution::value_bounds) must also be at most ten times the tolerance.
///
/// At ε = 0, Sinkhorn iterations only warm-start an exact solver such as the network simplex, which runs to
/// the optimum whatever the tolerance.
///
/// ```
/// use ferrot::{Device, Measure, Method, Problem, Sinkhorn, Status};
///
/// let a = Measure::new([[0.0], [1.0]], [0.2, 0.8])?;
/// let b = Measure::new([[0.0], [1.0]], [0.8, 0.2])?;
/// let (problem, device) = (Problem::new(&a, &b).epsilon(0.1), Device::auto());
///
/// let rough = Sinkhorn::default().method(Method::Plain).tolerance(1e-2).solve(&device, &problem)?;
/// let solver = Sinkhorn::default().tolerance(1e-6).max_iterations(500).warm_start(rough.potential_b());
/// let solution = solver.solve(&device, &problem)?;
///
/// assert_eq!(solution.status(), Status::Converged);
/// // A mass of 0.6 moves a distance of 1.
/// assert!((solution.transport_cost() - 0.6).abs() < 1e-4);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Sinkhorn {
    pub(super) tolerance: f64,
    pub(super) max_iterations: usize,
    pub(super) method: Method,
    /// The potential of b to warm-start from, in cost units. `None` for a cold start.
    pub(super) start: Option<Arc<[f64]>>,
}

impl Default for Sinkhorn {
    fn default() -> Self {
        Self { tolerance: 1e-3, max_iterations: 10_000, method: Method::Auto, start: None }
    }
}

impl Sinkhorn {
    /// Sets the residual (the relative L1 error of the marginals) that a solve must reach to converge. The
    /// bounds on the value must also agree within ten times this, relatively. The default is 1e-3.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Sets the maximum number of iterations, each of which updates both potentials. The default is 10,000.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Sets the variant of the Sinkhorn iteration. The default is [`Method::Auto`].
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Warm-starts from a potential of b, such as an earlier
    /// [`Solution::potential_b`](crate::Solution::potential_b). It needs one finite value for each point of
    /// b. The first iteration computes the potential of a from it.
    pub fn warm_start(self, potential_b: impl IntoIterator<Item: Real>) -> Self {
        Self { start: Some(widen(potential_b).into()), ..self }
    }

    /// Solves a problem with ε > 0 and returns the final iterate and its certificate, without building a
    /// `Solution`.
    ///
    /// `symmetric` selects the single-potential iteration for a measure against itself. `earlier` is the
    /// prepared geometry of a related problem, whose unchanged parts are reused.
    pub(crate) fn iterate(
        &self,
        device: &Device,
        problem: &Problem,
        symmetric: bool,
        earlier: Option<&Prepared>,
    ) -> Result<FinishedSolve> {
        let setup = self.setup(device, problem, earlier)?;
        let expected_passes = if symmetric { SYMMETRIC_PASSES } else { 0 };
        finish(
            &setup,
            RunSettings { symmetric, expected_passes, ..self.run_settings(&setup) },
            &mut |progress| progress.report(device),
        )
    }

    /// Returns the residual (the relative L1 error of the marginals) that a solve must reach to converge.
    pub(crate) fn residual_tolerance(&self) -> f64 {
        self.tolerance
    }

    /// Returns whether solves use ε-annealing, which they do from a cold start under [`Method::Auto`].
    pub(crate) fn anneals(&self) -> bool {
        self.method == Method::Auto && self.start.is_none()
    }

    /// Returns a copy of the solver's settings with the warm start removed.
    pub(crate) fn without_warm_start(&self) -> Self {
        Self { start: None, ..self.clone() }
    }

    /// Validates `problem` and uploads it to `device`. Under [`Method::Auto`] it may replace high-dimensional
    /// clouds by their cost matrix, or move a problem on grids to f64. Unchanged parts of the `earlier`
    /// geometry are reused.
    pub(super) fn setup(
        &self,
        device: &Device,
        problem: &Problem,
        earlier: Option<&Prepared>,
    ) -> Result<Setup> {
        let _preparing = device.meter().phase(Phase::Prepare);
        let accuracy = self.accuracy(problem)?;
        match (self.method == Method::Auto).then(|| wide::on_stored_costs(device, problem)).flatten() {
            Some(stored) => {
                let on_points = Some(problem.with_mass_as_penalties().into());
                Ok(Setup { on_points, ..set_up(device, &stored, accuracy, None)? })
            }
            None if self.starts_in_f64(device, problem, accuracy) => {
                device.meter().record_path(Path::ChangeToF64);
                set_up(&device.in_f64(), problem, accuracy, earlier)
            }
            None => set_up(device, problem, accuracy, earlier),
        }
    }

    /// Returns whether to solve in f64 from the start. This applies to a problem on grids that runs on the
    /// CPU, at an ε so small that f32 rounding would slow the iterations down.
    fn starts_in_f64(&self, device: &Device, problem: &Problem, accuracy: Accuracy) -> bool {
        let Some(grids) =
            problem.separable_grids().filter(|_| self.method == Method::Auto && device.can_raise_precision())
        else {
            return false;
        };
        grids_need_f64(blurring_epsilon(problem) / accuracy.epsilon, accuracy.tolerance)
            && device.runs_on_local_cpu(Shape::new(&problem.geometry, Some(&grids), false).work())
    }

    /// Validates the settings and the problem, and returns the accuracy that the passes must have.
    pub(super) fn accuracy(&self, problem: &Problem) -> Result<Accuracy> {
        self.check(problem)?;
        let epsilon = problem.checked_epsilon()?;
        let epsilon_over_blur =
            || if problem.forbids_pairs() { 0.0 } else { epsilon / blurring_epsilon(problem) };
        let Shape { lens, dimension, .. } = Shape::new(&problem.geometry, None, false);
        // Even if ε is too large for any tile to be skipped, approximate passes are allowed where the fast
        // Gauss transform may apply.
        let is_squared = matches!(problem.geometry, Geometry::Clouds { cost: Cost::SqEuclidean, .. });
        let may_truncate = self.method == Method::Auto
            && (is_squared && may_expand(lens, dimension.unwrap_or(0))
                || should_truncate(lens, epsilon_over_blur));
        Ok(Accuracy { epsilon, tolerance: self.tolerance, may_truncate })
    }

    /// Returns the settings of a solve's first run of Sinkhorn iterations: the annealing schedule and the
    /// warm start.
    pub(super) fn run_settings(&self, setup: &Setup) -> RunSettings {
        let epsilon = setup.accuracy.epsilon;
        let first = if self.anneals() { Schedule::easy_epsilon(&setup.problem) } else { epsilon };
        // A warm start computed under another penalty may lie outside the domain of this penalty's conjugate,
        // so it is clamped.
        let confine = |(j, g): (usize, &f64)| g.max(setup.sides[Side::B].penalty.at(j).lowest_potential());
        RunSettings {
            method: self.method,
            schedule: Schedule::new(first, epsilon, self.tolerance),
            start: self.start.as_deref().map(|start| start.iter().enumerate().map(confine).collect()),
            iterations: 0,
            max_iterations: self.max_iterations,
            is_preliminary: false,
            symmetric: false,
            expected_passes: 0,
        }
    }

    /// Checks the tolerance, the iteration limit, and that a warm start has one finite value for each point
    /// of b.
    pub(super) fn check(&self, problem: &Problem) -> Result<()> {
        check_positive("tolerance", self.tolerance)?;
        if self.max_iterations == 0 {
            return Err(invalid("max iterations", "must be at least 1"));
        }
        let Some(start) = &self.start else { return Ok(()) };
        check_len("warm start", start.len(), problem.geometry.len(Side::B))?;
        check_each("warm start", start, "finite", f64::is_finite)
    }
}

/// Runs an entropic solve to its end: by a search for the Lagrange multiplier if the problem fixes the plan's
/// mass (partial transport), and otherwise by one coarse-to-fine solve.
pub(super) fn finish(setup: &Setup, settings: RunSettings, callback: Callback) -> Result<FinishedSolve> {
    match setup.problem.mass {
        Some(mass) => partial::solve(setup, mass, settings, callback),
        None => multiscale::solve(setup, settings, callback),
    }
}
