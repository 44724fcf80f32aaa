//! The result of a Gromov-Wasserstein solve.

use std::fmt;

use super::alternation::Counters;
use super::objective::AtBestMass;
use super::problem::GromovProblem;
use super::search::SearchResult;
use super::step::StepPlan;
use crate::device::Precision;
use crate::error::{Error, Result};
use crate::model::Side;
use crate::plan::{Plan, Status};

/// A stationary plan of a [`GromovProblem`]. It keeps the last linearised cost on its device, until it is dropped.
#[derive(Clone)]
pub struct GromovSolution {
    pub(super) problem: GromovProblem,
    last: StepPlan,
    status: Status,
    residual: f64,
    precision: Precision,
    iterations: usize,
    inner_iterations: usize,
}

impl GromovSolution {
    pub(super) fn new(
        problem: &GromovProblem,
        SearchResult { plan: mut last, status, residual, precision }: SearchResult,
        counters: &Counters,
    ) -> Result<Self> {
        let AtBestMass { log_mass, value, .. } = last.at_best_mass;
        if status == Status::Converged && !value.is_finite() {
            return Err(Error::TooLarge(
                "the plan's mass or value overflows f64; rescale the distances or the weights".into(),
            ));
        }
        last.scale_potentials(log_mass);
        last.marginals.iter_mut().flatten().for_each(|share| *share *= log_mass.exp());
        let Counters { iterations, inner_iterations, .. } = *counters;
        Ok(Self { problem: problem.clone(), last, status, residual, precision, iterations, inner_iterations })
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

    /// The precision that the solve ended in.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// The ε of the problem, given or default.
    pub fn epsilon(&self) -> f64 {
        self.last.iterate.epsilon
    }

    /// The whole objective.
    pub fn value(&self) -> f64 {
        self.last.at_best_mass.value
    }

    /// `Σ |d(x_i, x_k) − d(y_j, y_l)|^p π_ij π_kl`.
    pub fn distortion(&self) -> f64 {
        self.mass().powi(2) * self.last.distortion.max(0.0)
    }

    /// `⟨F, π⟩`, which is 0 unless the problem is fused.
    pub fn feature_cost(&self) -> f64 {
        self.mass() * self.last.feature_cost
    }

    /// The plan's total mass.
    pub fn mass(&self) -> f64 {
        self.last.at_best_mass.log_mass.exp()
    }

    /// `f` of the last Sinkhorn solve, whose cost is the linearised cost per unit of mass, up to a constant.
    pub fn potential_a(&self) -> &[f64] {
        &self.last.iterate.potentials[Side::A]
    }

    /// `g` of that solve.
    pub fn potential_b(&self) -> &[f64] {
        &self.last.iterate.potentials[Side::B]
    }

    /// The mass that each point of a sends: the plan's row sums.
    pub fn marginal_a(&self) -> &[f64] {
        &self.last.marginals[Side::A]
    }

    /// The mass that each point of b receives: the plan's column sums.
    pub fn marginal_b(&self) -> &[f64] {
        &self.last.marginals[Side::B]
    }

    /// The plan, as an operator.
    pub fn plan(&self) -> Plan<'_> {
        self.last.plan(&self.problem)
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
