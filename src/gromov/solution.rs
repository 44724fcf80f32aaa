//! The result of a Gromov-Wasserstein solve.

use std::fmt;
use std::sync::Arc;

use super::alternation::Tally;
use super::objective::Weighed;
use super::search::Outcome;
use super::{GromovProblem, Space};
use crate::backend::Operators;
use crate::error::{Error, Result};
use crate::model::{Constraint, Side};
use crate::sinkhorn::{Coupling, Iterate, Plan, Status};

/// The plan of a run's last step.
#[derive(Clone)]
pub(super) struct Found {
    pub operators: Arc<dyn Operators>,
    pub sides: [Constraint; 2],
    pub iterate: Iterate,
    pub marginals: [Vec<f64>; 2],
    /// These two are at mass 1.
    pub distortion: f64,
    pub feature_cost: f64,
    pub weighed: Weighed,
}

impl Found {
    /// Multiplies the potentials' plan by e^`log_factor`.
    pub fn scale_potentials(&mut self, log_factor: f64) {
        let Iterate { epsilon, potentials, softmins } = &mut self.iterate;
        let shift = *epsilon * log_factor / 2.0;
        potentials.iter_mut().flatten().for_each(|potential| *potential += shift);
        softmins.iter_mut().flatten().for_each(|softmin| *softmin -= shift);
    }

    pub fn plan<'a>(&'a self, problem: &'a GromovProblem) -> Plan<'a> {
        let Self { operators, sides, iterate, marginals, .. } = self;
        Coupling {
            operators: &**operators,
            sides,
            iterate,
            marginals,
            points: problem.spaces.each_ref().map(Space::points),
        }
        .plan()
    }
}

/// A stationary plan of a [`GromovProblem`]. It keeps the last local cost on its device, until it is dropped.
#[derive(Clone)]
pub struct GromovSolution {
    pub(super) problem: GromovProblem,
    found: Found,
    status: Status,
    residual: f64,
    iterations: usize,
    inner_iterations: usize,
}

impl GromovSolution {
    pub(super) fn new(
        problem: &GromovProblem,
        Outcome { mut found, status, residual }: Outcome,
        tally: &Tally,
    ) -> Result<Self> {
        let Weighed { log_mass, value, .. } = found.weighed;
        if status == Status::Converged && !value.is_finite() {
            return Err(Error::TooLarge(
                "the plan's mass or value overflows f64; rescale the distances or the weights".into(),
            ));
        }
        found.scale_potentials(log_mass);
        found.marginals.iter_mut().flatten().for_each(|share| *share *= log_mass.exp());
        let Tally { iterations, inner_iterations, .. } = *tally;
        Ok(Self { problem: problem.clone(), found, status, residual, iterations, inner_iterations })
    }

    /// How the solve ended. `IterationLimit` is of the outer iterations.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The number of outer iterations, over all the starts.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The number of Sinkhorn iterations in them.
    pub fn inner_iterations(&self) -> usize {
        self.inner_iterations
    }

    /// The residual of the last step. See [`Gromov`](crate::Gromov).
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// The ε of the problem, given or default.
    pub fn epsilon(&self) -> f64 {
        self.found.iterate.epsilon
    }

    /// The whole objective.
    pub fn value(&self) -> f64 {
        self.found.weighed.value
    }

    /// `Σ |d(x_i, x_k) − d(y_j, y_l)|^p π_ij π_kl`.
    pub fn distortion(&self) -> f64 {
        self.mass().powi(2) * self.found.distortion.max(0.0)
    }

    /// `⟨F, π⟩`, which is 0 unless the problem is fused.
    pub fn feature_cost(&self) -> f64 {
        self.mass() * self.found.feature_cost
    }

    /// The plan's total mass.
    pub fn mass(&self) -> f64 {
        self.found.weighed.log_mass.exp()
    }

    /// `f` of the last Sinkhorn solve, whose cost is the local cost per unit of mass, up to a constant.
    pub fn potential_a(&self) -> &[f64] {
        &self.found.iterate.potentials[Side::A]
    }

    /// `g` of that solve.
    pub fn potential_b(&self) -> &[f64] {
        &self.found.iterate.potentials[Side::B]
    }

    /// The mass that each point of a sends: the plan's row sums.
    pub fn marginal_a(&self) -> &[f64] {
        &self.found.marginals[Side::A]
    }

    /// The mass that each point of b receives: the plan's column sums.
    pub fn marginal_b(&self) -> &[f64] {
        &self.found.marginals[Side::B]
    }

    /// The plan, as an operator.
    pub fn plan(&self) -> Plan<'_> {
        self.found.plan(&self.problem)
    }
}

impl fmt::Debug for GromovSolution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GromovSolution")
            .field("status", &self.status)
            .field("value", &self.value())
            .field("distortion", &self.distortion())
            .field("mass", &self.mass())
            .field("iterations", &self.iterations)
            .field("inner_iterations", &self.inner_iterations)
            .field("residual", &self.residual)
            .finish_non_exhaustive()
    }
}
