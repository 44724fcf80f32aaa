//! The result of a Gromov-Wasserstein solve.

use std::fmt;

use super::objective::mass::AtBestMass;
use super::problem::GromovProblem;
use super::solver::alternation::Counters;
use super::solver::conditional_gradient::StationaryPlan;
use super::solver::search::SearchResult;
use super::solver::step::StepPlan;
use super::space::Space;
use crate::device::Precision;
use crate::error::{Error, Result};
use crate::model::{Geometry, Measure, Side};
use crate::numeric::Matrix;
use crate::plan::{Plan, Status, Work, rho_to_keep_mass};

/// The result of solving a [`GromovProblem`]: a stationary plan, its objective, and how the solve ended. The
/// last linearised cost, which defines the plan, stays in device memory until the solution is dropped.
///
/// ```
/// use ferrot::{Device, Gromov, GromovProblem, Precision, Space, Status};
///
/// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
/// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
/// let problem = GromovProblem::new(&a, &b).epsilon(0.01);
/// let solution = Gromov::default().solve(&Device::auto(), &problem)?;
///
/// assert_eq!(solution.status(), Status::Converged);
/// assert!(solution.residual() <= 1e-3 && solution.iterations() > 0);
/// assert!(matches!(solution.precision(), Precision::F32 | Precision::F64));
/// println!("{} Sinkhorn iterations, {} pairs", solution.inner_iterations(), solution.work().pairs);
///
/// // The plan matches the points one to one.
/// assert!((solution.plan().top_k(1)?[0][0].mass - 0.5).abs() < 1e-3);
/// assert!((solution.mass() - 1.0).abs() < 1e-3);
/// assert!((solution.marginal_a()[0] - solution.marginal_b()[0]).abs() < 1e-3);
/// assert_eq!((solution.potential_a().len(), solution.potential_b().len()), (2, 2));
///
/// // The value is the distortion (3 − 1)² / 2, plus the entropic term 2ε log 2.
/// assert!((solution.distortion() - 2.0).abs() < 1e-3);
/// assert!((solution.value() - 2.0 - 2.0 * solution.epsilon() * 2f64.ln()).abs() < 1e-3);
/// assert_eq!(solution.feature_cost(), 0.0);
/// assert_eq!((solution.value_error(), solution.distance_error()), (0.0, 0.0));
/// # Ok::<(), ferrot::Error>(())
/// ```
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

/// How a solution stores its plan: as potentials and a linearised cost if ε > 0 (`Entropic`), or as sparse
/// entries if ε = 0 (`Exact`).
#[derive(Clone)]
pub(super) enum GromovPlanForm {
    Entropic(Box<StepPlan>),
    Exact(Box<StationaryPlan>),
}

impl GromovSolution {
    /// Builds the solution of an entropic solve. It rescales the plan from mass 1 to its true mass. If the
    /// solve ended on approximate distances, it adds their sampled correction to the value and the
    /// distortion.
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
        // Test for 0 first: if the mass has overflowed, ∞ · 0 would make the value NaN.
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

    /// Builds the solution of a solve at ε = 0 from the result of conditional gradient.
    pub(super) fn exact(problem: &GromovProblem, found: StationaryPlan, counters: &Counters) -> Self {
        let StationaryPlan { value, distortion, feature_cost, status, residual, .. } = found;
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

    /// Returns how the solve ended. `IterationLimit` means that the outer iterations ran out.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns the number of outer iterations, each of which is one transport solve, summed over all the
    /// initial plans that were tried.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Returns the total number of iterations of the inner transport solves, over all outer iterations.
    pub fn inner_iterations(&self) -> usize {
        self.inner_iterations
    }

    /// Returns the residual that is compared with the tolerance: roughly, the relative L¹ change of the plan
    /// in the last outer iteration, or at ε = 0 the relative Frank-Wolfe gap. [`Gromov`](crate::Gromov)
    /// defines it.
    pub fn residual(&self) -> f64 {
        self.residual
    }

    /// Returns the floating-point precision in which the solve ended.
    pub fn precision(&self) -> Precision {
        self.precision
    }

    /// Returns the work and time of the solve. Later operations on the plan, and gradients, are not counted.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// Returns the ε that was solved at: the one set on the problem, or else the default.
    pub fn epsilon(&self) -> f64 {
        match &self.source {
            GromovPlanForm::Entropic(last) => last.iterate.epsilon,
            GromovPlanForm::Exact(_) => 0.0,
        }
    }

    /// Returns the whole objective at the plan: the distortion, any feature cost, the penalties and the
    /// entropic term.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// Returns an estimate of how far [`value`](Self::value) may be from the true objective at this plan.
    ///
    /// If the solve ended on approximate distances, the true distortion is estimated by sampling, and this is
    /// three standard errors of that estimate. Otherwise it is 0, as it always is up to 4,096 points a side
    /// unless the solve is cancelled.
    pub fn value_error(&self) -> f64 {
        self.value_error
    }

    /// Returns the relative error of the low-rank distances on which the solve ended, or 0 if it ended on the
    /// exact distances. It is their root mean square error divided by the standard deviation of the true
    /// distances, on the side where that ratio is larger.
    pub fn distance_error(&self) -> f64 {
        self.distance_error
    }

    /// Returns the plan's distortion, `Σ |d(x_i, x_k) − d(y_j, y_l)|^p π_ij π_kl`, or the same sum of the KL
    /// loss if the problem uses it.
    pub fn distortion(&self) -> f64 {
        self.distortion
    }

    /// Returns the plan's feature cost `⟨F, π⟩`, which is 0 unless the problem is fused.
    pub fn feature_cost(&self) -> f64 {
        self.feature_cost
    }

    /// Returns the plan's total mass.
    pub fn mass(&self) -> f64 {
        self.mass
    }

    /// Suggests a larger ρ, if the plan kept under 5% of the lighter side's mass because ρ is small compared
    /// with the costs. The suggestion has one significant digit, and would keep most of the mass. Otherwise
    /// it returns `None`.
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Penalty, Space};
    ///
    /// // Matching these two points costs far more than destroying their mass.
    /// let point = Space::from_distances([[0.0]], [1.0])?;
    /// let problem = GromovProblem::new(&point, &point).feature_costs([[40.0]], 0.5).epsilon(0.01);
    /// let device = Device::auto();
    /// let solve = |rho| Gromov::default().solve(&device, &problem.clone().penalty(Penalty::kl(rho)));
    ///
    /// let rho = solve(1.0)?.rho_to_keep_mass().expect("the plan lost its mass");
    /// assert!(solve(rho)?.mass() > 0.5);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn rho_to_keep_mass(&self) -> Option<f64> {
        let Self { problem, mass, .. } = self;
        let available = problem.spaces.iter().map(Space::mass).fold(f64::INFINITY, f64::min);
        let rho = problem.penalties.iter().filter_map(|penalty| penalty.uniform()?.rho()).fold(0.0, f64::max);
        rho_to_keep_mass(mass / available, self.epsilon(), || (rho, problem.cost_magnitude()))
    }

    /// Returns the dual potential `f` on the points of a, from the last inner transport solve. That solve's
    /// cost is the Gromov-Wasserstein cost linearised at a plan, per unit of mass and up to a constant.
    pub fn potential_a(&self) -> &[f64] {
        &self.potentials()[Side::A]
    }

    /// Returns the dual potential `g` on the points of b, from the last inner transport solve. That solve's
    /// cost is the Gromov-Wasserstein cost linearised at a plan, per unit of mass and up to a constant.
    pub fn potential_b(&self) -> &[f64] {
        &self.potentials()[Side::B]
    }

    /// Returns the mass that each point of a sends: the plan's row sums.
    pub fn marginal_a(&self) -> &[f64] {
        self.plan().marginal()
    }

    /// Returns the mass that each point of b receives: the plan's column sums.
    pub fn marginal_b(&self) -> &[f64] {
        self.plan().transpose().marginal()
    }

    /// Expresses the Gromov-Wasserstein plan as ordinary entropic transport. Returns a point cloud and a
    /// potential for each side, which give this same plan under the squared distance at the same ε. Returns
    /// `None` unless the solve ended on low-rank factors of the distances.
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

    /// Returns the coordinates of each space's points, or `None` for a space built from distances or edges.
    #[doc(hidden)]
    pub fn points(&self) -> [Option<&Matrix>; 2] {
        self.problem.spaces.each_ref().map(Space::points)
    }

    /// Returns the transport plan, as an operator that can be applied or queried without forming its matrix.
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
