//! Takes a problem to a device, and refuses one that has no feasible plan.

use std::ops::ControlFlow;
use std::sync::Arc;

use crate::device::{Device, Precision};
use crate::error::{Error, Result};
use crate::model::{Constraint, Geometry, MASS_ROUNDING, Problem, Side};
use crate::ops::{Accuracy, Operators, Pass, PassForecast};
use crate::plan::{Coupling, Iterate};

/// The share of the tolerance that is spent on skipped pairs.
pub(super) const TRUNCATION_SHARE: f64 = 0.02;
/// Kernels in f64 that take over a solve can go to this share of its target, as the certificate may yet lower that.
const F64_HEADROOM: f64 = 1e-3;

/// A problem that is ready to iterate on.
#[derive(Clone)]
pub(crate) struct Setup {
    pub problem: Problem,
    pub device: Device,
    pub accuracy: Accuracy,
    pub operators: Arc<dyn Operators>,
    /// A point that reaches no mass at a finite cost is *stranded*, and has no weight here.
    pub sides: [Constraint; 2],
    /// The penalty for losing all the mass of the stranded points.
    pub stranded_penalty: f64,
    /// The value's term ε m(α) m(β).
    pub mass_term: f64,
}

impl Setup {
    pub fn new(device: &Device, problem: &Problem, accuracy: Accuracy) -> Result<Self> {
        let (epsilon, problem) = (accuracy.epsilon, problem.with_unpayable_bans_infinite(accuracy.epsilon));
        let mut sides = Side::BOTH
            .map(|side| Constraint::new(problem.weights[side].to_vec(), problem.penalties[side].clone()));
        reconcile_masses(&mut sides)?;
        let (mass_term, mut stranded_penalty) = (epsilon * sides[0].mass() * sides[1].mass(), 0.0);
        let operators = device.upload_problem(&problem, accuracy)?;
        if problem.geometry.has_infinite_costs() {
            for side in Side::BOTH {
                let bias = sides[side.other()].bias(&vec![0.0; sides[side.other()].len()], epsilon);
                // Only whether it is infinite matters, so half the mass may be skipped.
                let softmin = operators
                    .softmin(Pass { truncation_tolerance: 0.5, ..Pass::exact(side, epsilon, &bias) })?;
                stranded_penalty += drop_stranded(side, &mut sides[side], &softmin)?;
            }
            reconcile_masses(&mut sides)?;
        }
        Ok(Self { problem, device: device.clone(), accuracy, operators, sides, stranded_penalty, mass_term })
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

    pub fn truncation_tolerance(&self, tolerance: f64) -> f64 {
        truncation_tolerance(&*self.operators, tolerance)
    }

    /// `Break` once the device's interrupt is set.
    pub fn interruption(&self) -> ControlFlow<()> {
        if self.device.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    pub fn coupling<'a>(&'a self, iterate: &'a Iterate, marginals: &'a [Vec<f64>; 2]) -> Coupling<'a> {
        let points = match &self.problem.geometry {
            Geometry::Clouds { points, .. } => points.each_ref().map(Some),
            Geometry::Dense(_) => [None; 2],
        };
        Coupling { operators: &*self.operators, sides: &self.sides, iterate, marginals, points }
    }
}

/// The share of a row's mass that a pass may leave out, on the way to a residual of `tolerance`.
pub(super) fn truncation_tolerance(operators: &dyn Operators, tolerance: f64) -> f64 {
    if operators.truncates() { TRUNCATION_SHARE * tolerance.min(1.0) } else { 0.0 }
}

/// Takes the weight off points whose softmin is infinite, and returns the penalty for losing it.
fn drop_stranded(side: Side, constraint: &mut Constraint, softmin: &[f64]) -> Result<f64> {
    let mut penalty_paid = 0.0;
    for i in (0..constraint.len()).filter(|&i| softmin[i] == f64::INFINITY) {
        if constraint.weights[i] > 0.0 {
            penalty_paid += constraint.weights[i] * constraint.penalty.at(i).phi(0.0);
        }
        if penalty_paid == f64::INFINITY {
            return Err(Error::Infeasible(format!(
                "row {i} of {} reaches no mass at a finite cost, and its penalty forbids losing all of its own; \
                 use one that allows it, such as kl:RHO or tv:RHO",
                side.pick("a", "b")
            )));
        }
        (constraint.weights[i], constraint.log_weights[i]) = (0.0, f64::NEG_INFINITY);
    }
    Ok(penalty_paid)
}

/// Checks that some total mass suits both sides, scaling b's weights if it takes only a rounding.
pub(crate) fn reconcile_masses(sides: &mut [Constraint; 2]) -> Result<()> {
    let masses = sides.each_ref().map(Constraint::mass);
    let [(low_a, high_a), (low_b, high_b)] = Side::BOTH.map(|side| {
        let (low, high) = sides[side].penalty.at(0).ratio_bounds();
        (low * masses[side], high * masses[side])
    });
    let scale = if low_a > high_b {
        low_a / high_b
    } else if low_b > high_a {
        high_a / low_b
    } else {
        return Ok(());
    };
    if (scale - 1.0).abs() <= MASS_ROUNDING {
        let b = &sides[Side::B];
        sides[Side::B] = Constraint::new(b.weights.iter().map(|w| w * scale).collect(), b.penalty.clone());
        return Ok(());
    }
    // Ten digits hide the rounding of the sums.
    let tidy = |mass: f64| format!("{mass:.9e}").parse().unwrap_or(mass);
    let [mass_a, mass_b] = masses.map(tidy);
    let (conflict, remedy) = if low_a == high_a && low_b == high_b {
        ("balanced transport needs them equal".into(), "normalise the weights")
    } else {
        let [low_a, high_a, low_b, high_b] = [low_a, high_a, low_b, high_b].map(tidy);
        (
            format!("the plan's must be both in [{low_a}, {high_a}] and in [{low_b}, {high_b}]"),
            "widen the range, rescale the weights",
        )
    };
    Err(Error::Infeasible(format!(
        "a has mass {mass_a} and b has mass {mass_b}, but {conflict}; {remedy}, or use an unbalanced penalty such as kl:RHO"
    )))
}
