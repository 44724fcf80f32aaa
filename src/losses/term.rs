//! One of the three terms of a loss: between a and b, or between a measure and itself.

use crate::device::Device;
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::ops::{LOOSEST_TOLERANCE, PassForecast};
use crate::plan::Status;
use crate::sinkhorn::{Gradient, RunResult, Setup, Sinkhorn, Solution, gradient};

#[derive(Clone)]
pub(super) struct Term {
    pub value: f64,
    /// The partial gradients in the first and the second argument. The other is held fixed, even in a self term.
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
        setup.operators.forecast(PassForecast::Done);
        term
    }

    /// Takes half of `side`'s self term away. Its two arguments move together, so its gradient in one counts whole.
    pub fn subtract_self_term(&mut self, side: Side, term: &Term) {
        self.value -= term.value / 2.0;
        if let Some(own) = &term.gradients[Side::A] {
            self.gradients[side] = self.gradients[side].take().map(|gradient| gradient.add(-1.0, own));
        }
        self.iterations += term.iterations;
        self.residual = self.residual.max(term.residual);
        self.status = self.status.and(term.status);
    }

    /// Puts back the ε m(α) m(β) that [`transport`](Self::transport) leaves out.
    pub fn add_mass_term(&mut self, solution: &Solution) {
        self.value = solution.value();
        for side in Side::BOTH {
            let slope = solution.epsilon() * solution.problem().weights[side.other()].iter().sum::<f64>();
            self.gradients[side]
                .iter_mut()
                .flat_map(|gradient| &mut gradient.weights)
                .for_each(|weight| *weight += slope);
        }
    }

    fn of(setup: &Setup, end: &RunResult, wanted: &[Side]) -> Result<Self> {
        let RunResult { iterate, status, iterations, residual } = end;
        let truncation_tolerance =
            setup.truncation_tolerance(setup.accuracy.tolerance.min(LOOSEST_TOLERANCE));
        let gradients = Side::try_both(|side| {
            wanted.contains(&side).then(|| gradient(setup, iterate, side, truncation_tolerance)).transpose()
        })?;
        let mass = iterate.marginal(&setup.sides, Side::A).iter().sum();
        let value = iterate.dual(&setup.sides, mass) + setup.stranded_penalty;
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
