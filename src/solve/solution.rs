//! [`Solution`], the result of a solve, and its accessors.

use std::fmt;

use super::gradient::{Gradient, exact_gradient, gradient, weight_gradient};
use super::supervisor::FinishedSolve;
use crate::device::setup::Setup;
use crate::device::{Device, Precision};
use crate::error::{Error, Result};
use crate::model::{Constraint, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::weighted_sum;
use crate::ops::{LOOSEST_TOLERANCE, Pass, Phase, Prepared};
use crate::plan::{GibbsPlan, HostCosts, Iterate, Plan, Status, Work, rho_to_keep_mass};
use crate::solve::exact::Optimum;

/// The result of a solve: the dual potentials `f` and `g`, with the value, marginals and plan that follow
/// from them.
///
/// The plan is `π_ij = α_i β_j exp((f_i + g_j − C_ij) / ε)`. At ε = 0 it has fewer than N + M non-zero
/// entries. On those `f_i + g_j = C_ij`, and on every pair `f_i + g_j ≤ C_ij`.
///
/// At ε > 0 a solution keeps the problem's geometry in device memory until it is dropped, because the plan's
/// operators need it.
///
/// ```
/// use ferrot::{Device, Measure, Penalty, Precision, Problem, Sinkhorn, Status};
///
/// // Half of b's mass is too far away to be worth moving.
/// let a = Measure::new([[0.0]], [1.0])?;
/// let b = Measure::new([[1.0], [100.0]], [1.0, 1.0])?;
/// let problem = Problem::new(&a, &b).epsilon(0.01).penalty_b(Penalty::kl(2.0));
/// let solution = Sinkhorn::default().solve(&Device::cpu(Precision::F64), &problem)?;
/// let near = |x: f64, y: f64| (x - y).abs() < 1e-2;
///
/// assert_eq!(solution.status(), Status::Converged);
/// assert_eq!((solution.epsilon(), solution.precision()), (0.01, Precision::F64));
/// assert!(solution.residual() <= 1e-3 && solution.iterations() > 0 && solution.work().pairs > 0);
///
/// assert!(near(solution.mass(), 1.0) && near(solution.marginal_a()[0], 1.0));
/// assert!(near(solution.marginal_b()[0], 1.0) && near(solution.marginal_b()[1], 0.0));
/// assert!(near(solution.potential_a()[0] + solution.potential_b()[0], 1.0));
///
/// // One unit of mass moves at a cost of 1, and one is lost at a cost of ρ = 2.
/// assert!(near(solution.transport_cost(), 1.0));
/// assert!(near(solution.penalty_a(), 0.0) && near(solution.penalty_b(), 2.0));
/// assert!(near(solution.value(), 3.0 + solution.regularization()));
/// # Ok::<(), ferrot::Error>(())
/// ```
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

/// The data that defines a solution's plan: potentials and the uploaded problem at ε > 0, or an explicit
/// sparse optimum at ε = 0.
#[derive(Clone)]
pub(super) enum SolutionForm {
    Entropic { setup: Box<Setup>, iterate: Iterate, marginals: [Vec<f64>; 2] },
    Exact { device: Device, problem: Box<Problem>, optimum: Box<Optimum> },
}

impl Solution {
    /// Builds the solution of a finished entropic solve. It takes one more pass if the transport cost is not
    /// yet known, and fails if the residual met the tolerance but an output overflowed f64.
    pub(crate) fn new(end: FinishedSolve) -> Result<Self> {
        let FinishedSolve { setup, iterate, status, iterations, residual, certificate, transport_cost } = end;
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

    /// Wraps the `optimum` that an exact solver (ε = 0) found for `problem`.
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

    /// Returns a solution that has only a plan, as when it is restored from storage. Its value, cost and
    /// residual are NaN, its bounds are infinite, and its status is `Cancelled`.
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

    /// Returns the problem that was solved, with its original points even if the solver replaced them by a
    /// cost matrix.
    pub(crate) fn problem(&self) -> &Problem {
        match &self.source {
            SolutionForm::Entropic { setup, .. } => setup.on_points.as_deref().unwrap_or(&setup.problem),
            SolutionForm::Exact { problem, .. } => problem,
        }
    }

    /// Returns the problem's geometry as it was preprocessed for the kernels, which a related solve can
    /// reuse. Returns `None` for an exact solution (ε = 0).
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

    /// Returns how the solve ended: whether it converged, and if not, why.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns the number of iterations, over all annealing stages, coarse levels and Newton steps. At ε = 0,
    /// each round of pricing and simplex pivots counts as one.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Returns the relative L1 error of the marginals, against those that the optimality conditions require,
    /// including the kernels' rounding error. [`Sinkhorn`](crate::Sinkhorn) gives the definition.
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// Returns the account of the solve's work: what ran, where, and how long it took. Later calls on the
    /// plan or for gradients are not included.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// Returns the ε that the problem was solved at: the one given, or else the default.
    pub fn epsilon(&self) -> f64 {
        match &self.source {
            SolutionForm::Entropic { iterate, .. } => iterate.epsilon,
            SolutionForm::Exact { .. } => 0.0,
        }
    }

    /// Returns the value of the whole objective: transport cost, marginal penalties and entropy. At ε > 0 it
    /// is the dual value, which is near the lower of the [`value_bounds`](Self::value_bounds). At ε = 0 it is
    /// the plan's primal value, or the lower bound if the solve stopped before its plan was feasible.
    ///
    /// The four parts, [`transport_cost`](Self::transport_cost), [`penalty_a`](Self::penalty_a),
    /// [`penalty_b`](Self::penalty_b) and [`regularization`](Self::regularization), are evaluated on the
    /// plan. Their sum differs from the value by up to about the residual times the size of the potentials or
    /// of ρ.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// Returns a lower and an upper bound on the true optimal value, which hold whatever the status. A bound
    /// that could not be established is infinite. That can happen to the upper one if pairs are forbidden
    /// under a hard constraint.
    ///
    /// A solve converges only once the bounds are within ten times the tolerance of each other, relatively.
    /// The lower bound is the dual objective, less an allowance for skipped pairs and for twice the measured
    /// rounding error. The upper bound is the objective of a feasible plan. Two cases are tested differently:
    ///
    /// - At large masses, the test leaves out the entropy that any plan of that mass has, which would hide an
    ///   error.
    /// - A value of 0 has no relative accuracy. Where the precision goes no further, the value counts as at
    ///   least 1% of `mass · min(ε, mean cost)`, and bounds within `2·10⁻¹³ · mass · min(ε, 1)` are accepted.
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

    /// Returns the floating-point precision that the solve ended in. An exact solve (ε = 0) always ends in
    /// f64.
    pub fn precision(&self) -> Precision {
        match &self.source {
            SolutionForm::Entropic { setup, .. } => setup.device.precision(),
            SolutionForm::Exact { .. } => Precision::F64,
        }
    }

    /// Suggests a larger penalty strength ρ that would keep most of the mass, if the plan moves under 5% of
    /// the lighter side's mass. Returns `None` if the plan moves more, or if the problem has no ρ or one that
    /// is already that large.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Penalty, Problem, Sinkhorn};
    ///
    /// // Moving the mass costs 100, far more than losing it at ρ = 1.
    /// let (a, b) = (Measure::uniform([[0.0]])?, Measure::uniform([[10.0]])?);
    /// let problem = |rho| Problem::new(&a, &b).epsilon(0.1).penalty(Penalty::kl(rho));
    /// let solve = |rho| Sinkhorn::default().solve(&Device::auto(), &problem(rho));
    ///
    /// let rho = solve(1.0)?.rho_to_keep_mass().unwrap();
    /// assert!(solve(rho)?.mass() > 0.5);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn rho_to_keep_mass(&self) -> Option<f64> {
        let available = self.sides().iter().map(Constraint::mass).fold(f64::INFINITY, f64::min);
        let scales = || (self.problem().largest_rho(), self.problem().mean_cost());
        rho_to_keep_mass(self.mass() / available, self.epsilon(), scales)
    }

    /// Returns the plan's transport cost `⟨C, π⟩ = Σ C_ij π_ij`, without the penalties or the entropy.
    pub fn transport_cost(&self) -> f64 {
        self.transport_cost
    }

    /// Returns `D_a(π₁ | α)`, the penalty on the difference between the plan's row sums and a's weights. It
    /// is 0 for a hard constraint (balanced or range).
    pub fn penalty_a(&self) -> f64 {
        self.penalty(Side::A)
    }

    /// Returns `D_b(π₂ | β)`, the penalty on the difference between the plan's column sums and b's weights.
    /// It is 0 for a hard constraint (balanced or range).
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

    /// Returns the objective's entropic term: `ε KL(π | α⊗β)`, or `ε Σ π (log π − 1)` with
    /// [`counting_entropy`](Problem::counting_entropy).
    pub fn regularization(&self) -> f64 {
        let SolutionForm::Entropic { setup, iterate, marginals } = &self.source else { return 0.0 };
        let levels =
            if setup.problem.counts_entropy { &iterate.biases(&setup.sides) } else { &iterate.potentials };
        let [a, b] = Side::BOTH.map(|side| weighted_sum(&marginals[side], &levels[side]));
        a + b - self.transport_cost + (setup.mass_term - self.epsilon() * self.mass())
    }

    /// Returns the plan's total mass, `Σ π_ij`.
    pub fn mass(&self) -> f64 {
        self.marginal_a().iter().sum()
    }

    /// Returns the dual potential `f`: one value for each point of a, in the cost's units.
    pub fn potential_a(&self) -> &[f64] {
        &self.potentials()[Side::A]
    }

    /// Returns the dual potential `g`: one value for each point of b, in the cost's units.
    pub fn potential_b(&self) -> &[f64] {
        &self.potentials()[Side::B]
    }

    /// Returns the mass that each point of a sends: the plan's row sums.
    pub fn marginal_a(&self) -> &[f64] {
        &self.marginals()[Side::A]
    }

    /// Returns the mass that each point of b receives: the plan's column sums.
    pub fn marginal_b(&self) -> &[f64] {
        &self.marginals()[Side::B]
    }

    /// Returns the transport plan as a lazy operator, which stores no N × M array.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let a = Measure::uniform([[0.0], [10.0]])?;
    /// let b = Measure::uniform([[11.0], [1.0]])?;
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.1))?;
    ///
    /// // The first point of a sends all its mass to the second point of b.
    /// let plan = solution.plan().to_dense()?;
    /// assert!(plan[(0, 0)] < 1e-6 && (plan[(0, 1)] - 0.5).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

    /// Returns the gradient of the value with respect to the points and the weights of a. The gradient with
    /// respect to a cost matrix is the [`plan`](Self::plan) itself.
    ///
    /// It fails only if the device fails during the pass over the plan.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// // The value is (x − y)², whose derivative in x is 2 (x − y).
    /// let (a, b) = (Measure::uniform([[0.0]])?, Measure::uniform([[3.0]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b))?;
    /// assert!((solution.gradient_a()?.points[(0, 0)] + 6.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gradient_a(&self) -> Result<Gradient> {
        self.gradient(Side::A)
    }

    /// Returns the gradient of the value with respect to the points and the weights of b.
    ///
    /// It fails only if the device fails during the pass over the plan.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// // The value is (x − y)², whose derivative in y is 2 (y − x).
    /// let (a, b) = (Measure::uniform([[0.0]])?, Measure::uniform([[3.0]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b))?;
    /// assert!((solution.gradient_b()?.points[(0, 0)] - 6.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gradient_b(&self) -> Result<Gradient> {
        self.gradient(Side::B)
    }

    pub(crate) fn gradient(&self, side: Side) -> Result<Gradient> {
        self.gradient_with(side, None)
    }

    /// Returns the gradient of the value with respect to the points and the weights of `side`. `in_points` is
    /// the part for the points, if a GPU batch has already computed it. With `None`, this function computes
    /// it.
    pub(super) fn gradient_with(&self, side: Side, in_points: Option<Matrix>) -> Result<Gradient> {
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
