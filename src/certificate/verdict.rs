//! The solvers' entry point for verifying an iterate: its residual including the kernels' rounding error, the
//! bounds on its value, and the target residual to reach next if those bounds are too wide.

use super::audit::kernel_error;
use super::{Certificate, CertificateInputs, Effort};
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::Side;
use crate::ops::Phase;
use crate::plan::{Iterate, MarginalError};

/// The safety factor on the marginal residual that a solver aims for next, after bounds on the value that
/// were `excess` times too wide: `target = residual · TARGET_MARGIN / excess`.
const TARGET_MARGIN: f64 = 0.8;
/// After bounds on the value that were too wide, the solver aims for at most this fraction of its current
/// marginal residual, so that there is enough progress to justify computing them again.
const MAX_TARGET_FRACTION: f64 = 0.7;
/// After bounds on the value that were too wide, the solver aims for no less than this fraction of its
/// current marginal residual, because the duality gap is assumed proportional to the residual only over a
/// short range.
const MIN_TARGET_FRACTION: f64 = 0.1;

/// An iterate whose marginals' rounding error has been measured against the f64 reference.
pub(crate) struct Audited<'a> {
    setup: &'a Setup,
    iterate: &'a Iterate,
    truncation_tolerance: f64,
    /// For each side and point, a bound on the rounding error of its log marginal.
    point_errors: [Vec<f64>; 2],
    /// The relative L1 error that the kernels' rounding leaves in a marginal, for the worse of the two sides.
    pub rounding: f64,
    /// The marginal residual plus the kernels' rounding error, for the worse of the two sides.
    pub residual: f64,
}

impl<'a> Audited<'a> {
    /// Audits `iterate` by recomputing a sample of each side's rows in f64. `errors` are its marginal errors
    /// before the audit, and `truncation_tolerance` is the fraction of a marginal that the passes which gave
    /// its softmins may have skipped.
    pub fn new(
        setup: &'a Setup,
        iterate: &'a Iterate,
        errors: &[MarginalError; 2],
        truncation_tolerance: f64,
    ) -> Self {
        let _certifying = setup.device.meter().phase(Phase::Certify);

        let error = |side| kernel_error(setup, iterate, side, errors[side].log_target);
        let [a, b] = Side::map_parallel(setup.sides[0].len().min(setup.sides[1].len()), error);
        Self {
            setup,
            iterate,
            truncation_tolerance,
            rounding: a.total.max(b.total),
            residual: (errors[0].residual + a.total).max(errors[1].residual + b.total).min(f64::MAX),
            point_errors: [a.per_point, b.per_point],
        }
    }

    pub fn meets_residual(&self) -> bool {
        self.residual <= self.setup.accuracy.tolerance
    }

    /// Computes lower and upper bounds on the optimal value by weak duality. `symmetric` means that both
    /// sides are the same measure, with the same potential.
    pub fn certify(&self, effort: Effort, symmetric: bool) -> Result<Certificate> {
        let Setup { problem, sides, device, prepared, operators, accuracy, .. } = self.setup;
        let _certifying = device.meter().phase(Phase::Certify);
        self.setup.record("certificate: bounds on the value, by weak duality", 0);
        let inputs = CertificateInputs {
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
        inputs.certify(effort)
    }
}

/// Returns the marginal residual to reach before bounding the value again, given that the bounds at
/// `residual` were `excess` times too wide.
pub(crate) fn next_target(residual: f64, excess: f64) -> f64 {
    (residual * (TARGET_MARGIN / excess).clamp(MIN_TARGET_FRACTION, MAX_TARGET_FRACTION)).max(f64::EPSILON)
}
