//! One of the three terms of a loss: between a and b, or between a measure and itself.

use crate::backend::{Device, Outlook};
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::sinkhorn::{End, Gradient, Setup, Sinkhorn, Solution, Status, gradient};

/// Gradients skip no more of a row than this, however loose the tolerance.
const GRADIENT_TOLERANCE: f64 = 1e-3;

#[derive(Clone)]
pub(super) struct Term {
    pub value: f64,
    /// Of the value in one argument, the other held fixed even if it is the same measure.
    pub gradients: [Option<Gradient>; 2],
    pub status: Status,
    pub iterations: usize,
    pub residual: f64,
    /// The potential of the second argument, to start the next solve from.
    pub potential: Vec<f64>,
}

impl Term {
    /// A term that took no iterations.
    pub fn exact(value: f64, gradients: [Option<Gradient>; 2]) -> Self {
        Self {
            value,
            gradients,
            status: Status::Converged,
            iterations: 0,
            residual: 0.0,
            potential: Vec::new(),
        }
    }

    /// OT_ε less ε m(α) m(β). That part cancels in a divergence, and with large masses it would swamp the rest.
    pub fn transport(
        solver: &Sinkhorn,
        device: &Device,
        problem: &Problem,
        wanted: &[Side],
    ) -> Result<(Self, Solution)> {
        let (setup, end) = solver.iterate(device, problem, problem.is_symmetric())?;
        Ok((Self::of(&setup, &end, wanted)?, Solution::new(setup, end)?))
    }

    /// The same between a measure and itself.
    pub fn self_transport(
        solver: &Sinkhorn,
        device: &Device,
        problem: &Problem,
        wanted: &[Side],
    ) -> Result<Self> {
        let (setup, end) = solver.iterate(device, problem, true)?;
        let term = Self::of(&setup, &end, wanted);
        setup.operators.expect(Outlook::Done);
        term
    }

    fn of(setup: &Setup, end: &End, wanted: &[Side]) -> Result<Self> {
        let End { iterate, status, iterations, residual } = end;
        let slack = setup.slack(setup.demands.tolerance.min(GRADIENT_TOLERANCE));
        let gradients = Side::try_both(|side| {
            wanted.contains(&side).then(|| gradient(setup, iterate, side, slack)).transpose()
        })?;
        let mass = iterate.marginal(&setup.sides, Side::A).iter().sum();
        let value = iterate.dual(&setup.sides, mass) + setup.stranded_price;
        Ok(Self {
            value,
            gradients,
            status: *status,
            iterations: *iterations,
            residual: *residual,
            potential: iterate.potentials[Side::B].clone(),
        })
    }
}
