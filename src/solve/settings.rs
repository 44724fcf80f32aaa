//! The solver's settings, and how they set up a run.

use std::sync::Arc;

use super::set_up::set_up;
use super::sinkhorn::RunSettings;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::{Schedule, blurring_epsilon};
use super::supervisor::Finished;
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
use crate::strategy::{Path, Shape, grids_need_f64, truncation_pays};

/// A symmetric solve with its gradient takes about this many passes.
const SYMMETRIC_PASSES: usize = 8;

/// The Sinkhorn solver.
///
/// It stops on the *residual*: the larger of the two sides' `Σ|marginal − target| / Σ target`, where the
/// target is the marginal that optimality asks of that side's potential. The kernels' rounding error is
/// measured in f64 and counts in it. The [bounds on the value](crate::Solution::value_bounds) must also be within ten
/// times the tolerance of each other, relatively.
///
/// At ε = 0 its iterations only start a network simplex, which goes on to the optimum whatever the tolerance.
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

    /// Starts from an earlier [`Solution::potential_b`](crate::Solution::potential_b). The potential of a follows from it.
    pub fn warm_start(self, potential_b: impl IntoIterator<Item: Real>) -> Self {
        Self { start: Some(widen(potential_b).into()), ..self }
    }

    /// The iterations alone, at a positive ε. `symmetric` takes the iteration for a measure against itself.
    /// The geometry is updated from an `earlier` one, if the problem follows another.
    pub(crate) fn iterate(
        &self,
        device: &Device,
        problem: &Problem,
        symmetric: bool,
        earlier: Option<&Prepared>,
    ) -> Result<Finished> {
        let setup = self.setup(device, problem, earlier)?;
        let expected_passes = if symmetric { SYMMETRIC_PASSES } else { 0 };
        finish(
            &setup,
            RunSettings { symmetric, expected_passes, ..self.run_settings(&setup) },
            &mut |progress| progress.report(device),
        )
    }

    pub(crate) fn tolerance_to_reach(&self) -> f64 {
        self.tolerance
    }

    /// Whether a solve starts at a larger ε than its own.
    pub(crate) fn anneals(&self) -> bool {
        self.method == Method::Auto && self.start.is_none()
    }

    /// The same settings with no warm start.
    pub(crate) fn without_warm_start(&self) -> Self {
        Self { start: None, ..self.clone() }
    }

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

    /// Whether f32 would only hold up a solve between grids that the CPU may take to f64 anyway.
    fn starts_in_f64(&self, device: &Device, problem: &Problem, accuracy: Accuracy) -> bool {
        let Some(grids) =
            problem.separable_grids().filter(|_| self.method == Method::Auto && device.can_raise_precision())
        else {
            return false;
        };
        grids_need_f64(blurring_epsilon(problem) / accuracy.epsilon, accuracy.tolerance)
            && device.keeps_to_own_cpu(Shape::new(&problem.geometry, Some(&grids), false).work())
    }

    /// Checks the settings and the problem.
    pub(super) fn accuracy(&self, problem: &Problem) -> Result<Accuracy> {
        self.check(problem)?;
        let epsilon = problem.checked_epsilon()?;
        let epsilon_over_blur =
            || if problem.forbids_pairs() { 0.0 } else { epsilon / blurring_epsilon(problem) };
        let Shape { lens, dimension, .. } = Shape::new(&problem.geometry, None, false);
        // A kernel too wide to have tiles to skip may still be expanded.
        let is_squared = matches!(problem.geometry, Geometry::Clouds { cost: Cost::SqEuclidean, .. });
        let may_truncate = self.method == Method::Auto
            && (is_squared && may_expand(lens, dimension.unwrap_or(0))
                || truncation_pays(lens, epsilon_over_blur));
        Ok(Accuracy { epsilon, tolerance: self.tolerance, may_truncate })
    }

    pub(super) fn run_settings(&self, setup: &Setup) -> RunSettings {
        let epsilon = setup.accuracy.epsilon;
        let first = if self.anneals() { Schedule::easy_epsilon(&setup.problem) } else { epsilon };
        // A potential from another penalty may lie outside this one's domain.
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

/// Iterates to the end of a solve.
pub(super) fn finish(setup: &Setup, settings: RunSettings, callback: Callback) -> Result<Finished> {
    match setup.problem.mass {
        Some(mass) => partial::solve(setup, mass, settings, callback),
        None => multiscale::solve(setup, settings, callback),
    }
}
