//! The two sides of a result, as the outputs show them.

use ferrot::{GromovSolution, Measure, Plan, Solution};
use ferrot_io::{Input, Origin};

/// One side, as it was given.
pub struct InputSide {
    /// None for the rows or the columns of a matrix.
    pub measure: Option<Measure>,
    pub weights: Vec<f64>,
    pub labels: Option<Vec<String>>,
    pub origin: Origin,
}

/// One side, with what the plan does to it.
#[derive(Clone, Copy)]
pub struct MatchedSide<'a> {
    pub input: &'a InputSide,
    pub marginal: &'a [f64],
    /// From this side.
    pub plan: Plan<'a>,
}

impl From<Input> for InputSide {
    fn from(Input { measure, labels, origin, .. }: Input) -> Self {
        Self { weights: measure.weights().to_vec(), measure: Some(measure), labels, origin }
    }
}

impl InputSide {
    /// The rows or the columns of a matrix.
    pub fn of_matrix(weights: Vec<f64>, labels: Option<&[String]>, origin: &Origin) -> Self {
        Self { measure: None, weights, labels: labels.map(<[String]>::to_vec), origin: origin.clone() }
    }

    /// The row's number, from 0, where there are no labels.
    pub fn label(&self, row: usize) -> String {
        self.labels.as_ref().map_or_else(|| row.to_string(), |labels| labels[row].clone())
    }
}

impl MatchedSide<'_> {
    /// The share of a point's mass that the plan moves.
    pub fn kept(&self, row: usize) -> f64 {
        if self.input.weights[row] > 0.0 { self.marginal[row] / self.input.weights[row] } else { 0.0 }
    }
}

/// What a transport solution and a Gromov-Wasserstein one have in common.
#[derive(Clone, Copy)]
pub struct Coupling<'a> {
    pub potentials: [&'a [f64]; 2],
    pub marginals: [&'a [f64]; 2],
    pub plan: Plan<'a>,
    /// Whether the two sides' points are in one space.
    pub shares_a_space: bool,
    /// Whether ε is 0, so that few pairs have mass.
    pub is_exact: bool,
}

impl<'a> From<&'a Solution> for Coupling<'a> {
    fn from(solution: &'a Solution) -> Self {
        Self {
            potentials: [solution.potential_a(), solution.potential_b()],
            marginals: [solution.marginal_a(), solution.marginal_b()],
            plan: solution.plan(),
            shares_a_space: true,
            is_exact: solution.epsilon() == 0.0,
        }
    }
}

impl<'a> From<&'a GromovSolution> for Coupling<'a> {
    fn from(solution: &'a GromovSolution) -> Self {
        Self {
            potentials: [solution.potential_a(), solution.potential_b()],
            marginals: [solution.marginal_a(), solution.marginal_b()],
            plan: solution.plan(),
            shares_a_space: false,
            is_exact: solution.epsilon() == 0.0,
        }
    }
}
