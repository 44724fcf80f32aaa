//! The result of a solve.

use std::fmt;

use super::gradient::{Gradient, exact_gradient, gradient, weight_gradient};
use super::supervisor::Finished;
use crate::device::setup::Setup;
use crate::device::{Device, Precision};
use crate::error::{Error, Result};
use crate::model::{Constraint, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::weighted_sum;
use crate::ops::{LOOSEST_TOLERANCE, Pass, Phase, Prepared};
use crate::plan::{GibbsPlan, HostCosts, Iterate, Plan, Status, Work, rho_to_keep_mass};
use crate::solve::exact::Optimum;

/// Potentials `f` and `g`, and all that follows from them. The plan is
/// `π_ij = α_i β_j exp((f_i + g_j − C_ij) / ε)`. At ε = 0 it has fewer than N + M pairs, on which `f_i + g_j = C_ij`,
/// and on no pair does that sum exceed the cost.
///
/// At a positive ε it keeps the geometry on its device for the plan's operators, until it is dropped.
#[derive(Clone)]
pub struct Solution {
    pub(super) source: SolutionForm,
    value: f64,
    value_bounds: (f64, f64),
    transport_cost: f64,
    status: Status,
    iterations: usize,
    residual: f64,
    pub(super) work: Work,
}

/// What a solution's plan comes from.
#[derive(Clone)]
pub(super) enum SolutionForm {
    Entropic { setup: Box<Setup>, iterate: Iterate, marginals: [Vec<f64>; 2] },
    Exact { device: Device, problem: Box<Problem>, optimum: Box<Optimum> },
}

impl Solution {
    pub(crate) fn new(end: Finished) -> Result<Self> {
        let Finished { setup, iterate, status, iterations, residual, certificate, transport_cost } = end;
        let _certifying = setup.device.meter().phase(Phase::Certify);
        let (sides, epsilon) = (&setup.sides, iterate.epsilon);
        let marginals = Side::BOTH.map(|side| iterate.marginal(sides, side));
        let transport_cost = match transport_cost {
            Some(cost) => cost,
            None => {
                let bias = iterate.bias(sides, Side::B);
                let truncation_tolerance =
                    setup.truncation_tolerance(setup.accuracy.tolerance.min(LOOSEST_TOLERANCE));
                let pass = Pass { side: Side::A, epsilon, bias: &bias, truncation_tolerance };
                weighted_sum(&marginals[Side::A], &setup.operators.mean_cost(pass)?)
            }
        };
        setup.operators.release();
        let value = iterate.dual(sides, marginals[Side::A].iter().sum()) + setup.constant + setup.mass_term;

        let outputs = iterate.potentials.iter().chain(&marginals).flatten();
        if residual <= setup.accuracy.tolerance
            && !outputs.chain([&value, &transport_cost]).all(|number| number.is_finite())
        {
            return Err(Error::TooLarge(
                "the plan's mass or value overflows f64; rescale the costs or the weights".into(),
            ));
        }
        let value_bounds = certificate.bounds(value, setup.constant + setup.mass_term);
        let source = SolutionForm::Entropic { setup: Box::new(setup), iterate, marginals };
        Ok(Self {
            source,
            value,
            value_bounds,
            transport_cost,
            status,
            iterations,
            residual,
            work: Work::default(),
        })
    }

    pub(super) fn exact(device: &Device, problem: &Problem, optimum: Optimum) -> Self {
        let Optimum { value, value_bounds, transport_cost, status, iterations, residual, .. } = optimum;
        let source = SolutionForm::Exact {
            device: device.clone(),
            problem: problem.with_mass_as_penalties().into(),
            optimum: optimum.into(),
        };
        Self {
            source,
            value,
            value_bounds,
            transport_cost,
            status,
            iterations,
            residual,
            work: Work::default(),
        }
    }

    /// A plan whose value and ending are not known.
    pub(super) fn of_plan(source: SolutionForm) -> Self {
        let (value, value_bounds) = (f64::NAN, (f64::NEG_INFINITY, f64::INFINITY));
        Self {
            source,
            value,
            value_bounds,
            transport_cost: value,
            status: Status::Cancelled,
            iterations: 0,
            residual: value,
            work: Work::default(),
        }
    }

    pub(crate) fn with_work(self, work: Work) -> Self {
        Self { work, ..self }
    }

    pub(crate) fn problem(&self) -> &Problem {
        match &self.source {
            SolutionForm::Entropic { setup, .. } => setup.on_points.as_deref().unwrap_or(&setup.problem),
            SolutionForm::Exact { problem, .. } => problem,
        }
    }

    /// `None` at ε = 0.
    pub(crate) fn prepared(&self) -> Option<&Prepared> {
        if let SolutionForm::Entropic { setup, .. } = &self.source { Some(&setup.prepared) } else { None }
    }

    pub(super) fn sides(&self) -> &[Constraint; 2] {
        match &self.source {
            SolutionForm::Entropic { setup, .. } => &setup.sides,
            SolutionForm::Exact { optimum, .. } => &optimum.sides,
        }
    }

    pub(super) fn potentials(&self) -> &[Vec<f64>; 2] {
        match &self.source {
            SolutionForm::Entropic { iterate, .. } => &iterate.potentials,
            SolutionForm::Exact { optimum, .. } => &optimum.potentials,
        }
    }

    fn marginals(&self) -> &[Vec<f64>; 2] {
        match &self.source {
            SolutionForm::Entropic { marginals, .. } => marginals,
            SolutionForm::Exact { optimum, .. } => &optimum.plan.marginals,
        }
    }

    /// How the solve ended.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The number of iterations. At ε = 0, each round of the simplex counts as one.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The residual of these potentials, rounding included. See [`Sinkhorn`](crate::Sinkhorn).
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// What the solve ran and what it cost. Later uses of the plan and its gradients are not in it.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// The ε of the problem, given or default.
    pub fn epsilon(&self) -> f64 {
        match &self.source {
            SolutionForm::Entropic { iterate, .. } => iterate.epsilon,
            SolutionForm::Exact { .. } => 0.0,
        }
    }

    /// The whole objective. It is the dual value, which is near the lower of the [`value_bounds`](Self::value_bounds).
    /// At ε = 0 it is the plan's own.
    ///
    /// Its four parts, [`transport_cost`](Self::transport_cost), [`penalty_a`](Self::penalty_a),
    /// [`penalty_b`](Self::penalty_b) and [`regularization`](Self::regularization), are those of the plan,
    /// and add up to it within the residual times the potentials or ρ.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// A lower and an upper bound on the true value, whatever the status. One that could not be had is infinite, as the
    /// upper one can be where pairs are forbidden under a hard constraint.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// // 0.04% of the mass must cross, at a cost of 900.
    /// let a = Measure::new([[0.0], [30.0]], [0.5, 0.5])?;
    /// let b = Measure::new([[0.0], [30.0]], [0.5004, 0.4996])?;
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(1e-4))?;
    /// let (lower, upper) = solution.value_bounds();
    /// assert!(0.35 < lower && upper < 0.37);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn value_bounds(&self) -> (f64, f64) {
        self.value_bounds
    }

    /// The precision that the solve ended in. An exact one always ends in f64.
    pub fn precision(&self) -> Precision {
        match &self.source {
            SolutionForm::Entropic { setup, .. } => setup.device.precision(),
            SolutionForm::Exact { .. } => Precision::F64,
        }
    }

    /// If the penalties have let the plan lose over 95% of the mass, a ρ that would keep most of it.
    pub fn rho_to_keep_mass(&self) -> Option<f64> {
        let available = self.sides().iter().map(Constraint::mass).fold(f64::INFINITY, f64::min);
        let scales = || (self.problem().largest_rho(), self.problem().mean_cost());
        rho_to_keep_mass(self.mass() / available, self.epsilon(), scales)
    }

    /// `⟨C, π⟩`.
    pub fn transport_cost(&self) -> f64 {
        self.transport_cost
    }

    /// `D_a(π₁ | α)`, which is 0 for balanced and range.
    pub fn penalty_a(&self) -> f64 {
        self.penalty(Side::A)
    }

    /// `D_b(π₂ | β)`, which is 0 for balanced and range.
    pub fn penalty_b(&self) -> f64 {
        self.penalty(Side::B)
    }

    fn penalty(&self, side: Side) -> f64 {
        let problem = self.problem();
        match &problem.penalties[side] {
            penalty if penalty.is_hard() => 0.0,
            penalty => penalty.unchecked_divergence(&self.marginals()[side], &problem.weights[side]),
        }
    }

    /// `ε KL(π | α⊗β)`, or `ε Σ π (log π − 1)` with [`counting_entropy`](Problem::counting_entropy).
    pub fn regularization(&self) -> f64 {
        let SolutionForm::Entropic { setup, iterate, marginals } = &self.source else { return 0.0 };
        let levels =
            if setup.problem.counts_entropy { &iterate.biases(&setup.sides) } else { &iterate.potentials };
        let [a, b] = Side::BOTH.map(|side| weighted_sum(&marginals[side], &levels[side]));
        a + b - self.transport_cost + (setup.mass_term - self.epsilon() * self.mass())
    }

    /// The plan's total mass.
    pub fn mass(&self) -> f64 {
        self.marginal_a().iter().sum()
    }

    /// `f`, in the cost's units.
    pub fn potential_a(&self) -> &[f64] {
        &self.potentials()[Side::A]
    }

    /// `g`, in the cost's units.
    pub fn potential_b(&self) -> &[f64] {
        &self.potentials()[Side::B]
    }

    /// The mass that each point of a sends: the plan's row sums.
    pub fn marginal_a(&self) -> &[f64] {
        &self.marginals()[Side::A]
    }

    /// The mass that each point of b receives: the plan's column sums.
    pub fn marginal_b(&self) -> &[f64] {
        &self.marginals()[Side::B]
    }

    /// The plan, as an operator that takes no N×M array.
    pub fn plan(&self) -> Plan<'_> {
        let points = self.problem().geometry.points();
        match &self.source {
            SolutionForm::Entropic { setup, iterate, marginals } => {
                let Setup { operators, sides, .. } = &**setup;
                let costs = Some(HostCosts { geometry: &setup.problem.geometry, offsets: None });
                Plan::gibbs(GibbsPlan { operators, sides, iterate, marginals, costs }, points)
            }
            SolutionForm::Exact { optimum, .. } => Plan::sparse(&optimum.plan, points),
        }
    }

    /// The gradient of the value in the points and weights of a. In a cost matrix, it is the plan.
    pub fn gradient_a(&self) -> Result<Gradient> {
        self.gradient(Side::A)
    }

    /// The gradient of the value in the points and weights of b.
    pub fn gradient_b(&self) -> Result<Gradient> {
        self.gradient(Side::B)
    }

    pub(crate) fn gradient(&self, side: Side) -> Result<Gradient> {
        self.completed_gradient(side, None)
    }

    /// `in_points` is the part that takes a pass, if a batch has found it.
    pub(super) fn completed_gradient(&self, side: Side, in_points: Option<Matrix>) -> Result<Gradient> {
        match &self.source {
            SolutionForm::Entropic { setup, iterate, .. } => {
                let mut gradient = match in_points {
                    Some(points) => Gradient { points, weights: weight_gradient(setup, iterate, side) },
                    None => gradient(setup, iterate, side, setup.operators.roundoff())?,
                };
                let slope = setup.problem.mass_term_slope(self.epsilon(), side);
                gradient.weights.iter_mut().for_each(|weight| *weight += slope);
                Ok(gradient)
            }
            SolutionForm::Exact { problem, optimum, .. } => {
                Ok(exact_gradient(&problem.geometry, optimum, side))
            }
        }
    }
}

impl fmt::Debug for Solution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Solution")
            .field("status", &self.status)
            .field("value", &self.value)
            .field("mass", &self.mass())
            .field("iterations", &self.iterations)
            .field("residual", &self.residual)
            .finish_non_exhaustive()
    }
}
