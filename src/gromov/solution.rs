//! The result of a Gromov-Wasserstein solve.

use std::fmt;

use super::objective::mass::AtBestMass;
use super::problem::GromovProblem;
use super::solver::alternation::Counters;
use super::solver::conditional_gradient::Stationary;
use super::solver::search::SearchResult;
use super::solver::step::StepPlan;
use super::space::Space;
use crate::device::Precision;
use crate::error::{Error, Result};
use crate::model::{Geometry, Measure, Side};
use crate::numeric::Matrix;
use crate::plan::{Plan, Status, Work, rho_to_keep_mass};

/// A stationary plan of a [`GromovProblem`]. It keeps the last linearised cost on its device, until it is dropped.
#[derive(Clone)]
pub struct GromovSolution {
    pub(super) problem: GromovProblem,
    pub(super) source: GromovPlanForm,
    value: f64,
    value_error: f64,
    distance_error: f64,
    distortion: f64,
    feature_cost: f64,
    mass: f64,
    status: Status,
    residual: f64,
    precision: Precision,
    iterations: usize,
    inner_iterations: usize,
    pub(super) work: Work,
}

/// What a solution's plan comes from.
#[derive(Clone)]
pub(super) enum GromovPlanForm {
    Entropic(Box<StepPlan>),
    Exact(Box<Stationary>),
}

impl GromovSolution {
    pub(super) fn new(
        problem: &GromovProblem,
        SearchResult { plan: mut last, status, residual, precision, correction }: SearchResult,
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
        let mass = log_mass.exp();
        // A mass that has overflowed must not turn an absent correction into NaN.
        let in_value = |distortion: f64| {
            if distortion == 0.0 { 0.0 } else { problem.trade_off * mass.powi(2) * distortion }
        };
        Ok(Self {
            problem: problem.clone(),
            value: value + in_value(correction.distortion),
            value_error: in_value(correction.error),
            distance_error: correction.distance_error,
            distortion: mass.powi(2) * (last.distortion + correction.distortion).max(0.0),
            feature_cost: mass * last.feature_cost,
            mass,
            source: GromovPlanForm::Entropic(Box::new(last)),
            status,
            residual,
            precision,
            iterations,
            inner_iterations,
            work: Work::default(),
        })
    }

    pub(super) fn exact(problem: &GromovProblem, found: Stationary, counters: &Counters) -> Self {
        let Stationary { value, distortion, feature_cost, status, residual, .. } = found;
        Self {
            problem: problem.clone(),
            value,
            value_error: 0.0,
            distance_error: 0.0,
            distortion,
            feature_cost,
            mass: found.plan.marginals[Side::A].iter().sum(),
            source: GromovPlanForm::Exact(Box::new(found)),
            status,
            residual,
            precision: Precision::F64,
            iterations: counters.iterations,
            inner_iterations: counters.inner_iterations,
            work: Work::default(),
        }
    }

    fn potentials(&self) -> &[Vec<f64>; 2] {
        match &self.source {
            GromovPlanForm::Entropic(last) => &last.iterate.potentials,
            GromovPlanForm::Exact(found) => &found.potentials,
        }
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

    /// What the solve ran and what it cost. Later uses of the plan and its gradients are not in it.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// The ε of the problem, given or default.
    pub fn epsilon(&self) -> f64 {
        match &self.source {
            GromovPlanForm::Entropic(last) => last.iterate.epsilon,
            GromovPlanForm::Exact(_) => 0.0,
        }
    }

    /// The whole objective.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// How far [`value`](Self::value) may be from the objective at this plan: three standard errors of the sample that
    /// measured the distortion. It is 0 where that was summed exactly, as it always is up to 4,096 points a side unless the
    /// solve is cancelled.
    pub fn value_error(&self) -> f64 {
        self.value_error
    }

    /// The error of the distances that the plan is stationary for: its root mean square over their standard deviation, on
    /// the side where that is larger. It is 0 if they are the exact ones.
    pub fn distance_error(&self) -> f64 {
        self.distance_error
    }

    /// `Σ |d(x_i, x_k) − d(y_j, y_l)|^p π_ij π_kl`.
    pub fn distortion(&self) -> f64 {
        self.distortion
    }

    /// `⟨F, π⟩`, which is 0 unless the problem is fused.
    pub fn feature_cost(&self) -> f64 {
        self.feature_cost
    }

    /// The plan's total mass.
    pub fn mass(&self) -> f64 {
        self.mass
    }

    /// If the plan has under 5% of the lighter side's mass because ρ is small beside the distortion, a round ρ at which it
    /// would keep most of it.
    pub fn rho_to_keep_mass(&self) -> Option<f64> {
        let Self { problem, mass, .. } = self;
        let available = problem.spaces.iter().map(Space::mass).fold(f64::INFINITY, f64::min);
        let rho = problem.penalties.iter().filter_map(|penalty| penalty.uniform()?.rho()).fold(0.0, f64::max);
        rho_to_keep_mass(mass / available, self.epsilon(), || (rho, problem.cost_magnitude()))
    }

    /// `f` of the last transport solve, whose cost is the linearised cost per unit of mass, up to a constant.
    pub fn potential_a(&self) -> &[f64] {
        &self.potentials()[Side::A]
    }

    /// `g` of that solve.
    pub fn potential_b(&self) -> &[f64] {
        &self.potentials()[Side::B]
    }

    /// The mass that each point of a sends: the plan's row sums.
    pub fn marginal_a(&self) -> &[f64] {
        self.plan().marginal()
    }

    /// The mass that each point of b receives: the plan's column sums.
    pub fn marginal_b(&self) -> &[f64] {
        self.plan().transpose().marginal()
    }

    /// Two measures and their potentials whose transport plan, under the squared distance at the same ε, is this one. Only
    /// a solve that ended on factors has them.
    #[doc(hidden)]
    pub fn as_transport(&self) -> Option<[(Measure, Vec<f64>); 2]> {
        let GromovPlanForm::Entropic(last) = &self.source else { return None };
        let (Geometry::Clouds { points, .. }, offsets) = last.clouds.as_ref()? else { return None };
        let of = |side: Side| {
            let potential =
                last.iterate.potentials[side].iter().zip(&offsets[side]).map(|(f, offset)| f - offset);
            Measure::new(&points[side], &last.sides[side].weights)
                .map(|measure| (measure, potential.collect()))
        };
        Side::try_both(of).ok()
    }

    /// The points of each space, if it has them.
    #[doc(hidden)]
    pub fn points(&self) -> [Option<&Matrix>; 2] {
        self.problem.spaces.each_ref().map(Space::points)
    }

    /// The plan, as an operator.
    pub fn plan(&self) -> Plan<'_> {
        match &self.source {
            GromovPlanForm::Entropic(last) => last.plan(&self.problem),
            GromovPlanForm::Exact(found) => Plan::sparse(&found.plan, self.points()),
        }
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
