//! Lifts a transport plan π to a plan on the cone, by dividing each point's weight among its pairs in
//! proportion to the plan. With a radius `r` standing for the mass `r^p`, the pair `(i, j)` gets the radii
//!
//! ```text
//! r^p = α_i π_ij / Σ_k π_ik        s^p = β_j π_ij / Σ_k π_kj
//! ```

use super::Cone;
use crate::error::{Result, invalid};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::plan::{Plan, PlanEntry};
use crate::solve::Solution;

/// When an entropic plan is lifted to the cone or turned into a geodesic's particles, only its heaviest
/// entries are kept, and they must hold at least this fraction of its mass.
const KEPT_FRACTION: f64 = 0.9999;
/// When a plan's heaviest entries are extracted for a conic lift or a geodesic, the factor by which the
/// threshold falls if the entries above it hold too little mass. It is large because each attempt takes a
/// pass over all pairs.
const THRESHOLD_STEP: f64 = 30.0;

/// One atom of a [`ConicPlan`], of unit weight, from the cone point `[x, r]` to the cone point `[y, s]`.
///
/// It accounts for the mass `r^p` of a at `x`, and `s^p` of b at `y`, where `p` is 2 or 1, as the [`Cone`]
/// states.
///
/// ```
/// use ferrot::{Cone, Device, Measure, Sinkhorn};
///
/// let (a, b) = (Measure::new([[0.0]], [4.0])?, Measure::new([[0.5]], [9.0])?);
/// let cone = Cone::GaussianHellinger { rho: 1.0 };
/// let solution = Sinkhorn::default().solve(&Device::auto(), &cone.problem(&a, &b)?)?;
/// let pair = cone.lift(&solution)?.pairs()[0];
/// // On this cone a radius is the square root of a mass.
/// assert_eq!((pair.row, pair.column, pair.r, pair.s), (Some(0), Some(0), 2.0, 3.0));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct ConicPair {
    /// The index of the source point in a. `None` is the cone's apex: the pair's mass is created at its point
    /// of b.
    pub row: Option<usize>,
    /// The index of the target point in b. `None` is the cone's apex: the pair's mass is destroyed at its
    /// point of a.
    pub column: Option<usize>,
    /// The radius on the cone at the source point, which encodes the mass taken from a. It is 0 at the apex.
    pub r: f64,
    /// The radius on the cone at the target point, which encodes the mass delivered to b. It is 0 at the
    /// apex.
    pub s: f64,
}

/// A transport plan on the cone, made by [`Cone::lift`]. At each point of a and of b, the masses that its
/// pairs account for sum exactly to that point's weight.
///
/// ```
/// use ferrot::{Cone, Device, Measure, Sinkhorn};
///
/// // The points are farther apart than πδ, so each is paired with the apex.
/// let (a, b) = (Measure::new([[0.0]], [4.0])?, Measure::new([[10.0]], [9.0])?);
/// let cone = Cone::WassersteinFisherRao { delta: 1.0 };
/// let plan = cone.lift(&Sinkhorn::default().solve(&Device::auto(), &cone.problem(&a, &b)?)?)?;
/// let ends: Vec<_> = plan.pairs().iter().map(|pair| (pair.row, pair.column)).collect();
/// assert_eq!(ends, [(Some(0), None), (None, Some(0))]);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ConicPlan {
    cone: Cone,
    pub(super) points: [Matrix; 2],
    pairs: Vec<ConicPair>,
}

impl Cone {
    /// Lifts a solution between point clouds to a plan on this cone. Each point's weight is divided among its
    /// pairs in proportion to the plan's entries. An entropic plan's lightest pairs, which hold at most 0.01%
    /// of the mass, are dropped. A point that is left with no pair is paired with the cone's apex, which has
    /// no mass.
    ///
    /// Fails if the cone's parameters are invalid, if the problem has a cost matrix, or if there are too many
    /// pairs for [`Plan::to_sparse`].
    ///
    /// ```
    /// use ferrot::{Cone, Device, Measure, Sinkhorn};
    ///
    /// let (a, b) = (Measure::new([[0.0]], [4.0])?, Measure::uniform([[-0.5], [0.5]])?);
    /// let cone = Cone::GaussianHellinger { rho: 1.0 };
    /// let plan = cone.lift(&Sinkhorn::default().solve(&Device::auto(), &cone.problem(&a, &b)?)?)?;
    /// // By symmetry, each of the two pairs carries half of a's mass: r² = 2.
    /// assert_eq!(plan.pairs().len(), 2);
    /// assert!(plan.pairs().iter().all(|pair| (pair.r * pair.r - 2.0).abs() < 1e-3));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn lift(self, solution: &Solution) -> Result<ConicPlan> {
        self.cost_and_penalty()?;
        let problem = solution.problem();
        let Geometry::Clouds { points, .. } = &problem.geometry else {
            return Err(invalid(
                "solution",
                "a cost matrix has no points to lift; solve between point clouds",
            ));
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

/// The lift of a plan to the cone: the plan's heaviest pairs, with each point's weight divided among its
/// pairs in proportion to the plan's entries.
pub(crate) struct Lift {
    pub pairs: Vec<LiftedPair>,
    /// For each side, the indices of the points that have positive weight but belong to none of the plan's
    /// kept pairs. On the cone, their mass is destroyed or created.
    unmatched: [Vec<usize>; 2],
}

/// A pair of a plan (point `row` of a and point `column` of b), with the weight that it carries from each.
pub(crate) struct LiftedPair {
    pub row: usize,
    pub column: usize,
    /// The part of each end point's weight that is assigned to this pair, `weight · plan entry / marginal`,
    /// indexed by side.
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

/// Returns the plan's heaviest entries, lowering a threshold until those above it hold [`KEPT_FRACTION`] of
/// the mass. A sparse plan returns all of its entries.
pub(super) fn heavy_entries(plan: Plan) -> Result<Vec<PlanEntry>> {
    if plan.is_sparse() {
        return plan.to_sparse(0.0);
    }
    let mass: f64 = plan.marginal().iter().sum();
    // Even if all N·M entries were below this threshold, together they would hold no more than the mass that
    // may be dropped.
    let least = (1.0 - KEPT_FRACTION) * mass / (plan.nrows() as f64 * plan.ncols() as f64);
    let mut threshold = (1.0 - KEPT_FRACTION) * mass / (plan.nrows() + plan.ncols()) as f64;
    loop {
        let entries = plan.to_sparse(threshold)?;
        if threshold <= least || entries.iter().map(|entry| entry.mass).sum::<f64>() >= KEPT_FRACTION * mass {
            return Ok(entries);
        }
        threshold /= THRESHOLD_STEP;
    }
}

impl ConicPlan {
    /// Returns the plan's pairs, including those with the cone's apex.
    pub fn pairs(&self) -> &[ConicPair] {
        &self.pairs
    }

    /// Returns the sum of the pairs' cone costs ([`Cone::cost`]). It is an upper bound on the unregularised
    /// transport value, and tends to that value as the ε of the cone's own [`problem`](Cone::problem) tends
    /// to 0.
    ///
    /// ```
    /// use ferrot::{Cone, Device, Measure, Sinkhorn};
    ///
    /// // The mass grows in place from 4 to 9, at the cost (√9 − √4)².
    /// let (a, b) = (Measure::new([[0.0]], [4.0])?, Measure::new([[0.0]], [9.0])?);
    /// let cone = Cone::GaussianHellinger { rho: 1.0 };
    /// let plan = cone.lift(&Sinkhorn::default().solve(&Device::auto(), &cone.problem(&a, &b)?)?)?;
    /// assert_eq!(plan.cost(), 1.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn cost(&self) -> f64 {
        self.pairs.iter().map(|pair| self.cone.cost(self.distance(pair), pair.r, pair.s)).sum()
    }

    /// Returns the start and end positions of `pair`. If one end is the cone's apex, both are the position of
    /// the other end.
    pub(super) fn ends(&self, pair: &ConicPair) -> [&[f64]; 2] {
        let (x, y) = (pair.row.map(|i| self.points[0].row(i)), pair.column.map(|j| self.points[1].row(j)));
        [x.or(y), y.or(x)].map(Option::unwrap_or_default)
    }

    pub(super) fn distance(&self, pair: &ConicPair) -> f64 {
        let [x, y] = self.ends(pair);
        Cost::Euclidean.between(x, y)
    }
}
