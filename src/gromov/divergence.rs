//! The debiased Gromov-Wasserstein divergence, which is to entropic GW what the Sinkhorn divergence is to
//! entropic transport:
//!
//! ```text
//! SGW_ε(a, b) = GW_ε(a, b) − ½GW_ε(a, a) − ½GW_ε(b, b) + ½ε(m(α)² − m(β)²)²
//! ```

use std::ops::ControlFlow;

use super::problem::GromovProblem;
use super::settings::{Gromov, StartOverride};
use super::solution::GromovSolution;
use crate::device::{Device, Precision};
use crate::error::{Result, invalid};
use crate::model::{Geometry, Side};
use crate::plan::{Status, Work};
use crate::solve::Gradient;

/// The three solves that make up a debiased Gromov-Wasserstein divergence are refined to a residual of
/// `GRADIENT_MARGIN · tolerance · √(S/V)`, where S is the divergence and V its largest term. This bounds the
/// gradient's relative error, because the gradient scales as √S and its error as `residual · √V`.
const GRADIENT_MARGIN: f64 = 3.0;
/// When the three terms of a Gromov-Wasserstein divergence nearly cancel and are solved again, their
/// tolerance is this fraction of the residual that is estimated to be just enough.
const SAFETY_FACTOR: f64 = 0.3;
/// The lowest tolerance to which the three terms of a Gromov-Wasserstein divergence are solved again when
/// they nearly cancel.
const FINEST_TOLERANCE: f64 = 1e-7;
/// A Gromov-Wasserstein divergence below this fraction of the product plan's cost is solved again in f64, or
/// is `Stalled` if the device does not allow f64. The f32 rounding error of a term is about 10⁻⁶ of that
/// cost, which is 1% of such a divergence.
const MIN_F32_FRACTION: f64 = 1e-4;
/// The smallest Gromov-Wasserstein divergence that is resolved, as a fraction of its largest term. If solving
/// the terms again leaves it below this, and they meet the user's tolerance, it is accepted as converged and
/// a negative value is reported as 0.
const SMALLEST_FRACTION: f64 = 1e-5;

/// The debiased Gromov-Wasserstein divergence between two spaces, as [`Gromov::divergence`] returns it:
///
/// ```text
/// SGW_ε = GW_ε(a, b) − ½GW_ε(a, a) − ½GW_ε(b, b) + ½ε(m(α)² − m(β)²)²
/// ```
///
/// `m(α)` and `m(β)` are the total masses of the two spaces.
///
/// ```
/// use ferrot::{Device, Gromov, GromovProblem, Space, Status};
///
/// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
/// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
/// let problem = GromovProblem::new(&a, &b).epsilon(0.01);
/// let divergence = Gromov::default().divergence(&Device::auto(), &problem)?;
///
/// // Debiasing cancels the entropic term, and leaves the distortion (3 − 1)² / 2.
/// assert_eq!(divergence.status(), Status::Converged);
/// assert!((divergence.value() - 2.0).abs() < 1e-3);
/// assert!(divergence.solution().value() > 2.01);
///
/// // Spaces this small are solved on their exact distances.
/// assert_eq!((divergence.value_error(), divergence.distance_error()), (0.0, 0.0));
/// assert!(divergence.work().pairs > 0);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct GromovDivergence {
    value: f64,
    status: Status,
    solution: GromovSolution,
    /// The solutions of GW(a, a) and GW(b, b). `None` if they are not needed, because a and b are identical
    /// or ε is 0.
    self_solutions: Option<[GromovSolution; 2]>,
    work: Work,
}

impl GromovDivergence {
    /// Combines the solutions of GW(a, b), GW(a, a) and GW(b, b) into the divergence.
    fn of_terms(solution: GromovSolution, self_solutions: [GromovSolution; 2]) -> Self {
        let [a, b] = solution.problem.spaces.each_ref().map(|space| space.mass().powi(2));
        let (mut value, mut status) =
            (solution.value() + solution.epsilon() / 2.0 * (a - b).powi(2), solution.status());
        for own in &self_solutions {
            (value, status) = (value - own.value() / 2.0, status.and(own.status()));
        }
        Self { value, status, solution, self_solutions: Some(self_solutions), work: Work::default() }
    }

    /// Returns the debiased Gromov-Wasserstein divergence SGW_ε. With equal penalties on both sides, it is 0
    /// between a space and itself. Whether it can be negative is an open question.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// Returns the divergence's sampling error, which is 0 unless a solve ended on approximate distances. It
    /// is the [`value_error`](GromovSolution::value_error) of GW(a, b), plus half of those of GW(a, a) and
    /// GW(b, b).
    pub fn value_error(&self) -> f64 {
        let with = |[a, b]: &[GromovSolution; 2]| {
            self.solution.value_error() + a.value_error().midpoint(b.value_error())
        };
        self.self_solutions.as_ref().map_or(0.0, with)
    }

    /// Returns the largest relative error of low-rank distances
    /// ([`distance_error`](GromovSolution::distance_error)) among the divergence's three solves. It is 0 if
    /// all of them ended on the exact distances.
    pub fn distance_error(&self) -> f64 {
        let own = self.self_solutions.iter().flatten().map(GromovSolution::distance_error);
        own.fold(self.solution.distance_error(), f64::max)
    }

    /// Returns `Converged` if the solves of GW(a, b), GW(a, a) and GW(b, b) all converged, and otherwise the
    /// status of the first that did not. It is `Stalled` if the divergence is too small for f32 and the
    /// device does not allow f64.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Returns the work and time of all the solves that the divergence needed.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// Returns the solution of the cross term GW(a, b), whose plan matches the two spaces.
    pub fn solution(&self) -> &GromovSolution {
        &self.solution
    }

    /// Returns the gradient of the divergence in the points and weights of a, or in its distances instead of
    /// its points if a is not a Euclidean or squared Euclidean cloud. The errors are those of
    /// [`GromovSolution::gradient_a`].
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Measure, Metric, Space};
    ///
    /// let a = Space::from_points(&Measure::uniform([[0.0], [1.0]])?, Metric::Euclidean)?;
    /// let b = Space::from_points(&Measure::uniform([[0.0], [3.0]])?, Metric::Euclidean)?;
    /// let problem = GromovProblem::new(&a, &b).epsilon(0.01);
    /// let divergence = Gromov::default().divergence(&Device::auto(), &problem)?;
    ///
    /// // With a's second point at x, the divergence is (x − 3)² / 2.
    /// assert!((divergence.gradient_a()?.points[(1, 0)] + 2.0).abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gradient_a(&self) -> Result<Gradient> {
        self.gradient(Side::A)
    }

    /// Returns the gradient of the divergence in the points and weights of b, or in its distances instead of
    /// its points if b is not a Euclidean or squared Euclidean cloud. The errors are those of
    /// [`GromovSolution::gradient_b`].
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Measure, Metric, Space};
    ///
    /// let a = Space::from_points(&Measure::uniform([[0.0], [1.0]])?, Metric::Euclidean)?;
    /// let b = Space::from_points(&Measure::uniform([[0.0], [3.0]])?, Metric::Euclidean)?;
    /// let problem = GromovProblem::new(&a, &b).epsilon(0.01);
    /// let divergence = Gromov::default().divergence(&Device::auto(), &problem)?;
    ///
    /// // With b's second point at y, the divergence is (1 − y)² / 2.
    /// assert!((divergence.gradient_b()?.points[(1, 0)] - 2.0).abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gradient_b(&self) -> Result<Gradient> {
        self.gradient(Side::B)
    }

    fn gradient(&self, side: Side) -> Result<Gradient> {
        if self.solution.epsilon() == 0.0 {
            return self.solution.gradient(side);
        }
        let own = self.self_solutions.as_ref().map_or(&self.solution, |solutions| &solutions[side]);
        let mut gradient =
            self.solution.gradient(side)?.add(-0.5, &own.gradient_a()?).add(-0.5, &own.gradient_b()?);
        let [mass, other_mass] = [side, side.other()].map(|side| self.solution.problem.spaces[side].mass());
        let slope = 2.0 * self.solution.epsilon() * mass * (mass * mass - other_mass * other_mass);
        gradient.weights.iter_mut().for_each(|weight| *weight += slope);
        Ok(gradient)
    }

    /// Returns the solutions of GW(a, b) and, if it was solved, GW(a, a): the terms that change when a flow
    /// moves a.
    pub(super) fn solutions_involving_a(&self) -> impl Iterator<Item = &GromovSolution> {
        [&self.solution].into_iter().chain(self.self_solutions.iter().map(|solutions| &solutions[Side::A]))
    }
}

impl Gromov {
    /// Computes the debiased divergence SGW_ε, by solving the problem and then each of its spaces against
    /// itself. Those two solves start from the identity plan, and put that space's penalty on both marginals.
    ///
    /// It is an error if [`solve`](Self::solve) would reject any of the three problems, or if features are
    /// given as a cost matrix, which has no costs within a space.
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Measure, Metric, Space};
    ///
    /// // A shape and a translated copy have no divergence, even at a large ε.
    /// let a = Space::from_points(&Measure::uniform([[0.0], [1.0], [3.0]])?, Metric::Euclidean)?;
    /// let b = Space::from_points(&Measure::uniform([[5.0], [6.0], [8.0]])?, Metric::Euclidean)?;
    /// let problem = GromovProblem::new(&a, &b).epsilon(0.5);
    /// assert!(Gromov::default().divergence(&Device::auto(), &problem)?.value().abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn divergence(&self, device: &Device, problem: &GromovProblem) -> Result<GromovDivergence> {
        self.warm_started_divergence(device, problem, None)
    }

    /// Computes the divergence, reusing `last`, the divergence of the same problem before a's points moved.
    /// GW(a, b) is warm-started from its plan, and GW(b, b) is copied from it. With `None`, all three terms
    /// are solved afresh.
    pub(super) fn warm_started_divergence(
        &self,
        device: &Device,
        problem: &GromovProblem,
        last: Option<&GromovDivergence>,
    ) -> Result<GromovDivergence> {
        let device = &device.metered();
        let epsilon = problem.checked_epsilon()?;
        let self_problems = Side::try_both(|side| {
            let mut own = problem.clone().epsilon(epsilon).penalty(problem.penalties[side].clone());
            own.spaces[side.other()] = own.spaces[side].clone();
            match &mut own.features {
                Some(Geometry::Clouds { points, .. }) => points[side.other()] = points[side].clone(),
                Some(Geometry::Dense(_)) => {
                    return Err(invalid(
                        "features",
                        "debiasing needs them as points, not as costs; give each side's features in place of \
                         the cost matrix",
                    ));
                }
                None => {}
            }
            if epsilon == 0.0 { Ok(own) } else { own.checked_epsilon().map(|_| own) }
        })?;
        let solve = |problem, start_override| {
            self.search(device, problem, start_override, &mut |_| ControlFlow::Continue(()))
        };
        let same_features =
            !matches!(&problem.features, Some(Geometry::Clouds { points: [x, y], .. }) if x != y);
        let is_against_itself = problem.spaces[0] == problem.spaces[1]
            && problem.penalties[0] == problem.penalties[1]
            && same_features;
        if is_against_itself {
            let solution = solve(problem, StartOverride::Identity)?;
            return Ok(GromovDivergence {
                value: 0.0,
                status: solution.status(),
                solution,
                self_solutions: None,
                work: Work::so_far(device),
            });
        }
        let solution = solve(
            problem,
            last.map_or(StartOverride::None, |last| StartOverride::Plan(last.solution.plan())),
        )?;
        if epsilon == 0.0 {
            // Without entropy GW(a, a) and GW(b, b) are 0, so the divergence is GW(a, b).
            return Ok(GromovDivergence {
                value: solution.value(),
                status: solution.status(),
                solution,
                self_solutions: None,
                work: Work::so_far(device),
            });
        }
        let self_solutions =
            Side::try_both(|side| match last.and_then(|last| last.self_solutions.as_ref()) {
                Some([_, known]) if side == Side::B => Ok(known.clone()),
                _ => solve(&self_problems[side], StartOverride::Identity),
            })?;
        let found = GromovDivergence::of_terms(solution, self_solutions);
        let found = self.refined(device, found)?;
        Ok(GromovDivergence { work: Work::so_far(device), ..found })
    }

    /// Refines a divergence whose three terms nearly cancel, as they do between nearly isometric spaces.
    ///
    /// The terms are solved again from their plans, to a residual low enough to bound the gradient's relative
    /// error, and in f64 if f32 rounding would be visible in the value. Nothing is done unless all three
    /// converged, on the exact distances.
    fn refined(&self, device: &Device, mut found: GromovDivergence) -> Result<GromovDivergence> {
        let magnitude = found.solution.mass().powi(2) * found.solution.problem.cost_magnitude();
        let mut tolerance = self.tolerance;
        while let (Status::Converged, Some([a, b])) = (found.status, &found.self_solutions)
            && found.distance_error() == 0.0
        {
            let (terms, size) = ([&found.solution, a, b], found.value.abs());
            let largest = terms.iter().map(|term| term.value().abs()).fold(0.0, f64::max);
            let needed = (self.tolerance * GRADIENT_MARGIN * (size / largest).sqrt()).max(FINEST_TOLERANCE);
            let is_in_f32 = terms.iter().any(|term| term.precision() == Precision::F32);
            let needs_f64 = size < MIN_F32_FRACTION * magnitude;
            if needs_f64 && is_in_f32 && !device.allows_f64() {
                found.status = Status::Stalled;
            }
            if tolerance <= needed && !(needs_f64 && is_in_f32) || found.status == Status::Stalled {
                break;
            }
            tolerance = tolerance.min((SAFETY_FACTOR * needed).max(FINEST_TOLERANCE));
            let (solver, device) =
                (self.clone().tolerance(tolerance), if needs_f64 { device.in_f64() } else { device.clone() });
            let again = |term: &GromovSolution| {
                let problem = term.problem.clone().epsilon(term.epsilon());
                solver.search(&device, &problem, StartOverride::Plan(term.plan()), &mut |_| {
                    ControlFlow::Continue(())
                })
            };
            let terms = [again(terms[0])?, again(a)?, again(b)?];
            let meets_tolerance = terms.iter().all(|term| term.residual() <= self.tolerance);
            let [solution, self_solutions @ ..] = terms;
            found = GromovDivergence::of_terms(solution, self_solutions);
            // The divergence is too small to resolve, so accept it if the terms meet the user's tolerance,
            // even if they missed the tighter one.
            if found.value.abs() <= SMALLEST_FRACTION * largest
                && meets_tolerance
                && found.status != Status::Cancelled
            {
                (found.value, found.status) = (found.value.max(0.0), Status::Converged);
                break;
            }
        }
        Ok(found)
    }
}
