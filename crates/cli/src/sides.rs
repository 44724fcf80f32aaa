//! Views of a problem's two sides and of its solution, shared by the code that writes tables, plots and
//! files.

use ferrot::{GromovSolution, Measure, Plan, Solution};
use ferrot_io::{Input, Provenance};

/// One side (a or b) of a problem as read from its file, whether that held points or a matrix.
pub struct InputSide {
    /// The side's points and weights, or `None` if it is the rows or columns of a cost or distance matrix.
    pub measure: Option<Measure>,
    pub weights: Vec<f64>,
    pub labels: Option<Vec<String>>,
    pub origin: Provenance,
}

/// One input side together with its part of the solution: its marginal, and the plan seen from that side.
#[derive(Clone, Copy)]
pub struct MatchedSide<'a> {
    pub input: &'a InputSide,
    pub marginal: &'a [f64],
    /// The plan with this side's points as its rows, so transposed for side b.
    pub plan: Plan<'a>,
}

impl From<Input> for InputSide {
    fn from(Input { measure, labels, origin, .. }: Input) -> Self {
        Self { weights: measure.weights().to_vec(), measure: Some(measure), labels, origin }
    }
}

impl InputSide {
    /// Returns a side that has no coordinates, because its points are the rows or the columns of a cost or
    /// distance matrix.
    pub fn of_matrix(weights: Vec<f64>, labels: Option<&[String]>, origin: &Provenance) -> Self {
        Self { measure: None, weights, labels: labels.map(<[String]>::to_vec), origin: origin.clone() }
    }

    /// Returns the label of point `row`, or its index from 0 if the input has no labels.
    pub fn label(&self, row: usize) -> String {
        self.labels.as_ref().map_or_else(|| row.to_string(), |labels| labels[row].clone())
    }
}

impl MatchedSide<'_> {
    /// Returns the fraction of point `row`'s weight that the plan moves (marginal / weight), or 0 if the
    /// weight is 0. It exceeds 1 where an unbalanced plan creates mass.
    pub fn kept(&self, row: usize) -> f64 {
        if self.input.weights[row] > 0.0 { self.marginal[row] / self.input.weights[row] } else { 0.0 }
    }
}

/// The parts that a transport solution and a Gromov-Wasserstein solution have in common, so that one set of
/// writers serves both. The arrays are indexed by side.
#[derive(Clone, Copy)]
pub struct Coupling<'a> {
    pub potentials: [&'a [f64]; 2],
    pub marginals: [&'a [f64]; 2],
    pub plan: Plan<'a>,
    /// Whether the two sides' points lie in the same space: true for transport, false for Gromov-Wasserstein.
    pub shares_a_space: bool,
    /// Whether ε is 0, in which case the plan is sparse.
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
