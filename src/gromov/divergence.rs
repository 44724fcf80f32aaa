//! The debiased Gromov-Wasserstein divergence.

use std::ops::ControlFlow;

use super::problem::GromovProblem;
use super::settings::Gromov;
use super::solution::GromovSolution;
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Side};
use crate::plan::Status;

/// `SGW_ε = GW_ε(a, b) − ½GW_ε(a, a) − ½GW_ε(b, b) + ½ε(m(α)² − m(β)²)²`.
#[derive(Clone, Debug)]
pub struct GromovDivergence {
    value: f64,
    status: Status,
    solution: GromovSolution,
}

impl GromovDivergence {
    /// The divergence. With equal penalties it is 0 from a space to itself. Whether it can be negative is an open question.
    pub fn value(&self) -> f64 {
        self.value
    }

    /// `Converged` if all three solves are, and else the first status that is not.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The solve between the two spaces.
    pub fn solution(&self) -> &GromovSolution {
        &self.solution
    }
}

impl Gromov {
    /// Solves a problem, and each of its spaces against itself from the identity, under its own side's penalty.
    pub fn divergence(&self, device: &Device, problem: &GromovProblem) -> Result<GromovDivergence> {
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
            own.checked_epsilon().map(|_| own)
        })?;
        let solve = |problem, from_identity| {
            self.search(device, problem, from_identity, &mut |_| ControlFlow::Continue(()))
        };
        let same_features =
            !matches!(&problem.features, Some(Geometry::Clouds { points: [x, y], .. }) if x != y);
        let is_against_itself = problem.spaces[0] == problem.spaces[1]
            && problem.penalties[0] == problem.penalties[1]
            && same_features;
        let solution = solve(problem, is_against_itself)?;

        let (mut value, mut status) = (0.0, solution.status());
        if !is_against_itself {
            let [a, b] = problem.spaces.each_ref().map(|space| space.mass().powi(2));
            value = solution.value() + epsilon / 2.0 * (a - b).powi(2);
            for self_problem in &self_problems {
                let self_solution = solve(self_problem, true)?;
                value -= self_solution.value() / 2.0;
                status = status.and(self_solution.status());
            }
        }
        Ok(GromovDivergence { value, status, solution })
    }
}
