//! A Gromov-Wasserstein problem.

use super::objective::mismatch::Mismatch;
use super::objective::penalty::ProductPenalty;
use super::space::{Distances, Space, check_stored};
use crate::error::{Error, Result, invalid};
use crate::model::{Cost, Geometry, Penalty, Side, check_epsilon, check_mass, partial_penalties};
use crate::numeric::Matrix;
use crate::strategy::solvers::factors_pay;

/// The default ε, as a share of the product plan's cost.
const RELATIVE_EPSILON: f64 = 0.01;
/// The most pairs N·M under an exponent other than 2, where each step's contraction sums (N·M)² terms.
const MAX_DIRECT_PAIRS: usize = 1 << 16;
/// The inliers' cost sets the default ε down to this share of the cost over all the points, which f64 must also resolve.
const MIN_INLIER_COST: f64 = 1e-9;
/// Above this ratio of the costs to ε, one f64 rounding of a cost is about ε or more.
const MAX_COST_OVER_EPSILON: f64 = 1e16;

/// Minimise, over plans `π ≥ 0` between two [`Space`]s,
///
/// ```text
/// Σ |d(x_i, x_k) − d(y_j, y_l)|^p π_ij π_kl + D_a(π₁⊗π₁ | α⊗α) + D_b(π₂⊗π₂ | β⊗β) + ε KL(π⊗π | (α⊗β)⊗(α⊗β))
/// ```
///
/// The first term is the *distortion*. The defaults are `p = 2`, balanced marginals, and an ε of 1% of the
/// mean of `|d − d′|^p`, far outliers aside where they can be dropped. A problem is cheap to clone. Solving checks the settings.
#[derive(Clone, Debug)]
#[must_use]
pub struct GromovProblem {
    pub(super) spaces: [Space; 2],
    pub(super) penalties: [Penalty; 2],
    pub(super) exponent: f64,
    has_kl_loss: bool,
    pub(super) features: Option<Geometry>,
    /// The distortion's share θ, which is 1 without features.
    pub(super) trade_off: f64,
    /// The mass that the plan must have, if it is partial.
    mass: Option<f64>,
    pub(super) epsilon: Option<f64>,
}

impl GromovProblem {
    /// Matches the points of `a` to those of `b`.
    pub fn new(a: &Space, b: &Space) -> Self {
        let (spaces, penalties) = ([a.clone(), b.clone()], Default::default());
        Self {
            spaces,
            penalties,
            exponent: 2.0,
            has_kl_loss: false,
            features: None,
            trade_off: 1.0,
            mass: None,
            epsilon: None,
        }
    }

    /// Sets the strength ε of the entropic term, in the units of `|d − d′|^p`. At 0 the solve is by conditional
    /// gradient, and the marginals must be balanced, partial, or one of them free.
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon), ..self }
    }

    /// Makes the matching partial: the plan has this mass, and neither marginal exceeds its weights. That takes the place
    /// of the penalties.
    pub fn mass(self, mass: f64) -> Self {
        Self { mass: Some(mass), ..self }
    }

    /// Sets the penalty of both marginals: balanced, KL, Berg or free. One free side makes the problem *semi-relaxed*.
    pub fn penalty(self, penalty: Penalty) -> Self {
        self.penalty_a(penalty.clone()).penalty_b(penalty)
    }

    /// Sets the penalty of the first marginal.
    pub fn penalty_a(mut self, penalty: Penalty) -> Self {
        self.penalties[Side::A] = penalty;
        self
    }

    /// Sets the penalty of the second marginal.
    pub fn penalty_b(mut self, penalty: Penalty) -> Self {
        self.penalties[Side::B] = penalty;
        self
    }

    /// Sets the exponent `p` of the distortion, up to 4. Any but 2 takes O(N²M²) time, and N·M of at most 65,536.
    pub fn exponent(self, exponent: f64) -> Self {
        Self { exponent, ..self }
    }

    /// Compares distances by `d log(d / d′) − d + d′`, in place of a power of their difference. They must not be negative,
    /// and 10⁻¹⁸ is added under the logarithm. It takes up to 10,000 points a side.
    pub fn kl_loss(self) -> Self {
        Self { has_kl_loss: true, ..self }
    }

    pub(super) fn mismatch(&self) -> Mismatch {
        if self.has_kl_loss { Mismatch::KullbackLeibler } else { Mismatch::Power(self.exponent) }
    }

    /// Fuses in a cost `F` between the points of the two spaces. With `θ = trade_off`, from 0 to 1, the first
    /// term becomes `θ · distortion + (1 − θ) · m(π) ⟨F, π⟩`, where `m(π)` is the plan's mass.
    pub fn feature_costs(self, costs: impl Into<Matrix>, trade_off: f64) -> Self {
        Self { features: Some(Geometry::Dense(costs.into())), trade_off, ..self }
    }

    /// As [`feature_costs`](Self::feature_costs), with the squared distances between features, a row per point.
    pub fn features(self, a: impl Into<Matrix>, b: impl Into<Matrix>, trade_off: f64) -> Self {
        let features =
            Geometry::Clouds { points: [a.into(), b.into()].map(Matrix::widened), cost: Cost::SqEuclidean };
        Self { features: Some(features), trade_off, ..self }
    }

    pub(super) fn lens(&self) -> [usize; 2] {
        self.spaces.each_ref().map(Space::len)
    }

    pub(super) fn weights(&self) -> [&[f64]; 2] {
        self.spaces.each_ref().map(Space::weights)
    }

    /// The penalties that the solver applies, and the plan's mass if they do not imply it.
    pub(super) fn applied_penalties(&self) -> ([Penalty; 2], Option<f64>) {
        self.mass
            .map_or_else(|| (self.penalties.clone(), None), |mass| partial_penalties(mass, self.weights()))
    }

    /// The plan's mass, if the constraints leave no choice of it.
    pub(super) fn fixed_mass(&self) -> Option<f64> {
        let balanced = Side::BOTH.into_iter().find(|&side| !self.may_drop_points(side));
        balanced.map(|side| self.spaces[side].mass()).or(self.mass)
    }

    pub(super) fn may_drop_points(&self, side: Side) -> bool {
        self.applied_penalties().0[side] != Penalty::balanced()
    }

    /// Whether the linearised cost has a rank that is low enough to pay.
    pub(super) fn is_low_rank(&self) -> bool {
        let is_large = self.lens().iter().any(|&len| len > Space::MAX_STORED_POINTS);
        let pays = |space: &Space| match &space.distances {
            Distances::Between(points, Cost::SqEuclidean) => {
                is_large || factors_pay(points.nrows(), points.ncols())
            }
            Distances::Factored(..) => true,
            _ => false,
        };
        self.is_bilinear() && self.spaces.iter().all(pays)
    }

    /// Whether it can first be solved on approximate factors of its distances.
    pub(super) fn has_surrogate(&self) -> bool {
        self.is_bilinear() && !self.is_low_rank() && self.spaces.iter().all(Space::is_symmetric)
    }

    /// Whether distances of low rank would give a linearised cost of low rank.
    fn is_bilinear(&self) -> bool {
        self.mismatch() == Mismatch::Power(2.0) && !matches!(self.features, Some(Geometry::Dense(_)))
    }

    /// Checks the settings, and gives the ε to solve at.
    pub(super) fn checked_epsilon(&self) -> Result<f64> {
        self.check_exponent()?;
        self.check_size()?;
        self.check_features()?;
        self.check_kl_loss()?;
        for side in Side::BOTH {
            let (argument, penalty) = (side.pick("penalty of a", "penalty of b"), &self.penalties[side]);
            penalty.check(argument, self.spaces[side].len())?;
            if matches!(ProductPenalty::of(penalty), None | Some(ProductPenalty::AtMost)) {
                return Err(invalid(
                    argument,
                    "Gromov-Wasserstein takes balanced, free, a mass, or kl or berg with one rho: it penalises the marginal's product \
                     with itself, and only these split that into a problem that Sinkhorn solves",
                ));
            }
        }
        if let Some(mass) = self.mass {
            check_mass(mass, self.weights(), &self.penalties)?;
        }
        if self.epsilon == Some(0.0) {
            if self.fixed_mass().is_none() || !self.penalties.iter().all(Penalty::is_hard) {
                return Err(invalid(
                    "epsilon",
                    "must be positive, unless the plan is balanced, partial or semi-relaxed",
                ));
            }
            return check_stored(self.lens()[0].max(self.lens()[1])).map(|()| 0.0);
        }
        let cost = self.cost_magnitude();
        let epsilon = self.epsilon.unwrap_or_else(|| {
            let scale = [self.inlier_cost(), cost].into_iter().find(|&own| own > 0.0).unwrap_or(1.0);
            RELATIVE_EPSILON * scale.max(MIN_INLIER_COST * cost)
        });
        check_epsilon(epsilon)?;
        if cost / epsilon > MAX_COST_OVER_EPSILON {
            return Err(invalid(
                "epsilon",
                format!("{epsilon:e} is lost in the rounding of costs near {cost:.1e}"),
            ));
        }
        Ok(epsilon)
    }

    pub(super) fn check_convex_exponent(&self) -> Result<()> {
        if self.has_kl_loss {
            return Err(invalid("loss", "kl has no lower bound and no limit"));
        }
        if self.exponent < 1.0 {
            return Err(invalid("exponent", "must be at least 1 for a lower bound or a limit"));
        }
        self.check_exponent()
    }

    fn check_exponent(&self) -> Result<()> {
        if self.exponent > 0.0 && self.exponent <= 4.0 {
            return Ok(());
        }
        Err(invalid("exponent", format!("must be above 0 and at most 4, not {}", self.exponent)))
    }

    fn check_kl_loss(&self) -> Result<()> {
        if self.has_kl_loss && self.exponent != 2.0 {
            return Err(invalid("exponent", "has no part in the kl loss"));
        }
        self.spaces.iter().try_for_each(|space| match &space.distances {
            Distances::Stored(distances, _) if self.has_kl_loss => {
                distances.check("distances", "0 or more under the kl loss", |d| d >= 0.0)
            }
            _ => Ok(()),
        })
    }

    fn check_size(&self) -> Result<()> {
        let [rows, columns] = self.lens();
        if self.exponent != 2.0 && rows.saturating_mul(columns) > MAX_DIRECT_PAIRS {
            return Err(Error::TooLarge(format!(
                "an exponent other than 2 takes at most {} pairs of points, not {rows} × {columns}; subsample them",
                MAX_DIRECT_PAIRS
            )));
        }
        if self.is_low_rank() || self.has_surrogate() { Ok(()) } else { check_stored(rows.max(columns)) }
    }

    fn check_features(&self) -> Result<()> {
        let Some(features) = &self.features else { return Ok(()) };
        if !(0.0..=1.0).contains(&self.trade_off) {
            return Err(invalid("trade-off", format!("must be from 0 to 1, not {}", self.trade_off)));
        }
        let ([rows, columns], [n, m]) = (Side::BOTH.map(|side| features.len(side)), self.lens());
        if [rows, columns] != [n, m] {
            return Err(invalid(
                "features",
                format!("are of {rows} and {columns} points, and the spaces have {n} and {m}"),
            ));
        }
        let matrices = match features {
            Geometry::Clouds { points, .. } => &points[..],
            Geometry::Dense(costs) => std::slice::from_ref(costs),
        };
        for matrix in matrices {
            matrix.check_not_empty("features")?;
            matrix.check("features", "a number within ±1e30", |x| x.abs() <= 1e30)?;
        }
        features.check()
    }

    /// The problem between some points of each side, with their new weights.
    pub(super) fn select(&self, rows: &[Vec<usize>; 2], weights: [Vec<f64>; 2]) -> Self {
        let [a, b] = weights;
        let features = self.features.as_ref().map(|features| match features {
            Geometry::Clouds { points, cost } => Geometry::Clouds {
                points: [0, 1].map(|side| points[side].select_rows(&rows[side])),
                cost: *cost,
            },
            Geometry::Dense(costs) => {
                Geometry::Dense(Matrix::from_fn(rows[0].len(), rows[1].len(), |i, j| {
                    costs.get(rows[0][i], rows[1][j])
                }))
            }
        });
        let spaces = [self.spaces[0].select(&rows[0], a), self.spaces[1].select(&rows[1], b)];
        Self { spaces, features, ..self.clone() }
    }
}
