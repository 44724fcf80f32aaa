//! The definition of a Gromov-Wasserstein problem, the validation of its settings, and its default ε.

use super::objective::mismatch::Mismatch;
use super::objective::penalty::ProductPenalty;
use super::space::{Distances, Space, check_stored};
use crate::error::{Error, Result, invalid};
use crate::model::{Cost, Geometry, Penalty, Side, check_epsilon, check_mass, partial_penalties};
use crate::numeric::Matrix;
use crate::strategy::solvers::prefers_factors;

/// Gromov-Wasserstein's default ε is this fraction of the typical cost, `inlier_cost`: without features, the
/// distortion of the product plan α⊗β with far outliers left out.
const RELATIVE_EPSILON: f64 = 0.01;
/// The largest N·M that Gromov-Wasserstein accepts when the exponent of its loss `|d − d′|^p` is not 2. The
/// distortion then does not factor into matrix products, so each outer iteration sums (N·M)² terms.
const MAX_DIRECT_PAIRS: usize = 1 << 16;
/// The cost that sets the default ε leaves out outliers, but is at least this fraction of the cost with them,
/// so that ε is not lost in the f64 rounding of the outliers' costs.
const MIN_INLIER_COST: f64 = 1e-9;
/// The largest accepted ratio of the typical cost to ε. Beyond it, the f64 rounding error of a single cost is
/// about ε or more.
const MAX_COST_OVER_EPSILON: f64 = 1e16;

/// A Gromov-Wasserstein problem: minimise, over plans `π ≥ 0` between two [`Space`]s with weights α and β,
///
/// ```text
/// Σ |d(x_i, x_k) − d(y_j, y_l)|^p π_ij π_kl
///     + D_a(π₁⊗π₁ | α⊗α) + D_b(π₂⊗π₂ | β⊗β) + ε KL(π⊗π | (α⊗β)⊗(α⊗β))
/// ```
///
/// The first term is the *distortion*. π₁ and π₂ are the plan's marginals, and `D_a` and `D_b` their
/// penalties. The defaults are `p = 2`, balanced marginals, and an ε of 1% of the mean of `|d − d′|^p`,
/// leaving out far outliers. A problem is cheap to clone. Its settings are validated when it is solved.
///
/// ```
/// use ferrot::{Device, Gromov, GromovProblem, Penalty, Space};
///
/// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
/// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
/// let solve = |problem: GromovProblem| Gromov::default().solve(&Device::auto(), &problem);
/// let problem = GromovProblem::new(&a, &b).epsilon(0.0);
///
/// // Half of all pairs of matches compare the distance 1 with the distance 3.
/// assert!((solve(problem.clone())?.distortion() - 2.0).abs() < 1e-9);
/// assert!((solve(problem.clone().exponent(1.0))?.distortion() - 1.0).abs() < 1e-9);
/// let kl = (1.0f64 / 3.0).ln() - 1.0 + 3.0;
/// assert!((solve(problem.clone().kl_loss())?.distortion() - kl / 2.0).abs() < 1e-9);
///
/// // A partial plan can match a single pair of points, which distorts nothing.
/// assert!(solve(problem.clone().mass(0.5))?.distortion() < 1e-9);
///
/// // A free side need not keep its weights, so all of a goes to one point of b.
/// let semi_relaxed = problem.clone().penalty_a(Penalty::balanced()).penalty_b(Penalty::free());
/// assert!((solve(semi_relaxed)?.distortion() - 0.5).abs() < 1e-9);
///
/// // Features, or their costs, decide between the two equally good matchings.
/// let fused = problem.clone().features([[0.0], [1.0]], [[1.0], [0.0]], 0.5);
/// assert_eq!(solve(fused)?.plan().top_k(1)?[0][0].column, 1);
/// let fused = problem.clone().feature_costs([[0.0, 1.0], [1.0, 0.0]], 0.5);
/// assert_eq!(solve(fused)?.plan().top_k(1)?[0][0].column, 0);
///
/// // Under a KL penalty, the plan gives up some mass to lower its distortion.
/// assert!(solve(problem.epsilon(0.1).penalty(Penalty::kl(1.0)))?.mass() < 0.9);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct GromovProblem {
    pub(super) spaces: [Space; 2],
    pub(super) penalties: [Penalty; 2],
    /// The exponent p of the loss `|d − d′|^p` between a distance in a and a distance in b.
    pub(super) exponent: f64,
    has_kl_loss: bool,
    /// The feature cost F of a fused problem: two clouds under the squared distance, or an N×M matrix. `None`
    /// if the problem compares only distances.
    pub(super) features: Option<Geometry>,
    /// The weight θ of the distortion in a fused problem, where the feature cost has the weight 1 − θ. It is
    /// 1 without features.
    pub(super) trade_off: f64,
    /// The total mass required of a partial plan. `None` if the problem is not partial.
    mass: Option<f64>,
    /// The ε that the user set. `None` selects the default, which `checked_epsilon` computes.
    pub(super) epsilon: Option<f64>,
}

impl GromovProblem {
    /// Creates the Gromov-Wasserstein problem of matching the points of `a` to those of `b`, with balanced
    /// marginals, the loss `(d − d′)²` and a default ε proportional to the typical cost.
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Space};
    ///
    /// // Point 0 of a, which is the heavier, corresponds to point 1 of b.
    /// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.7, 0.3])?;
    /// let b = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.3, 0.7])?;
    /// let solution = Gromov::default().solve(&Device::auto(), &GromovProblem::new(&a, &b))?;
    /// assert_eq!(solution.plan().top_k(1)?[0][0].column, 1);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

    /// Sets the strength ε of the entropic term, in the units of `|d − d′|^p`. At ε = 0 the problem is solved
    /// by conditional gradient (Frank-Wolfe), and must be balanced, partial or semi-relaxed.
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon), ..self }
    }

    /// Makes the matching partial: the plan has the total mass `mass`, and neither marginal exceeds its
    /// weights. These constraints replace the penalties, which must be left at their default.
    pub fn mass(self, mass: f64) -> Self {
        Self { mass: Some(mass), ..self }
    }

    /// Sets the penalty of both marginals: balanced, KL, Berg or free. Making only one side free, with
    /// [`penalty_a`](Self::penalty_a) or [`penalty_b`](Self::penalty_b), gives a *semi-relaxed* problem.
    pub fn penalty(self, penalty: Penalty) -> Self {
        self.penalty_a(penalty.clone()).penalty_b(penalty)
    }

    /// Sets the penalty on the difference between the plan's row sums and a's weights. The default is
    /// balanced.
    pub fn penalty_a(mut self, penalty: Penalty) -> Self {
        self.penalties[Side::A] = penalty;
        self
    }

    /// Sets the penalty on the difference between the plan's column sums and b's weights. The default is
    /// balanced.
    pub fn penalty_b(mut self, penalty: Penalty) -> Self {
        self.penalties[Side::B] = penalty;
        self
    }

    /// Sets the exponent `p` of the distortion, in (0, 4]. With any exponent other than the default of 2, an
    /// iteration takes O(N²M²) time, and N·M must be at most 65,536.
    pub fn exponent(self, exponent: f64) -> Self {
        Self { exponent, ..self }
    }

    /// Compares two distances by the KL loss `d log(d / d′) − d + d′` instead of `|d − d′|^p`.
    ///
    /// Distances must not be negative, and 10⁻¹⁸ is added to each inside the logarithm. The exponent must be
    /// left at 2, and each space may have up to 10,000 points.
    pub fn kl_loss(self) -> Self {
        Self { has_kl_loss: true, ..self }
    }

    /// Returns the loss that compares a distance in a with a distance in b.
    pub(super) fn mismatch(&self) -> Mismatch {
        if self.has_kl_loss { Mismatch::KullbackLeibler } else { Mismatch::Power(self.exponent) }
    }

    /// Makes the problem *fused*, by adding an N×M matrix `F` of costs between the points of the two spaces.
    ///
    /// With `θ = trade_off`, from 0 to 1, the objective's first term becomes
    /// `θ · distortion + (1 − θ) · m(π) ⟨F, π⟩`, where `m(π)` is the plan's mass.
    pub fn feature_costs(self, costs: impl Into<Matrix>, trade_off: f64) -> Self {
        Self { features: Some(Geometry::Dense(costs.into())), trade_off, ..self }
    }

    /// Makes the problem *fused*, with the squared distances between feature vectors as the cost `F` of
    /// [`feature_costs`](Self::feature_costs). `a` and `b` have one row of features per point, and
    /// `trade_off` is the weight of the distortion, from 0 to 1.
    pub fn features(self, a: impl Into<Matrix>, b: impl Into<Matrix>, trade_off: f64) -> Self {
        let features =
            Geometry::Clouds { points: [a.into(), b.into()].map(Matrix::widened), cost: Cost::SqEuclidean };
        Self { features: Some(features), trade_off, ..self }
    }

    /// Returns the numbers of points, `[N, M]`.
    pub(super) fn lens(&self) -> [usize; 2] {
        self.spaces.each_ref().map(Space::len)
    }

    pub(super) fn weights(&self) -> [&[f64]; 2] {
        self.spaces.each_ref().map(Space::weights)
    }

    /// Returns the penalties that the solver applies, and a total mass to enforce separately, if any.
    ///
    /// In a partial problem, each marginal is capped at its weights. A side whose whole mass must be
    /// transported is balanced instead, which fixes the mass, so none is returned.
    pub(super) fn applied_penalties(&self) -> ([Penalty; 2], Option<f64>) {
        self.mass
            .map_or_else(|| (self.penalties.clone(), None), |mass| partial_penalties(mass, self.weights()))
    }

    /// Returns the plan's total mass if a balanced side or a partial problem fixes it, or `None` if the
    /// solver optimises the mass.
    pub(super) fn fixed_mass(&self) -> Option<f64> {
        let balanced = Side::BOTH.into_iter().find(|&side| !self.may_drop_points(side));
        balanced.map(|side| self.spaces[side].mass()).or(self.mass)
    }

    /// Returns whether the marginal on `side` is not balanced, so that a plan may leave points unmatched.
    pub(super) fn may_drop_points(&self, side: Side) -> bool {
        self.applied_penalties().0[side] != Penalty::balanced()
    }

    /// Returns whether to solve on low-rank factors of the distances instead of on their matrices.
    ///
    /// The loss must be `(d − d′)²`, any features must be points, and both spaces must have factors. Those of
    /// a squared Euclidean cloud are used if its dimension is low enough to make them faster, or if a space
    /// is too large to store.
    pub(super) fn is_low_rank(&self) -> bool {
        let is_large = self.lens().iter().any(|&len| len > Space::MAX_STORED_POINTS);
        let uses_factors = |space: &Space| match &space.distances {
            Distances::Between(points, Cost::SqEuclidean) => {
                is_large || prefers_factors(points.nrows(), points.ncols())
            }
            Distances::Factored(..) => true,
            _ => false,
        };
        self.is_bilinear() && self.spaces.iter().all(uses_factors)
    }

    /// Returns whether the problem can be approximated by a *surrogate*: the same problem on low-rank
    /// approximations of its distances. That needs symmetric distances, the loss `(d − d′)²` and any features
    /// as points. It is false if the problem is already solved on low-rank factors.
    pub(super) fn has_surrogate(&self) -> bool {
        self.is_bilinear() && !self.is_low_rank() && self.spaces.iter().all(Space::is_symmetric)
    }

    /// Returns whether low-rank distances would give a low-rank linearised cost. That needs the loss
    /// `(d − d′)²`, and any features as points instead of a cost matrix.
    fn is_bilinear(&self) -> bool {
        self.mismatch() == Mismatch::Power(2.0) && !matches!(self.features, Some(Geometry::Dense(_)))
    }

    /// Validates the problem's settings, and returns the ε to solve at: the user's, or else the default.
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
                    "Gromov-Wasserstein takes balanced, free, a mass, or kl or berg with one rho for all \
                     points; choose one of those. It penalises the marginal's product with itself, and only \
                     those penalties turn that into a problem that Sinkhorn solves",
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
                format!("{epsilon:e} is lost in the rounding of costs near {cost:.1e}; raise it"),
            ));
        }
        Ok(epsilon)
    }

    /// Returns an error unless the loss is `|d − d′|^p` with p in `[1, 4]`, as the lower bounds and the
    /// limits at infinite ε require.
    pub(super) fn check_convex_exponent(&self) -> Result<()> {
        if self.has_kl_loss {
            return Err(invalid("loss", "kl has no lower bound and no limit; use the default loss"));
        }
        if self.exponent < 1.0 {
            return Err(invalid(
                "exponent",
                format!("must be at least 1 for a lower bound or a limit, not {}", self.exponent),
            ));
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
            return Err(invalid(
                "exponent",
                "has no part in the kl loss; leave it at 2, or use the default loss",
            ));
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
                "an exponent other than 2 takes at most {} pairs of points, not {rows} × {columns}; \
                 subsample them, or use the exponent 2",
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
                format!(
                    "are of {rows} and {columns} points, and the spaces have {n} and {m}; \
                     give features for every point of each space"
                ),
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

    /// Returns the problem restricted to the points `rows[side]` of each side, which are given the new
    /// weights `weights[side]`.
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
