//! Verifies an iterate: its residual with the kernels' error, and the bounds on its value.

use super::audit::kernel_error;
use super::{Certificate, Effort, Evidence};
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::Side;
use crate::ops::Phase;
use crate::plan::{Iterate, MarginalError};

/// When the bounds are too far apart, the next residual to reach is the last one divided by their excess and times this,
const TARGET_MARGIN: f64 = 0.8;
/// but within these shares of it: far enough to be worth another certificate, and no further than the gap is linear.
const MAX_TARGET_SHARE: f64 = 0.7;
const MIN_TARGET_SHARE: f64 = 0.1;

/// An iterate whose rounding has been measured.
pub(crate) struct Audited<'a> {
    setup: &'a Setup,
    iterate: &'a Iterate,
    truncation_tolerance: f64,
    point_errors: [Vec<f64>; 2],
    /// The kernels' error.
    pub rounding: f64,
    /// With that error.
    pub residual: f64,
}

impl<'a> Audited<'a> {
    /// `truncation_tolerance` is that of the passes that gave the iterate's softmins.
    pub fn new(
        setup: &'a Setup,
        iterate: &'a Iterate,
        errors: &[MarginalError; 2],
        truncation_tolerance: f64,
    ) -> Self {
        let _certifying = setup.device.meter().phase(Phase::Certify);

        let error = |side| kernel_error(setup, iterate, side, errors[side].log_target);
        let [a, b] = Side::both_at_once(setup.sides[0].len().min(setup.sides[1].len()), error);
        Self {
            setup,
            iterate,
            truncation_tolerance,
            rounding: a.total.max(b.total),
            residual: (errors[0].residual + a.total).max(errors[1].residual + b.total).min(f64::MAX),
            point_errors: [a.of_points, b.of_points],
        }
    }

    pub fn meets_residual(&self) -> bool {
        self.residual <= self.setup.accuracy.tolerance
    }

    pub fn certify(&self, effort: Effort, symmetric: bool) -> Result<Certificate> {
        let Setup { problem, sides, device, prepared, operators, accuracy, .. } = self.setup;
        let _certifying = device.meter().phase(Phase::Certify);
        self.setup.record("certificate: bounds on the value, by weak duality", 0);
        let evidence = Evidence {
            problem,
            sides,
            iterate: self.iterate,
            rounding: &self.point_errors,
            truncation_tolerance: self.truncation_tolerance,
            symmetric,
            constant: self.setup.constant + self.setup.mass_term,
            device,
            prepared,
            operators,
            accuracy: *accuracy,
        };
        evidence.certify(effort)
    }
}

/// The residual to reach before the next certificate, after one at `residual` whose bounds were `excess` times too wide.
pub(crate) fn next_target(residual: f64, excess: f64) -> f64 {
    (residual * (TARGET_MARGIN / excess).clamp(MIN_TARGET_SHARE, MAX_TARGET_SHARE)).max(f64::EPSILON)
}
