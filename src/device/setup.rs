//! A problem on a device, as every method and the certificate take it.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{Device, Precision};
use crate::error::Result;
use crate::model::{Constraint, Problem};
use crate::ops::pair_list::PairSearch;
use crate::ops::{Accuracy, Prepared, TRUNCATION_SHARE, Uploaded};

/// Kernels in f64 that take over a solve can go to this share of its target, as the certificate may yet lower that.
const F64_HEADROOM: f64 = 1e-3;

/// A problem that is ready to iterate on.
#[derive(Clone)]
pub(crate) struct Setup {
    pub problem: Problem,
    /// The problem as it was given, if `problem` is the same on its stored costs.
    pub on_points: Option<Arc<Problem>>,
    pub device: Device,
    pub accuracy: Accuracy,
    pub prepared: Prepared,
    pub operators: Uploaded,
    /// A point that reaches no mass at a finite cost is *isolated*, and has no weight here.
    pub sides: [Constraint; 2],
    /// What the value has besides the dual of `sides` and the mass term: the penalty for losing the isolated points, or
    /// the price of a partial plan's mass.
    pub constant: f64,
    /// The value's term ε m(α) m(β), which the entropy against the counting measure does not have.
    pub mass_term: f64,
}

impl Setup {
    /// The same on the CPU in f64, unless it is in f64 already. Its kernels are chosen to reach a residual of `target`.
    pub fn in_f64(&self, target: f64) -> Result<Self> {
        if self.device.precision() == Precision::F64 {
            return Ok(self.clone());
        }
        let device = self.device.in_f64();
        let accuracy = Accuracy { tolerance: F64_HEADROOM * target, ..self.accuracy };
        self.operators.release();
        Ok(Self { operators: device.upload(&self.prepared, accuracy)?, device, ..self.clone() })
    }

    /// Adds a step of the host's to the account of the call's work, with the number of costs that it computed or read.
    pub fn record(&self, what: &'static str, pairs: usize) {
        self.device.meter().record_costs(&self.problem.geometry, what, pairs);
    }

    pub fn truncation_tolerance(&self, tolerance: f64) -> f64 {
        truncation_tolerance(&self.operators, tolerance)
    }

    /// The search for the pairs that count at `epsilon`, on the way to a residual of `target`.
    pub fn pair_search(&self, epsilon: f64, target: f64) -> PairSearch<'_> {
        PairSearch::new(&self.problem, self.device.meter(), epsilon, TRUNCATION_SHARE * target.min(1.0))
    }

    /// `Break` once the device's interrupt is set.
    pub fn interruption(&self) -> ControlFlow<()> {
        if self.device.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// The share of a row's mass that a pass may leave out, on the way to a residual of `tolerance`.
pub(crate) fn truncation_tolerance(operators: &Uploaded, tolerance: f64) -> f64 {
    if operators.strategy.truncates() { TRUNCATION_SHARE * tolerance.min(1.0) } else { 0.0 }
}
