//! The debiased Gromov-Wasserstein divergence.

use std::ops::ControlFlow;

use super::problem::GromovProblem;
use super::settings::{Gromov, StartOverride};
use super::solution::GromovSolution;
use crate::device::{Device, Precision};
use crate::error::{Result, invalid};
use crate::model::{Geometry, Side};
use crate::plan::{Status, Work};
use crate::solve::Gradient;

/// The gradient's size goes as √S, for a divergence S, and its error as the residual times √V, for terms of size V. So the
/// residual must be under the tolerance times this many √(S/V).
const GRADIENT_MARGIN: f64 = 3.0;
/// A second solve aims this far under the residual that should just suffice, and no lower than the finest tolerance.
const SAFETY: f64 = 0.3;
const FINEST_TOLERANCE: f64 = 1e-7;
/// f32 rounds a term by about 10⁻⁶ of the product plan's cost, which is 1% of a divergence at this share of that cost.
const MIN_F32_SHARE: f64 = 1e-4;
/// A divergence is resolved down to this share of its terms. Under that, one that is negative is 0.
const SMALLEST_SHARE: f64 = 1e-5;

/// `SGW_ε = GW_ε(a, b) − ½GW_ε(a, a) − ½GW_ε(b, b) + ½ε(m(α)² − m(β)²)²`.
#[derive(Clone, Debug)]
pub struct GromovDivergence {
    value: f64,
    status: Status,
    solution: GromovSolution,
    /// Each space against itself, unless the two are one or ε is 0.
    self_solutions: Option<[GromovSolution; 2]>,
    work: Work,
}

impl GromovDivergence {
    fn of_terms(solution: GromovSolution, self_solutions: [GromovSolution; 2]) -> Self {
        let [a, b] = solution.problem.spaces.each_ref().map(|space| space.mass().powi(2));
        let (mut value, mut status) =
            (solution.value() + solution.epsilon() / 2.0 * (a - b).powi(2), solution.status());
        for own in &self_solutions {
            (value, status) = (value - own.value() / 2.0, status.and(own.status()));
        }
        Self { value, status, solution, self_solutions: Some(self_solutions), work: Work::default() }
    }

    /// The divergence. With equal penalties it is 0 from a space to itself. Whether it can be negative is an open question.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// The sum of its terms' [`value_error`](GromovSolution::value_error).
    pub fn value_error(&self) -> f64 {
        let with = |[a, b]: &[GromovSolution; 2]| {
            self.solution.value_error() + a.value_error().midpoint(b.value_error())
        };
        self.self_solutions.as_ref().map_or(0.0, with)
    }

    /// The largest of its terms' [`distance_error`](GromovSolution::distance_error).
    pub fn distance_error(&self) -> f64 {
        let own = self.self_solutions.iter().flatten().map(GromovSolution::distance_error);
        own.fold(self.solution.distance_error(), f64::max)
    }

    /// `Converged` if all three solves are, and else the first status that is not.
    pub fn status(&self) -> Status {
        self.status
    }

    /// What all its solves ran, and what they cost.
    pub fn work(&self) -> &Work {
        &self.work
    }

    /// The solve between the two spaces.
    pub fn solution(&self) -> &GromovSolution {
        &self.solution
    }

    /// The gradient of the divergence in a, in the form of [`GromovSolution::gradient_a`].
    pub fn gradient_a(&self) -> Result<Gradient> {
        self.gradient(Side::A)
    }

    /// The same for b.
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

    /// The solves between the spaces, and of a against itself.
    pub(super) fn moving_solutions(&self) -> impl Iterator<Item = &GromovSolution> {
        [&self.solution].into_iter().chain(self.self_solutions.iter().map(|solutions| &solutions[Side::A]))
    }
}

impl Gromov {
    /// Solves a problem, and each of its spaces against itself from the identity, under its own side's penalty.
    pub fn divergence(&self, device: &Device, problem: &GromovProblem) -> Result<GromovDivergence> {
        self.divergence_after(device, problem, None)
    }

    /// `last` is that of the same problem before a moved, whose b needs no new solve against itself.
    pub(super) fn divergence_after(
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
                    return Err(invalid("features", "debiasing needs them as points, not as costs"));
                }
                None => {}
            }
            if epsilon == 0.0 { Ok(own) } else { own.checked_epsilon().map(|_| own) }
        })?;
        let solve =
            |problem, origin| self.search(device, problem, origin, &mut |_| ControlFlow::Continue(()));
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
            last.map_or(StartOverride::Start, |last| StartOverride::Plan(last.solution.plan())),
        )?;
        if epsilon == 0.0 {
            // A space matches itself at no cost.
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

    /// Between near copies the three terms almost cancel. They are then solved again from their plans, to a residual that
    /// holds the gradient's relative error, and in f64 where f32's rounding would show in the value.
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
            let needs_f64 = size < MIN_F32_SHARE * magnitude;
            if needs_f64 && is_in_f32 && !device.allows_f64() {
                found.status = Status::Stalled;
            }
            if tolerance <= needed && !(needs_f64 && is_in_f32) || found.status == Status::Stalled {
                break;
            }
            tolerance = tolerance.min((SAFETY * needed).max(FINEST_TOLERANCE));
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
            // Under the floor, the finer tolerance is only a best effort.
            if found.value.abs() <= SMALLEST_SHARE * largest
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
