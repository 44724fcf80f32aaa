//! Takes a problem to a device, and refuses one that has no feasible plan.

use std::ops::ControlFlow;
use std::sync::Arc;

use crate::device::{Device, Precision};
use crate::error::{Error, Result};
use crate::exact::unmatched_mass;
use crate::model::{Constraint, Problem, Side, reconcile_masses};
use crate::ops::{Accuracy, Operators, Pass, PassForecast, Phase};

/// The share of the tolerance that is spent on skipped pairs.
pub(super) const TRUNCATION_SHARE: f64 = 0.02;
/// Kernels in f64 that take over a solve can go to this share of its target, as the certificate may yet lower that.
const F64_HEADROOM: f64 = 1e-3;

/// A problem that is ready to iterate on.
#[derive(Clone)]
pub(crate) struct Setup {
    pub problem: Problem,
    /// The problem as it was given, if `problem` is the same on [its stored costs](super::wide).
    pub on_points: Option<Arc<Problem>>,
    pub device: Device,
    pub accuracy: Accuracy,
    pub operators: Arc<dyn Operators>,
    /// A point that reaches no mass at a finite cost is *stranded*, and has no weight here.
    pub sides: [Constraint; 2],
    /// What the value has besides the dual of `sides` and the mass term: the penalty for losing the stranded points, or
    /// the price of a partial plan's mass.
    pub constant: f64,
    /// The value's term ε m(α) m(β), which the entropy against the counting measure does not have.
    pub mass_term: f64,
}

impl Setup {
    pub fn new(device: &Device, problem: &Problem, accuracy: Accuracy) -> Result<Self> {
        let _preparing = device.meter().phase(Phase::Prepare);
        let problem = problem.with_mass_as_penalties();
        let banned = problem.with_unpayable_bans_infinite(accuracy.epsilon);
        let has_new_bans = banned.infinite_from != problem.infinite_from;
        match Self::of(device, banned, accuracy) {
            // Some mass has no way round the bans, so it pays them.
            Err(Error::Infeasible(_)) if has_new_bans => Self::of(device, problem, accuracy),
            setup => setup,
        }
    }

    fn of(device: &Device, problem: Problem, accuracy: Accuracy) -> Result<Self> {
        let (epsilon, mut constant) = (accuracy.epsilon, 0.0);
        let mut sides = problem.constraints(epsilon)?;
        let mass_term =
            if problem.counts_entropy { 0.0 } else { epsilon * sides[0].mass() * sides[1].mass() };
        let operators = device.upload_problem(&problem, accuracy)?;
        if problem.geometry.has_infinite_costs() {
            for side in Side::BOTH {
                let bias = sides[side.other()].bias(&vec![0.0; sides[side.other()].len()], epsilon);
                // Only whether it is infinite matters, so half the mass may be skipped.
                let softmin = operators
                    .softmin(Pass { truncation_tolerance: 0.5, ..Pass::exact(side, epsilon, &bias) })?;
                constant += sides[side].drop_stranded(side, &softmin)?;
            }
            reconcile_masses(&mut sides)?;
            unmatched_mass(device, &problem.geometry, &sides, problem.mass)?;
        }
        Ok(Self {
            problem,
            on_points: None,
            device: device.clone(),
            accuracy,
            operators,
            sides,
            constant,
            mass_term,
        })
    }

    /// The same on the CPU in f64, unless it is in f64 already. Its kernels are chosen to reach a residual of `target`.
    pub fn in_f64(&self, target: f64) -> Result<Self> {
        if self.device.precision() == Precision::F64 {
            return Ok(self.clone());
        }
        let device = self.device.in_f64();
        let accuracy = Accuracy { tolerance: F64_HEADROOM * target, ..self.accuracy };
        self.operators.forecast(PassForecast::Done);
        Ok(Self { operators: device.upload_problem(&self.problem, accuracy)?, device, ..self.clone() })
    }

    /// Adds a step of the host's to the account of the call's work, with the number of costs that it computed or read.
    pub fn record(&self, what: &'static str, pairs: usize) {
        self.device.meter().record_costs(&self.problem.geometry, what, pairs);
    }

    pub fn truncation_tolerance(&self, tolerance: f64) -> f64 {
        truncation_tolerance(&*self.operators, tolerance)
    }

    /// `Break` once the device's interrupt is set.
    pub fn interruption(&self) -> ControlFlow<()> {
        if self.device.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// The share of a row's mass that a pass may leave out, on the way to a residual of `tolerance`.
pub(super) fn truncation_tolerance(operators: &dyn Operators, tolerance: f64) -> f64 {
    if operators.truncates() { TRUNCATION_SHARE * tolerance.min(1.0) } else { 0.0 }
}
