//! The result of a solve.

use std::fmt;

use super::gradient::{Gradient, gradient};
use super::setup::Setup;
use super::supervisor::Finished;
use crate::device::Precision;
use crate::error::{Error, Result, invalid};
use crate::model::{Constraint, Geometry, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::weighted_sum;
use crate::ops::{LOOSEST_TOLERANCE, Pass, PassForecast};
use crate::plan::{Iterate, Plan, Status};

/// A plan with under this share of the lighter side's mass has lost nearly all of it.
const LOST_MASS: f64 = 0.05;
/// From this many ε, it is ρ and not the entropy that sets the plan's mass.
const RHO_OVER_EPSILON: f64 = 10.0;

/// Potentials `f` and `g`, and all that follows from them. The plan is
/// `π_ij = α_i β_j exp((f_i + g_j − C_ij) / ε)`.
///
/// It keeps the geometry on its device for the plan's operators, until it is dropped.
#[derive(Clone)]
pub struct Solution {
    pub(super) setup: Setup,
    pub(super) iterate: Iterate,
    pub(super) marginals: [Vec<f64>; 2],
    value: f64,
    value_bounds: (f64, f64),
    transport_cost: f64,
    status: Status,
    iterations: usize,
    residual: f64,
}

impl Solution {
    pub(crate) fn new(end: Finished) -> Result<Self> {
        let Finished { setup, iterate, status, iterations, residual, certificate, transport_cost } = end;
        let (sides, epsilon) = (&setup.sides, iterate.epsilon);
        let marginals = Side::BOTH.map(|side| iterate.marginal(sides, side));
        let transport_cost = match transport_cost {
            Some(cost) => cost,
            None => {
                let bias = sides[Side::B].bias(&iterate.potentials[Side::B], epsilon);
                let truncation_tolerance =
                    setup.truncation_tolerance(setup.accuracy.tolerance.min(LOOSEST_TOLERANCE));
                let pass = Pass { side: Side::A, epsilon, bias: &bias, truncation_tolerance };
                weighted_sum(&marginals[Side::A], &setup.operators.mean_cost(pass)?)
            }
        };
        setup.operators.forecast(PassForecast::Done);
        let value =
            iterate.dual(sides, marginals[Side::A].iter().sum()) + setup.stranded_penalty + setup.mass_term;

        let outputs = iterate.potentials.iter().chain(&marginals).flatten();
        if residual <= setup.accuracy.tolerance
            && !outputs.chain([&value, &transport_cost]).all(|number| number.is_finite())
        {
            return Err(Error::TooLarge(
                "the plan's mass or value overflows f64; rescale the costs or the weights".into(),
            ));
        }
        let value_bounds = certificate.bounds(value, setup.stranded_penalty + setup.mass_term);
        Ok(Self {
            setup,
            iterate,
            marginals,
            value,
            value_bounds,
            transport_cost,
            status,
            iterations,
            residual,
        })
    }

    /// How the solve ended.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The number of iterations.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The residual of these potentials, rounding included. See [`Sinkhorn`](crate::Sinkhorn).
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// The ε of the problem, given or default.
    pub fn epsilon(&self) -> f64 {
        self.iterate.epsilon
    }

    /// The whole objective. It is the dual value, which is near the lower of the [`value_bounds`](Self::value_bounds).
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

    /// The precision that the solve ended in.
    pub fn precision(&self) -> Precision {
        self.setup.device.precision()
    }

    /// If the penalties have let the plan lose over 95% of the mass, a ρ that would keep most of it.
    pub fn rho_to_keep_mass(&self) -> Option<f64> {
        let available = self.setup.sides.iter().map(Constraint::mass).fold(f64::INFINITY, f64::min);
        if self.mass() >= LOST_MASS * available {
            return None;
        }
        // By Jensen's inequality, KL then keeps over e^−½ of the mass. A larger ε would itself set the mass.
        let rho = self.problem().mean_cost().max(RHO_OVER_EPSILON * self.epsilon());
        let digit = 10f64.powf(rho.log10().floor());
        let current = self.problem().largest_rho();
        (current > 0.0 && rho > current).then(|| (rho / digit).ceil() * digit)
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
        let problem = &self.setup.problem;
        match &problem.penalties[side] {
            penalty if penalty.is_hard() => 0.0,
            penalty => penalty.unchecked_divergence(&self.marginals[side], &problem.weights[side]),
        }
    }

    /// `ε KL(π | α⊗β)`.
    pub fn regularization(&self) -> f64 {
        let [a, b] =
            Side::BOTH.map(|side| weighted_sum(&self.marginals[side], &self.iterate.potentials[side]));
        let masses: f64 =
            self.setup.problem.weights.iter().map(|weights| weights.iter().sum::<f64>()).product();
        a + b - self.transport_cost + self.epsilon() * (masses - self.mass())
    }

    /// The plan's total mass.
    pub fn mass(&self) -> f64 {
        self.marginal_a().iter().sum()
    }

    /// `f`, in the cost's units.
    pub fn potential_a(&self) -> &[f64] {
        &self.iterate.potentials[Side::A]
    }

    /// `g`, in the cost's units.
    pub fn potential_b(&self) -> &[f64] {
        &self.iterate.potentials[Side::B]
    }

    /// The mass that each point of a sends: the plan's row sums.
    pub fn marginal_a(&self) -> &[f64] {
        &self.marginals[Side::A]
    }

    /// The mass that each point of b receives: the plan's column sums.
    pub fn marginal_b(&self) -> &[f64] {
        &self.marginals[Side::B]
    }

    /// The plan, as an operator that is never stored.
    pub fn plan(&self) -> Plan<'_> {
        self.setup.coupling(&self.iterate, &self.marginals).plan()
    }

    /// The gradient of the value in the points and weights of a. In a cost matrix, it is the plan.
    pub fn gradient_a(&self) -> Result<Gradient> {
        self.gradient(Side::A)
    }

    /// The gradient of the value in the points and weights of b.
    pub fn gradient_b(&self) -> Result<Gradient> {
        self.gradient(Side::B)
    }

    fn gradient(&self, side: Side) -> Result<Gradient> {
        let mut gradient = gradient(&self.setup, &self.iterate, side, self.setup.operators.roundoff())?;
        let other_mass: f64 = self.problem().weights[side.other()].iter().sum();
        gradient.weights.iter_mut().for_each(|weight| *weight += self.epsilon() * other_mass);
        Ok(gradient)
    }

    pub(crate) fn problem(&self) -> &Problem {
        &self.setup.problem
    }

    /// `f` at new points. It needs point clouds, and a constant ρ on a.
    pub fn potential_a_at(&self, points: impl Into<Matrix>) -> Result<Vec<f64>> {
        self.potential_at(Side::A, points.into())
    }

    /// `g` at new points. It needs point clouds, and a constant ρ on b.
    pub fn potential_b_at(&self, points: impl Into<Matrix>) -> Result<Vec<f64>> {
        self.potential_at(Side::B, points.into())
    }

    fn potential_at(&self, side: Side, new_points: Matrix) -> Result<Vec<f64>> {
        let Setup { problem, device, accuracy, .. } = &self.setup;
        let Geometry::Clouds { mut points, cost } = problem.geometry.clone() else {
            return Err(invalid("points", "a cost matrix gives no costs to new points"));
        };
        let Some(entropy) = problem.penalties[side].uniform() else {
            return Err(invalid("points", "this side has one rho per point, so new points have none"));
        };
        new_points.check_not_empty("points")?;
        cost.check_points("points", &new_points)?;
        let (mut weights, none) = (problem.weights(), vec![0.0; new_points.nrows()]);
        (points[side], weights[side]) = (new_points, &none);
        let geometry = Geometry::Clouds { points, cost };
        geometry.check()?;
        let (epsilon, bias) = (self.epsilon(), self.bias(side.other()));
        let operators = device.upload(&geometry, weights, *accuracy)?;
        let softmin = operators.softmin(Pass {
            side,
            epsilon,
            bias: &bias,
            truncation_tolerance: operators.roundoff(),
        })?;
        Ok(softmin.into_iter().map(|softmin| entropy.update(softmin, epsilon)).collect())
    }

    fn bias(&self, side: Side) -> Vec<f64> {
        self.setup.sides[side].bias(&self.iterate.potentials[side], self.epsilon())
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
