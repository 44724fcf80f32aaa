//! One of the three terms of a loss: between a and b, or between a measure and itself.

use super::evaluation::Evaluation;
use crate::device::{Device, Precision};
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::ops::{LOOSEST_TOLERANCE, Prepared};
use crate::plan::{Status, Work};
use crate::solve::{Finished, Gradient, Sinkhorn, Solution, gradient};

#[derive(Clone)]
pub(super) struct LossTerm {
    pub value: f64,
    /// The magnitude of what was summed to give the value, which its error is relative to.
    pub size: f64,
    /// Infinite where there is none.
    pub bounds: (f64, f64),
    /// That of its iterations, if it had any.
    pub precision: Precision,
    /// The partial gradients in the first and the second argument. The other is held fixed, even in a self term.
    pub gradients: [Option<Gradient>; 2],
    pub status: Status,
    pub iterations: usize,
    pub residual: f64,
    /// The potential of the second argument, to start the next solve from.
    pub potential: Vec<f64>,
}

impl LossTerm {
    /// A term that took no iterations.
    pub fn exact(value: f64, gradients: [Option<Gradient>; 2]) -> Self {
        Self {
            value,
            size: value.abs(),
            bounds: (f64::NEG_INFINITY, f64::INFINITY),
            precision: Precision::F32,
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
        earlier: Option<&Prepared>,
    ) -> Result<(Self, Solution)> {
        if problem.given_epsilon() == Some(0.0) {
            let solution = solver.solve(device, problem)?;
            return Ok((Self::of_solution(&solution, wanted)?, solution));
        }
        let end = solver.iterate(device, problem, problem.is_symmetric(), earlier)?;
        Ok((Self::of(&end, wanted)?, Solution::new(end)?.with_work(Work::so_far(device))))
    }

    /// The same between a measure and itself.
    pub fn self_transport(
        solver: &Sinkhorn,
        device: &Device,
        problem: &Problem,
        wanted: &[Side],
        earlier: Option<&Prepared>,
    ) -> Result<Self> {
        if problem.given_epsilon() == Some(0.0) {
            // Each point stays where it is, at no cost.
            return Ok(Self { bounds: (0.0, 0.0), ..Self::exact(0.0, [None, None]) });
        }
        let end = solver.iterate(device, problem, true, earlier)?;
        let term = Self::of(&end, wanted);
        end.setup.operators.release();
        term
    }

    pub fn into_evaluation(self, device: &Device, solution: Option<Solution>, work: Work) -> Evaluation {
        let LossTerm { value, bounds, precision, gradients, status, iterations, residual, .. } = self;
        let precision = precision.higher(device.precision());
        Evaluation { value, bounds, precision, status, iterations, residual, gradients, solution, work }
    }

    /// Takes half of `side`'s self term away. Its two arguments move together, so its gradient in one counts whole.
    pub fn subtract_self_term(&mut self, side: Side, term: &LossTerm) {
        self.value -= term.value / 2.0;
        self.size = self.size.max(term.size);
        self.bounds = (self.bounds.0 - term.bounds.1 / 2.0, self.bounds.1 - term.bounds.0 / 2.0);
        self.precision = self.precision.higher(term.precision);
        if let Some(own) = &term.gradients[Side::A] {
            self.gradients[side] = self.gradients[side].take().map(|gradient| gradient.add(-1.0, own));
        }
        self.iterations += term.iterations;
        self.residual = self.residual.max(term.residual);
        self.status = self.status.and(term.status);
    }

    /// A divergence that only its error makes negative is 0.
    pub fn clamp_to_zero(&mut self) {
        if self.status == Status::Converged && self.bounds.1 >= 0.0 {
            self.value = self.value.max(0.0);
        }
    }

    /// Puts back the ε m(α) m(β) that [`transport`](Self::transport) leaves out.
    pub fn add_mass_term(&mut self, solution: &Solution) {
        (self.value, self.bounds) = (solution.value(), solution.value_bounds());
        for side in Side::BOTH {
            let slope = solution.problem().mass_term_slope(solution.epsilon(), side);
            self.gradients[side]
                .iter_mut()
                .flat_map(|gradient| &mut gradient.weights)
                .for_each(|weight| *weight += slope);
        }
    }

    /// The whole value, with its term ε m(α) m(β).
    pub fn of_solution(solution: &Solution, wanted: &[Side]) -> Result<Self> {
        let gradients =
            Side::try_both(|side| wanted.contains(&side).then(|| solution.gradient(side)).transpose())?;
        Ok(Self::with_gradients(solution, gradients))
    }

    /// A solution's whole value, with gradients that are already known.
    pub fn with_gradients(solution: &Solution, gradients: [Option<Gradient>; 2]) -> Self {
        let problem = solution.problem();
        let mass_term = problem.mass_term_slope(solution.epsilon(), Side::A)
            * problem.weights[Side::A].iter().sum::<f64>();
        Self {
            value: solution.value(),
            size: (solution.value() - mass_term).abs().max(solution.epsilon() * solution.mass()),
            bounds: solution.value_bounds(),
            precision: solution.precision(),
            gradients,
            status: solution.status(),
            iterations: solution.iterations(),
            residual: solution.residual(),
            potential: solution.potential_b().to_vec(),
        }
    }

    fn of(end: &Finished, wanted: &[Side]) -> Result<Self> {
        let Finished { setup, iterate, status, iterations, residual, certificate, .. } = end;
        let truncation_tolerance =
            setup.truncation_tolerance(setup.accuracy.tolerance.min(LOOSEST_TOLERANCE));
        let gradients = Side::try_both(|side| {
            wanted.contains(&side).then(|| gradient(setup, iterate, side, truncation_tolerance)).transpose()
        })?;
        let mass = iterate.marginal(&setup.sides, Side::A).iter().sum();
        let value = iterate.dual(&setup.sides, mass) + setup.constant;
        Ok(Self {
            value,
            size: value.abs().max(iterate.epsilon * mass),
            bounds: certificate.bounds(value, setup.constant),
            precision: setup.device.precision(),
            gradients,
            status: *status,
            iterations: *iterations,
            residual: *residual,
            potential: iterate.potentials[Side::B].clone(),
        })
    }
}
