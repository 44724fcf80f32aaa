//! Decides when a solve is over.

use super::audit::kernel_error;
use super::setup::Setup;
use crate::model::{Geometry, Side, Spread};
use crate::plan::{Iterate, MarginalError, Status};

/// A residual that has stopped falling suggests that rounding has taken over.
const FLAT: Plateau = Plateau { min_improvement: 0.001, patience: 30 };
/// When it takes this long to halve, it is worth an audit to learn whether the tolerance is in reach.
const SLOW: Plateau = Plateau { min_improvement: 0.5, patience: 500 };

/// A stretch of `patience` iterations in which the residual does not fall by the share `min_improvement`.
#[derive(Clone, Copy)]
pub(super) struct Plateau {
    pub min_improvement: f64,
    pub patience: usize,
}

/// Watches the residuals for a [`Plateau`].
pub(super) struct PlateauDetector {
    plateau: Plateau,
    /// The residual at the last improvement, and the iterations since.
    last_improved: f64,
    waited: usize,
}

impl PlateauDetector {
    pub fn new(plateau: Plateau) -> Self {
        Self { plateau, last_improved: f64::INFINITY, waited: 0 }
    }

    /// Counts an iteration, and says whether the patience has run out.
    pub fn observe(&mut self, residual: f64) -> bool {
        self.waited += 1;
        if residual < (1.0 - self.plateau.min_improvement) * self.last_improved {
            (self.last_improved, self.waited) = (residual, 0);
        }
        self.waited >= self.plateau.patience
    }

    /// The same, and the patience then doubles, so that audits stay rare.
    pub fn reached(&mut self, residual: f64) -> bool {
        let reached = self.observe(residual);
        if reached {
            self.plateau.patience *= 2;
        }
        reached
    }
}

/// The stopping test of a solve whose result is audited.
pub(super) struct Stopping {
    tolerance: f64,
    rounding: f64,
    flat: PlateauDetector,
    slow: PlateauDetector,
}

/// The kernels' error, and the residual with that error added.
pub(super) fn audited(setup: &Setup, iterate: &Iterate, marginal_errors: &[MarginalError; 2]) -> (f64, f64) {
    let spread = match &setup.problem.geometry {
        Geometry::Clouds { points, .. } => Some(Spread::new(points, setup.problem.weights())),
        Geometry::Dense(_) => None,
    };
    let kernel_errors = Side::BOTH
        .map(|side| kernel_error(setup, iterate, spread.as_ref(), side, marginal_errors[side].log_target));
    let [a, b] = Side::BOTH.map(|side| marginal_errors[side].residual + kernel_errors[side]);
    (kernel_errors[0].max(kernel_errors[1]), a.max(b).min(f64::MAX))
}

impl Stopping {
    pub fn new(tolerance: f64) -> Self {
        Self { tolerance, rounding: 0.0, flat: PlateauDetector::new(FLAT), slow: PlateauDetector::new(SLOW) }
    }

    /// The kernels' error at the last audit.
    pub fn rounding(&self) -> f64 {
        self.rounding
    }

    /// The status and the audited residual, if the solve should end at this iterate.
    pub fn check(
        &mut self,
        setup: &Setup,
        iterate: &Iterate,
        marginal_errors: &[MarginalError; 2],
    ) -> Option<(Status, f64)> {
        let unaudited = marginal_errors[0].residual.max(marginal_errors[1].residual);
        let (flat, slow) = (self.flat.reached(unaudited), self.slow.reached(unaudited));
        // An audit is due if the residual could pass it, or is down to what rounding alone would leave.
        let floor = (self.rounding / 2.0).max(4.0 * setup.operators.roundoff());
        if !(flat || slow || unaudited <= floor.max(self.tolerance - self.rounding)) {
            return None;
        }
        let (rounding, residual) = audited(setup, iterate, marginal_errors);
        self.rounding = rounding;
        if residual <= self.tolerance {
            return Some((Status::Converged, residual));
        }
        // Stalled: rounding alone exceeds the tolerance, or the residual is flat within a few times the rounding.
        let out_of_reach =
            rounding >= self.tolerance && (unaudited <= rounding || slow && rounding >= 2.0 * self.tolerance);
        (out_of_reach || flat && unaudited <= 4.0 * rounding).then_some((Status::Stalled, residual))
    }
}
