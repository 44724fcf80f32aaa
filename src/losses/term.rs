//! The terms of a loss (a against b, a against a, and b against b), and the arithmetic that combines them.

use super::evaluation::Evaluation;
use crate::device::{Device, Precision};
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::ops::{LOOSEST_TOLERANCE, Prepared};
use crate::plan::{Status, Work};
use crate::solve::{FinishedSolve, Gradient, Sinkhorn, Solution, gradient};

/// One term of a loss, or a running total of its terms: a value with its gradients and convergence
/// information.
#[derive(Clone)]
pub(super) struct LossTerm {
    pub value: f64,
    /// The magnitude of the quantities that were summed to give the loss's `value`. The value's error is
    /// relative to this, which matters when the sum cancels.
    pub magnitude: f64,
    /// A lower and an upper bound on the exact value of the loss or its term. A bound that is not known is
    /// infinite.
    pub bounds: (f64, f64),
    /// The floating-point precision in which the term was computed, or the highest among a total's terms.
    pub precision: Precision,
    /// The partial gradients with respect to the first and the second measure, or `None` where not requested.
    /// Each holds the other argument fixed, even in a self term, whose two arguments are the same measure.
    pub gradients: [Option<Gradient>; 2],
    pub status: Status,
    pub iterations: usize,
    pub residual: f64,
    /// The dual potential of the second measure, kept to warm-start the next solve. It is empty if the term
    /// needed no solve.
    pub potential: Vec<f64>,
}

impl LossTerm {
    /// Creates a loss term that was computed directly, such as an MMD's, with no solve: it is converged, with
    /// 0 iterations and no bounds.
    pub fn exact(value: f64, gradients: [Option<Gradient>; 2]) -> Self {
        Self {
            value,
            magnitude: value.abs(),
            bounds: (f64::NEG_INFINITY, f64::INFINITY),
            precision: Precision::F32,
            gradients,
            status: Status::Converged,
            iterations: 0,
            residual: 0.0,
            potential: Vec::new(),
        }
    }

    /// Solves `problem`, and returns the term `OT_ε − ε m(α) m(β)` with its solution, where `m` is the total
    /// mass. The mass product is left out because it cancels in a divergence, and with large masses it would
    /// swamp the rest. Gradients are computed for the sides in `wanted`. `earlier` has a previous solve's
    /// preprocessed points, for reuse.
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
        Ok((Self::of_run(&end, wanted)?, Solution::new(end)?.with_work(Work::so_far(device))))
    }

    /// Solves `problem`, which must have one measure on both sides, and returns the self term
    /// `OT_ε(α, α) − ε m(α)²` of a Sinkhorn divergence, where `m` is the total mass. Gradients are computed
    /// for the sides in `wanted`. `earlier` has a previous solve's preprocessed points, for reuse.
    pub fn self_transport(
        solver: &Sinkhorn,
        device: &Device,
        problem: &Problem,
        wanted: &[Side],
        earlier: Option<&Prepared>,
    ) -> Result<Self> {
        if problem.given_epsilon() == Some(0.0) {
            // At ε = 0 the identity plan is optimal, and costs nothing.
            return Ok(Self { bounds: (0.0, 0.0), ..Self::exact(0.0, [None, None]) });
        }
        let end = solver.iterate(device, problem, true, earlier)?;
        let term = Self::of_run(&end, wanted);
        end.setup.operators.release();
        term
    }

    pub fn into_evaluation(self, device: &Device, solution: Option<Solution>, work: Work) -> Evaluation {
        let LossTerm { value, bounds, precision, gradients, status, iterations, residual, .. } = self;
        let precision = precision.higher(device.precision());
        Evaluation { value, bounds, precision, status, iterations, residual, gradients, solution, work }
    }

    /// Subtracts half of `term`, the loss of `side`'s measure against itself, from this total of a divergence
    /// or an MMD. The measure is both arguments of a self term, so the gradient of that half equals the whole
    /// partial gradient in one argument.
    pub fn subtract_self_term(&mut self, side: Side, term: &LossTerm) {
        self.value -= term.value / 2.0;
        self.magnitude = self.magnitude.max(term.magnitude);
        self.bounds = (self.bounds.0 - term.bounds.1 / 2.0, self.bounds.1 - term.bounds.0 / 2.0);
        self.precision = self.precision.higher(term.precision);
        if let Some(own) = &term.gradients[Side::A] {
            self.gradients[side] = self.gradients[side].take().map(|gradient| gradient.add(-1.0, own));
        }
        self.iterations += term.iterations;
        self.residual = self.residual.max(term.residual);
        self.status = self.status.and(term.status);
    }

    /// Raises a negative Sinkhorn divergence to 0 if it is negative only through numerical error: the solves
    /// converged, and the upper bound is not negative.
    pub fn clamp_to_zero(&mut self) {
        if self.status == Status::Converged && self.bounds.1 >= 0.0 {
            self.value = self.value.max(0.0);
        }
    }

    /// Adds `ε m(α) m(β)`, the product of the total masses that [`transport`](Self::transport) leaves out of
    /// OT_ε, back to the value, the bounds and the gradients in the weights.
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

    /// Creates a loss term from the full value of `solution`, including the product of total masses
    /// `ε m(α) m(β)`, and computes the gradients of the sides in `wanted`.
    pub fn of_solution(solution: &Solution, wanted: &[Side]) -> Result<Self> {
        let gradients =
            Side::try_both(|side| wanted.contains(&side).then(|| solution.gradient(side)).transpose())?;
        Ok(Self::with_gradients(solution, gradients))
    }

    /// Creates a loss term from the full value of `solution`, including the product of total masses
    /// `ε m(α) m(β)`, and from `gradients` that are already computed.
    pub fn with_gradients(solution: &Solution, gradients: [Option<Gradient>; 2]) -> Self {
        let problem = solution.problem();
        let mass_term = problem.mass_term_slope(solution.epsilon(), Side::A)
            * problem.weights[Side::A].iter().sum::<f64>();
        Self {
            value: solution.value(),
            magnitude: (solution.value() - mass_term).abs().max(solution.epsilon() * solution.mass()),
            bounds: solution.value_bounds(),
            precision: solution.precision(),
            gradients,
            status: solution.status(),
            iterations: solution.iterations(),
            residual: solution.residual(),
            potential: solution.potential_b().to_vec(),
        }
    }

    /// Creates the loss term `OT_ε − ε m(α) m(β)`, where `m` is the total mass, from a finished Sinkhorn run,
    /// and computes the gradients of the sides in `wanted`.
    fn of_run(end: &FinishedSolve, wanted: &[Side]) -> Result<Self> {
        let FinishedSolve { setup, iterate, status, iterations, residual, certificate, .. } = end;
        let truncation_tolerance =
            setup.truncation_tolerance(setup.accuracy.tolerance.min(LOOSEST_TOLERANCE));
        let gradients = Side::try_both(|side| {
            wanted.contains(&side).then(|| gradient(setup, iterate, side, truncation_tolerance)).transpose()
        })?;
        let mass = iterate.marginal(&setup.sides, Side::A).iter().sum();
        let value = iterate.dual(&setup.sides, mass) + setup.constant;
        Ok(Self {
            value,
            magnitude: value.abs().max(iterate.epsilon * mass),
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
