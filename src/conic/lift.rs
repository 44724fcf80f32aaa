//! Lifts a plan to the cone.

use super::Cone;
use crate::error::{Result, invalid};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::plan::{Plan, PlanEntry};
use crate::solve::Solution;

/// The lift takes the plan's heaviest pairs, up to at least this share of its mass.
const KEPT_SHARE: f64 = 0.9999;
/// Each try at a threshold is a pass over the pairs, so it falls by this large factor.
const THRESHOLD_STEP: f64 = 30.0;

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
        let pair = |pair: &LiftedPair| ConicPair {
            row: Some(pair.row),
            column: Some(pair.column),
            r: self.radius(pair.carried[Side::A]),
            s: self.radius(pair.carried[Side::B]),
        };
        let lift = Lift::new(solution.plan(), problem.weights())?;
        let mut pairs: Vec<ConicPair> = lift.pairs.iter().map(pair).collect();
        for side in Side::BOTH {
            for &i in &lift.unmatched[side] {
                let (own, apex) = ((Some(i), self.radius(problem.weights[side][i])), (None, 0.0));
                let ((row, r), (column, s)) = side.pick((own, apex), (apex, own));
                pairs.push(ConicPair { row, column, r, s });
            }
        }
        Ok(ConicPlan { cone: self, points: points.clone(), pairs })
    }
}

/// A plan's heaviest pairs, with each point's weight shared among its pairs as the plan shares its marginal.
pub(crate) struct Lift {
    pub pairs: Vec<LiftedPair>,
    /// The points of each side that have weight and no pair.
    unmatched: [Vec<usize>; 2],
}

pub(crate) struct LiftedPair {
    pub row: usize,
    pub column: usize,
    /// The weight of a, and that of b, which the pair carries.
    pub carried: [f64; 2],
}

impl Lift {
    pub fn new(plan: Plan, weights: [&[f64]; 2]) -> Result<Self> {
        let entries = heavy_entries(plan)?;
        let mut marginals = weights.map(|weights| vec![0.0; weights.len()]);
        for entry in &entries {
            marginals[Side::A][entry.row] += entry.mass;
            marginals[Side::B][entry.column] += entry.mass;
        }
        let pair = |&PlanEntry { row, column, mass }: &PlanEntry| {
            let carried = |side: Side, i: usize| weights[side][i] * (mass / marginals[side][i]);
            LiftedPair { row, column, carried: [carried(Side::A, row), carried(Side::B, column)] }
        };
        let unmatched = Side::BOTH.map(|side| {
            (0..weights[side].len())
                .filter(|&i| weights[side][i] > 0.0 && marginals[side][i] == 0.0)
                .collect()
        });
        Ok(Self { pairs: entries.iter().map(pair).collect(), unmatched })
    }
}

/// The entries above a threshold that falls until they hold [`KEPT_SHARE`] of the mass.
pub(super) fn heavy_entries(plan: Plan) -> Result<Vec<PlanEntry>> {
    if plan.is_sparse() {
        return plan.to_sparse(0.0);
    }
    let mass: f64 = plan.marginal().iter().sum();
    // Below this threshold all the pairs together are too light to matter.
    let least = (1.0 - KEPT_SHARE) * mass / (plan.nrows() as f64 * plan.ncols() as f64);
    let mut threshold = (1.0 - KEPT_SHARE) * mass / (plan.nrows() + plan.ncols()) as f64;
    loop {
        let entries = plan.to_sparse(threshold)?;
        if threshold <= least || entries.iter().map(|entry| entry.mass).sum::<f64>() >= KEPT_SHARE * mass {
            return Ok(entries);
        }
        threshold /= THRESHOLD_STEP;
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
