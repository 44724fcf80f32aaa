//! [`Setup`]: a problem together with its uploaded geometry, which is the input to the entropic solvers and
//! to their certificate.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{Device, Precision};
use crate::error::Result;
use crate::model::{Constraint, Problem};
use crate::ops::pair_list::PairSearch;
use crate::ops::{Accuracy, Prepared, TRUNCATION_SHARE, Uploaded};

/// When a solve switches to f64, its new kernels are built for this fraction of the current target residual,
/// because a failed certificate may lower the target later.
const F64_HEADROOM: f64 = 1e-3;

/// A validated problem whose geometry has been uploaded to a device, ready to iterate on.
#[derive(Clone)]
pub(crate) struct Setup {
    pub problem: Problem,
    /// The original problem on point clouds, if the solve replaced them by their precomputed cost matrix, as
    /// the CPU may in high dimension. Gradients need its coordinates. Otherwise `None`.
    pub on_points: Option<Arc<Problem>>,
    pub device: Device,
    pub accuracy: Accuracy,
    /// The geometry's host-side preprocessing: its centre, radii and spatial order.
    pub prepared: Prepared,
    /// The uploaded geometry's operators, which run the softmin and the other passes on the device.
    pub operators: Uploaded,
    /// The weights and marginal penalty of a and of b. An *isolated* point, which has no partner with mass at
    /// a finite cost, has its weight set to 0 here.
    pub sides: [Constraint; 2],
    /// The constant in `value = dual objective + mass_term + constant`. It is the penalty for losing the mass
    /// of points that have no partner at a finite cost, plus, in partial transport, the Lagrange multiplier
    /// times the prescribed mass.
    pub constant: f64,
    /// The term `ε m(α) m(β)` of the objective, where `m` is total mass. It comes from `KL(π | α ⊗ β)`, and
    /// is 0 if the entropy is taken against the counting measure.
    pub mass_term: f64,
}

impl Setup {
    /// Returns this setup uploaded again to the CPU in f64, with kernels accurate enough for the residual
    /// `target`, and frees the kernel cached in f32. A setup that is already in f64 is cloned.
    pub fn in_f64(&self, target: f64) -> Result<Self> {
        if self.device.precision() == Precision::F64 {
            return Ok(self.clone());
        }
        let device = self.device.in_f64();
        let accuracy = Accuracy { tolerance: F64_HEADROOM * target, ..self.accuracy };
        self.operators.release();
        Ok(Self { operators: device.upload(&self.prepared, accuracy)?, device, ..self.clone() })
    }

    /// Records a step of CPU work in the call's work report. `what` describes the step to the user, and
    /// `pairs` is the number of costs that it computed or read.
    pub fn record(&self, what: &'static str, pairs: usize) {
        self.device.meter().record_costs(&self.problem.geometry, what, pairs);
    }

    /// Returns the fraction of each row's mass that a pass may skip, in a solve to the residual `tolerance`.
    /// It is 0 if this setup's passes never skip pairs.
    pub fn truncation_tolerance(&self, tolerance: f64) -> f64 {
        truncation_tolerance(&self.operators, tolerance)
    }

    /// Returns a search that lists the pairs with non-negligible mass in the plan at `epsilon`. The mass that
    /// it may omit is a small fraction of the residual `target`.
    pub fn pair_search(&self, epsilon: f64, target: f64) -> PairSearch<'_> {
        PairSearch::new(&self.problem, self.device.meter(), epsilon, TRUNCATION_SHARE * target.min(1.0))
    }

    /// Returns `Break` if the solve has been cancelled through its device, and otherwise `Continue`.
    pub fn interruption(&self) -> ControlFlow<()> {
        if self.device.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// Returns the fraction of each row's mass that a pass may skip, in a solve to the residual `tolerance`. It
/// is 0 if the strategy of `operators` never skips pairs.
pub(crate) fn truncation_tolerance(operators: &Uploaded, tolerance: f64) -> f64 {
    if operators.strategy.truncates() { TRUNCATION_SHARE * tolerance.min(1.0) } else { 0.0 }
}
