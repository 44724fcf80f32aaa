//! Decides when a solve is over.

use crate::certificate::{Audited, next_target};
use crate::certificate::{Certificate, Effort};
use crate::device::setup::Setup;
use crate::error::Result;
use crate::plan::{Iterate, MarginalError};
use crate::solve::plateau::{Plateau, PlateauDetector};

/// A residual that has stopped falling suggests that rounding has taken over.
const FLAT: Plateau = Plateau { min_improvement: 0.001, patience: 30 };
/// When it takes this long to halve, it is worth an audit to learn whether the tolerance is in reach.
const SLOW: Plateau = Plateau { min_improvement: 0.5, patience: 500 };
/// The same where f64 can take over, so that giving up costs little.
const SLOW_BEFORE_F64: Plateau = Plateau { min_improvement: 0.5, patience: 40 };
/// A residual within this many times the kernels' error may be held up by it.
const NEAR_ROUNDING: f64 = 4.0;

/// What the stopping test finds.
pub(super) enum Decision {
    GoOn,
    /// The residual is met but the bounds are too far apart, so this lower residual is the next to reach.
    Tighten(f64),
    Converged {
        residual: f64,
        certificate: Certificate,
    },
    Stalled,
}

/// The stopping test of a solve whose result is audited.
pub(super) struct Stopping<'a> {
    pub setup: &'a Setup,
    symmetric: bool,
    /// The kernels' error at the last audit.
    rounding: f64,
    flat: PlateauDetector,
    slow: PlateauDetector,
}

impl<'a> Stopping<'a> {
    pub fn new(setup: &'a Setup, symmetric: bool) -> Self {
        let slow = if setup.device.can_raise_precision() { SLOW_BEFORE_F64 } else { SLOW };
        Self {
            setup,
            symmetric,
            rounding: 0.0,
            flat: PlateauDetector::new(FLAT),
            slow: PlateauDetector::new(slow),
        }
    }

    /// The unaudited residual from which the next audit could end the solve, on the way to `target`.
    pub fn passing_residual(&self, target: f64) -> f64 {
        target.min(self.setup.accuracy.tolerance - self.rounding)
    }

    /// `target` is the residual that the run is iterating to.
    pub fn check(&mut self, iterate: &Iterate, errors: &[MarginalError; 2], target: f64) -> Result<Decision> {
        let (setup, unaudited) = (self.setup, errors[0].residual.max(errors[1].residual));
        let (flat, slow) = (self.flat.reached(unaudited), self.slow.reached(unaudited));
        // An audit is due if the residual could pass it, or is down to what rounding alone would leave.
        let floor = |rounding: f64| (rounding / 2.0).max(4.0 * setup.operators.roundoff());
        if !(flat || slow || unaudited <= floor(self.rounding).max(self.passing_residual(target))) {
            return Ok(Decision::GoOn);
        }
        let audited = Audited::new(setup, iterate, errors, setup.truncation_tolerance(target));
        let (rounding, tolerance) = (audited.rounding, setup.accuracy.tolerance);
        self.rounding = rounding;
        let may_hand_over = setup.device.can_raise_precision();
        let is_held_up = (flat || slow && may_hand_over) && unaudited <= NEAR_ROUNDING * rounding;
        if flat && unaudited == f64::MAX {
            // The marginals are past f64's range, and stay there.
            return Ok(Decision::Stalled);
        }
        if !audited.meets_residual() {
            let is_out_of_reach = rounding >= tolerance
                && (unaudited <= rounding || slow && (may_hand_over || rounding >= 2.0 * tolerance));
            return Ok(if is_out_of_reach || is_held_up { Decision::Stalled } else { Decision::GoOn });
        }
        let certificate = audited.certify(Effort::Usual, self.symmetric)?;
        let excess = certificate.excess(tolerance);
        // Skipped pairs count as rounding, and a lower target skips fewer.
        let is_at_floor = unaudited <= floor(rounding)
            || certificate.is_out_of_reach(tolerance) && setup.truncation_tolerance(target) <= rounding;
        Ok(if excess <= 1.0 {
            Decision::Converged { residual: audited.residual, certificate }
        } else if is_at_floor || is_held_up {
            Decision::Stalled
        } else if unaudited <= target {
            Decision::Tighten(next_target(unaudited, excess))
        } else {
            Decision::GoOn
        })
    }
}
