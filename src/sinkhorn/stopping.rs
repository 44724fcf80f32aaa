//! Decides when a solve is over.

use super::Status;
use super::audit::kernel_error;
use super::iterate::{Gap, Iterate};
use super::setup::Setup;
use crate::model::{Geometry, Side, Spread};

/// This many looks with no new lowest residual suggest that rounding has taken over.
const PATIENCE: usize = 30;
/// If the residual takes this many looks to halve, it is worth asking whether the tolerance is in reach.
const LONG_PATIENCE: usize = 500;

/// Counts looks at the residual since it last fell by a factor.
pub(super) struct Plateau {
    factor: f64,
    mark: f64,
    looks: usize,
    patience: usize,
}

impl Plateau {
    pub fn new(factor: f64, patience: usize) -> Self {
        Self { factor, mark: f64::INFINITY, looks: 0, patience }
    }

    /// Whether patience has run out. It doubles each time, so that audits stay rare.
    pub fn reached(&mut self, residual: f64) -> bool {
        self.looks += 1;
        if residual < self.factor * self.mark {
            (self.mark, self.looks) = (residual, 0);
        }
        let reached = self.looks >= self.patience;
        if reached {
            self.patience *= 2;
        }
        reached
    }
}

pub(super) struct Stopping {
    tolerance: f64,
    /// The kernels' error at the last audit.
    noise: f64,
    flat: Plateau,
    slow: Plateau,
}

/// The kernels' error, and the residual with that error added.
pub(super) fn audited(setup: &Setup, iterate: &Iterate, gaps: &[Gap; 2]) -> (f64, f64) {
    let spread = match &setup.problem.geometry {
        Geometry::Clouds { points, .. } => Some(Spread::new(points, setup.problem.weights())),
        Geometry::Dense(_) => None,
    };
    let errors =
        Side::BOTH.map(|side| kernel_error(setup, iterate, spread.as_ref(), side, gaps[side].log_target));
    let [a, b] = Side::BOTH.map(|side| gaps[side].residual + errors[side]);
    (errors[0].max(errors[1]), a.max(b).min(f64::MAX))
}

impl Stopping {
    pub fn new(tolerance: f64) -> Self {
        Self {
            tolerance,
            noise: 0.0,
            flat: Plateau::new(0.999, PATIENCE),
            slow: Plateau::new(0.5, LONG_PATIENCE),
        }
    }

    /// The status and the audited residual, if the solve should end at this iterate.
    pub fn judge(&mut self, setup: &Setup, iterate: &Iterate, gaps: &[Gap; 2]) -> Option<(Status, f64)> {
        let seen = gaps[0].residual.max(gaps[1].residual);
        let (flat, slow) = (self.flat.reached(seen), self.slow.reached(seen));
        let floor = (self.noise / 2.0).max(4.0 * setup.operators.roundoff());
        if !(flat || slow || seen <= floor.max(self.tolerance - self.noise)) {
            return None;
        }
        let (noise, residual) = audited(setup, iterate, gaps);
        self.noise = noise;
        if residual <= self.tolerance {
            return Some((Status::Converged, residual));
        }
        let out_of_reach =
            noise >= self.tolerance && (seen <= noise || slow && noise >= 2.0 * self.tolerance);
        (out_of_reach || flat && seen <= 4.0 * noise).then_some((Status::Stalled, residual))
    }
}
