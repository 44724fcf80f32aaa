//! The debiased Gromov-Wasserstein divergence.

use std::ops::ControlFlow;

use super::problem::GromovProblem;
use super::settings::{Gromov, Origin};
use super::solution::GromovSolution;
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Side};
use crate::plan::{Status, Work};
use crate::sinkhorn::Gradient;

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
            let solution = solve(problem, Origin::Identity)?;
            return Ok(GromovDivergence {
                value: 0.0,
                status: solution.status(),
                solution,
                self_solutions: None,
                work: Work::so_far(device),
            });
        }
        let solution = solve(problem, last.map_or(Origin::Start, |last| Origin::Plan(last.solution.plan())))?;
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
                _ => solve(&self_problems[side], Origin::Identity),
            })?;
        let [a, b] = problem.spaces.each_ref().map(|space| space.mass().powi(2));
        let (mut value, mut status) = (solution.value() + epsilon / 2.0 * (a - b).powi(2), solution.status());
        for own in &self_solutions {
            (value, status) = (value - own.value() / 2.0, status.and(own.status()));
        }
        Ok(GromovDivergence {
            value,
            status,
            solution,
            self_solutions: Some(self_solutions),
            work: Work::so_far(device),
        })
    }
}
