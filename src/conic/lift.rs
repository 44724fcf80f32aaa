//! Lifts a plan to the cone.

use super::Cone;
use crate::error::{Result, invalid};
use crate::model::{Cost, Geometry, Matrix, Side};
use crate::sinkhorn::{Plan, PlanEntry, Solution};

/// The lift takes the plan's heaviest pairs, up to at least this share of its mass.
const KEPT: f64 = 0.9999;

/// A unit of mass in a conic plan, from `[x, r]` to `[y, s]`. It carries `r^p` of a and `s^p` of b.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct ConicPair {
    /// The point of a. `None` is the apex: the mass only appears.
    pub row: Option<usize>,
    /// The point of b. `None` is the apex: the mass only vanishes.
    pub column: Option<usize>,
    /// The radius at a.
    pub r: f64,
    /// The radius at b.
    pub s: f64,
}

/// A plan on the cone whose two projections are exactly the weights of a and of b.
#[derive(Clone, Debug)]
pub struct ConicPlan {
    cone: Cone,
    pub(super) points: [Matrix; 2],
    pairs: Vec<ConicPair>,
}

impl Cone {
    /// Lifts a solution between point clouds: each point's weight is shared among its pairs as the plan
    /// shares its marginal. The lightest pairs, with at most 0.01% of the mass, are left out, and a point with
    /// none left goes to the apex.
    pub fn lift(self, solution: &Solution) -> Result<ConicPlan> {
        self.setting()?;
        let problem = solution.problem();
        let Geometry::Clouds { points, .. } = &problem.geometry else {
            return Err(invalid("solution", "a cost matrix has no points to lift"));
        };
        let entries = heavy_entries(solution.plan())?;
        let mut marginals = problem.weights().map(|weights| vec![0.0; weights.len()]);
        for entry in &entries {
            marginals[0][entry.row] += entry.mass;
            marginals[1][entry.column] += entry.mass;
        }
        let radius = |side: Side, i: usize, mass: f64| {
            self.radius(problem.weights[side][i] * (mass / marginals[side][i]))
        };
        let pair = |&PlanEntry { row, column, mass }: &PlanEntry| ConicPair {
            row: Some(row),
            column: Some(column),
            r: radius(Side::A, row, mass),
            s: radius(Side::B, column, mass),
        };
        let mut pairs: Vec<ConicPair> = entries.iter().map(pair).collect();
        for side in Side::BOTH {
            for (i, &weight) in problem.weights[side]
                .iter()
                .enumerate()
                .filter(|&(i, &weight)| weight > 0.0 && marginals[side][i] == 0.0)
            {
                let (own, apex) = ((Some(i), self.radius(weight)), (None, 0.0));
                let ((row, r), (column, s)) = side.pick((own, apex), (apex, own));
                pairs.push(ConicPair { row, column, r, s });
            }
        }
        Ok(ConicPlan { cone: self, points: points.clone(), pairs })
    }
}

pub(crate) fn heavy_entries(plan: Plan) -> Result<Vec<PlanEntry>> {
    let mass: f64 = plan.marginal().iter().sum();
    // Below this threshold all the pairs together are too light to matter.
    let least = (1.0 - KEPT) * mass / (plan.nrows() as f64 * plan.ncols() as f64);
    let mut threshold = (1.0 - KEPT) * mass / (plan.nrows() + plan.ncols()) as f64;
    loop {
        let entries = plan.to_sparse(threshold)?;
        if threshold <= least || entries.iter().map(|entry| entry.mass).sum::<f64>() >= KEPT * mass {
            return Ok(entries);
        }
        threshold /= 30.0;
    }
}

impl ConicPlan {
    /// Its pairs.
    pub fn pairs(&self) -> &[ConicPair] {
        &self.pairs
    }

    /// The sum of their cone costs. It is at least the unregularised transport value, and tends to it as the
    /// ε of the cone's own [`problem`](Cone::problem) shrinks.
    pub fn cost(&self) -> f64 {
        self.pairs.iter().map(|pair| self.cone.cost(self.distance(pair), pair.r, pair.s)).sum()
    }

    /// A pair with the apex stays at its one point.
    pub(super) fn ends(&self, pair: &ConicPair) -> [&[f64]; 2] {
        let (x, y) = (pair.row.map(|i| self.points[0].row(i)), pair.column.map(|j| self.points[1].row(j)));
        [x.or(y), y.or(x)].map(Option::unwrap_or_default)
    }

    pub(super) fn distance(&self, pair: &ConicPair) -> f64 {
        let [x, y] = self.ends(pair);
        Cost::Euclidean.between(x, y)
    }
}
