//! The stopping test of a Sinkhorn run that certifies its result. It decides when to measure the kernels'
//! rounding error (the *audit*) and to bound the value (the *certificate*), and whether the run has converged
//! or stalled.

use crate::certificate::{Audited, next_target};
use crate::certificate::{Certificate, Effort};
use crate::device::setup::Setup;
use crate::error::Result;
use crate::plan::{Iterate, MarginalError};
use crate::solve::plateau::{Plateau, PlateauDetector};

/// If the residual falls by under 0.1% in 30 iterations, the stopping test measures the kernels' rounding
/// error in f64, because that is the likely cause.
const FLAT: Plateau = Plateau { min_improvement: 0.001, patience: 30 };
/// In a solve that cannot switch to a higher precision, if the residual fails to halve in 500 iterations, the
/// stopping test measures the kernels' rounding error, to find out whether the tolerance is unreachable.
const SLOW: Plateau = Plateau { min_improvement: 0.5, patience: 500 };
/// In an f32 solve that may switch to f64, the stopping test measures the kernels' rounding error once the
/// residual fails to halve in only 40 iterations, because giving up on f32 costs little.
const SLOW_BEFORE_F64: Plateau = Plateau { min_improvement: 0.5, patience: 40 };
/// A residual that has plateaued within this factor of the kernels' measured rounding error is considered
/// stalled by rounding.
const NEAR_ROUNDING: f64 = 4.0;

/// The stopping test's verdict on one iterate.
pub(super) enum Decision {
    Continue,
    /// The residual meets its target but the bounds on the value are too far apart. Continue to this lower
    /// target residual.
    Tighten(f64),
    /// The residual, with the kernels' rounding error added, and the bounds on the value both meet the
    /// tolerance.
    Converged {
        residual: f64,
        certificate: Certificate,
    },
    /// Rounding or overflow keeps the residual or the bounds from meeting the tolerance in this precision.
    Stalled,
}

/// The stopping test of a run that must measure its rounding error and certify its value before it converges.
pub(super) struct Stopping<'a> {
    pub setup: &'a Setup,
    symmetric: bool,
    /// The kernels' rounding error as last measured against f64, in units of the residual. 0 before the first
    /// measurement.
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

    /// Returns the highest residual, before rounding error is added, that could pass the stopping test:
    /// `min(target, tolerance − last measured rounding error)`.
    pub fn passing_residual(&self, target: f64) -> f64 {
        target.min(self.setup.accuracy.tolerance - self.rounding)
    }

    /// Decides whether the run has converged, has stalled or should continue at `iterate`, whose marginal
    /// errors are `errors`. `target` is the residual that the run is aiming for.
    pub fn check(&mut self, iterate: &Iterate, errors: &[MarginalError; 2], target: f64) -> Result<Decision> {
        let (setup, unaudited) = (self.setup, errors[0].residual.max(errors[1].residual));
        let (flat, slow) = (self.flat.reached(unaudited), self.slow.reached(unaudited));
        // Measure the kernels' rounding error only on a plateau, or if the residual is low enough to pass, or
        // if it is down to the level of rounding error.
        let floor = |rounding: f64| (rounding / 2.0).max(4.0 * setup.operators.roundoff());
        if !(flat || slow || unaudited <= floor(self.rounding).max(self.passing_residual(target))) {
            return Ok(Decision::Continue);
        }
        let audited = Audited::new(setup, iterate, errors, setup.truncation_tolerance(target));
        let (rounding, tolerance) = (audited.rounding, setup.accuracy.tolerance);
        self.rounding = rounding;
        let may_switch_to_f64 = setup.device.can_raise_precision();
        let is_limited_by_rounding =
            (flat || slow && may_switch_to_f64) && unaudited <= NEAR_ROUNDING * rounding;
        if flat && unaudited == f64::MAX {
            // The marginals have overflowed f64 and are not recovering.
            return Ok(Decision::Stalled);
        }
        if !audited.meets_residual() {
            let is_out_of_reach = rounding >= tolerance
                && (unaudited <= rounding || slow && (may_switch_to_f64 || rounding >= 2.0 * tolerance));
            return Ok(if is_out_of_reach || is_limited_by_rounding {
                Decision::Stalled
            } else {
                Decision::Continue
            });
        }
        let certificate = audited.certify(Effort::Usual, self.symmetric)?;
        let excess = certificate.excess(tolerance);
        // The bounds on the value count skipped pairs as rounding error, and a lower target residual would
        // skip fewer. So they are out of reach only once the skipped mass is below the true rounding error.
        let is_at_floor = unaudited <= floor(rounding)
            || certificate.is_out_of_reach(tolerance) && setup.truncation_tolerance(target) <= rounding;
        Ok(if excess <= 1.0 {
            Decision::Converged { residual: audited.residual, certificate }
        } else if is_at_floor || is_limited_by_rounding {
            Decision::Stalled
        } else if unaudited <= target {
            Decision::Tighten(next_target(unaudited, excess))
        } else {
            Decision::Continue
        })
    }
}
