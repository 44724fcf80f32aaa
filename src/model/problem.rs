//! An unbalanced transport problem.

use std::sync::Arc;

use super::big_m::BigM;
use super::constraint::{Constraint, reconcile_masses};
use super::cost::Cost;
use super::geometry::Geometry;
use super::grid::Grid;
use super::measure::{MASS_ROUNDING, Measure, checked_weights};
use super::penalty::Penalty;
use super::side::Side;
use crate::error::{Error, Result, check_positive, invalid};
use crate::numeric::statistics::{median, systematic_sample};
use crate::numeric::{Matrix, Real};

/// A cost above this multiple of the median nonzero cost is treated as an outlier, and is left out of the
/// mean cost.
const OUTLYING_COST: f64 = 1e3;
/// The number of points sampled from each side to estimate the mean cost, which avoids a pass over all pairs.
const MEAN_COST_SAMPLE: usize = 128;
/// A big-M cost (a huge entry that stands for "forbidden") is solved as ∞ if it is at least this multiple of
/// the largest of ε, ρ, the ordinary costs and 1, unless some mass must pay it. Potentials of that size would
/// have too few digits left in f64 to resolve those smaller quantities.
const UNRESOLVED_BIG_M: f64 = 1e12;

/// An unbalanced optimal transport problem between measures a and b, with weights `α` and `β`.
///
/// It minimises `⟨C, π⟩ + D_a(π₁ | α) + D_b(π₂ | β) + ε KL(π | α⊗β)` over plans `π ≥ 0`, where `π₁` and `π₂`
/// are the plan's row and column sums, `C` is the [`Cost`], and `D_a` and `D_b` are each side's [`Penalty`].
///
/// The defaults are the squared Euclidean cost, balanced marginals, and an ε of about 1% of the mean cost
/// within a cloud. The default ε ignores a few outliers, and constants added to the rows or columns of the
/// costs. Clones share the data, so they are cheap. The settings are checked when the problem is solved.
///
/// ```
/// use ferrot::{Cost, Device, Measure, Penalty, Problem, Sinkhorn};
///
/// let a = Measure::uniform([[0.0], [1.0]])?;
/// let b = Measure::new([[0.5]], [2.0])?;
/// let clouds = Problem::new(&a, &b).cost(Cost::Euclidean).epsilon(0.01).penalty(Penalty::kl(1.0));
///
/// let forbidden_pair = [[0.0, f64::INFINITY], [1.0, -0.5]];
/// let stored = Problem::from_cost_matrix(forbidden_pair, [0.5, 0.5], [0.6, 0.4])?;
/// let one_sided = stored.penalty_a(Penalty::balanced()).penalty_b(Penalty::free()).epsilon(0.0);
///
/// let (solver, device) = (Sinkhorn::default(), Device::auto());
/// // The masses are 1 and 2, and the plan's lies between them.
/// assert!((1.0..2.0).contains(&solver.solve(&device, &clouds)?.mass()));
/// // With b free, each point of a goes to its cheapest partner.
/// assert_eq!(solver.solve(&device, &one_sided)?.value(), -0.25);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Problem {
    pub(crate) geometry: Geometry,
    pub(crate) weights: [Arc<[f64]>; 2],
    pub(crate) penalties: [Penalty; 2],
    /// For each side, the grid whose cells are its points, or `None` if it is not on a grid.
    pub(crate) grids: [Option<Grid>; 2],
    /// The threshold from which a cost matrix's finite costs stand for "forbidden", or `None` if it has no
    /// such big-M costs.
    pub(crate) big_m: Option<BigM>,
    /// The threshold from which big-M ("forbidden") costs have been replaced by ∞ in `geometry`, because f64
    /// could not resolve them. `None` if no cost was replaced.
    pub(crate) infinite_from: Option<f64>,
    /// The total mass that the plan must have in partial transport, or `None` if the penalties decide it.
    pub(crate) mass: Option<f64>,
    /// Whether the entropic term is `ε Σ π (log π − 1)`, relative to the counting measure, instead of
    /// `ε KL(π | α⊗β)`.
    pub(crate) counts_entropy: bool,
    epsilon: Option<f64>,
    /// Whether [`Problem::cost`] was called on a problem with a cost matrix. Solving then reports an error.
    has_unusable_cost: bool,
}

impl Problem {
    /// Creates the problem of transport from the points of `a` to those of `b`, with the default settings.
    /// The costs are computed on demand, so no N×M array is formed here.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let (a, b) = (Measure::uniform([[0.0]])?, Measure::uniform([[3.0]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b))?;
    /// assert!((solution.transport_cost() - 9.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn new(a: &Measure, b: &Measure) -> Self {
        let points = [a, b].map(|measure| measure.points().clone());
        let problem = Self::of(
            Geometry::Clouds { points, cost: Cost::default() },
            [a.weights.clone(), b.weights.clone()],
        );
        Self { grids: [a.grid.clone(), b.grid.clone()], ..problem }
    }

    /// Creates a problem from an N×M matrix, in which `costs[(i, j)]` is the cost from point `i` of a to
    /// point `j` of b. Costs may be negative, or +∞ to forbid a pair. A large constant that dwarfs the other
    /// costs (a big-M cost) forbids a pair too.
    ///
    /// A cost counts as big-M if it is one constant of at least 100 and 100 times every other cost (10⁶ if
    /// those are all 0), or if it is at least 10⁹ and 10⁴ times every other cost. Mass that has no other
    /// route still pays it. From 10¹² times the largest of 1, ε, ρ and the other costs, it is solved as +∞
    /// unless some mass must pay it.
    ///
    /// Fails if the matrix is empty or contains NaN or −∞, or if the N weights of a or the M weights of b
    /// break the rules of [`Measure::new`].
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// // One diagonal pair is forbidden, so both points must cross over.
    /// let costs = [[f64::INFINITY, 1.0], [2.0, 0.0]];
    /// let problem = Problem::from_cost_matrix(costs, [1.0, 1.0], [1.0, 1.0])?.epsilon(0.0);
    /// assert_eq!(Sinkhorn::default().solve(&Device::auto(), &problem)?.value(), 3.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_cost_matrix(
        costs: impl Into<Matrix>,
        weights_a: impl IntoIterator<Item: Real>,
        weights_b: impl IntoIterator<Item: Real>,
    ) -> Result<Self> {
        let costs = costs.into();
        costs.check_not_empty("cost matrix")?;
        costs.check("cost matrix", "a number or +inf", |cost| cost > f64::NEG_INFINITY)?;
        let weights = [
            checked_weights("weights of a", weights_a, costs.nrows())?,
            checked_weights("weights of b", weights_b, costs.ncols())?,
        ];
        Ok(Self { big_m: BigM::find(&costs), ..Self::of(Geometry::Dense(costs), weights) })
    }

    /// Creates a problem with the default settings, without validating the weights or looking for big-M
    /// costs.
    pub(crate) fn of(geometry: Geometry, weights: [Arc<[f64]>; 2]) -> Self {
        Self {
            geometry,
            weights,
            penalties: Default::default(),
            grids: [None, None],
            big_m: None,
            infinite_from: None,
            mass: None,
            counts_entropy: false,
            epsilon: None,
            has_unusable_cost: false,
        }
    }

    /// Sets the ground cost between points. Setting one on a problem made from a cost matrix makes solving
    /// fail.
    pub fn cost(mut self, cost: Cost) -> Self {
        match &mut self.geometry {
            Geometry::Clouds { cost: current, .. } => *current = cost,
            Geometry::Dense(_) => self.has_unusable_cost = true,
        }
        self
    }

    /// Sets the strength ε of the entropic term, in the cost's units. At ε = 0 the solve is exact and the
    /// plan is sparse.
    ///
    /// The default is 1% of about what a good plan saves over the product plan, estimated on 128 points a
    /// side:
    ///
    /// - For points, the saving is the geometric mean of the two clouds' mean costs within themselves, and at
    ///   least a tenth of the larger.
    /// - For a matrix, it is the mean gap between a row's median cost and its least, once rows and columns
    ///   are centred on their medians. In 30 dimensions that is about half of what the rule for points gives.
    /// - Where every plan costs the same, it is the mean of `|C|`, or 1 if that is 0.
    ///
    /// The estimate leaves out any point whose median cost is over four times that of the point at 85% of the
    /// mass. Between images under the squared Euclidean cost, the default is at least a cell's squared width,
    /// or 1% of the mean cost between all cells if that is less. So that f64 can resolve it, it is also at
    /// least 10⁻¹¹ of the cost that a hard constraint forces on the plan.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[4.0], [1.0]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// assert_eq!((solution.value(), solution.plan().to_sparse(0.0)?.len()), (5.0, 2));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self { epsilon: Some(epsilon), ..self }
    }

    /// Makes the transport partial: the plan has the total mass `mass`, and neither marginal exceeds its
    /// weights.
    ///
    /// This replaces the penalties. Solving fails if a penalty other than balanced is also set, or if `mass`
    /// is not positive or exceeds the mass of either side.
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// // Only one of the two units moves, along the cheapest pair.
    /// let problem = Problem::from_cost_matrix([[1.0, 5.0], [5.0, 3.0]], [1.0, 1.0], [1.0, 1.0])?;
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &problem.mass(1.0).epsilon(0.0))?;
    /// assert_eq!((solution.value(), solution.marginal_a()), (1.0, &[1.0, 0.0][..]));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn mass(self, mass: f64) -> Self {
        Self { mass: Some(mass), ..self }
    }

    /// Replaces `ε KL(π | α⊗β)` by `ε Σ π (log π − 1)`, the entropy relative to the counting measure. This
    /// changes the plan unless both marginals are balanced. A point of weight 0 still receives no mass.
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// // The only plan is π = 1, whose entropic term is ε (log 1 − 1) = −ε.
    /// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?.epsilon(0.5).counting_entropy();
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &problem)?;
    /// assert!((solution.value() - 1.5).abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn counting_entropy(self) -> Self {
        Self { counts_entropy: true, ..self }
    }

    /// Sets the penalty of both marginals.
    pub fn penalty(self, penalty: Penalty) -> Self {
        self.penalty_a(penalty.clone()).penalty_b(penalty)
    }

    /// Sets the penalty on a's marginal, the plan's row sums.
    pub fn penalty_a(mut self, penalty: Penalty) -> Self {
        self.penalties[Side::A] = penalty;
        self
    }

    /// Sets the penalty on b's marginal, the plan's column sums.
    pub fn penalty_b(mut self, penalty: Penalty) -> Self {
        self.penalties[Side::B] = penalty;
        self
    }

    /// Multiplies the ε and the penalties' ρ that have been set so far by `unit`, such as a
    /// [`cost_scale`](Self::cost_scale). A default ε is unaffected, and results stay in the cost's units.
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// let problem = Problem::from_cost_matrix([[100.0]], [1.0], [1.0])?;
    /// let problem = problem.epsilon(0.25).scale_strengths(100.0);
    /// assert_eq!(Sinkhorn::default().solve(&Device::auto(), &problem)?.epsilon(), 25.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn scale_strengths(self, unit: f64) -> Self {
        let penalties = self.penalties.each_ref().map(|penalty| penalty.scaled(unit));
        Self { epsilon: self.epsilon.map(|epsilon| epsilon * unit), penalties, ..self }
    }

    /// Returns whether both marginals must equal their weights.
    pub(crate) fn is_balanced(&self) -> bool {
        self.mass.is_none() && self.penalties.iter().all(|penalty| *penalty == Penalty::balanced())
    }

    /// Returns whether a pair with this `cost` is allowed: the cost is neither +∞ nor big-M (a huge finite
    /// entry that stands for "forbidden").
    pub(crate) fn allows(&self, cost: f64) -> bool {
        cost < self.big_m.map_or(f64::INFINITY, |big_m| big_m.least)
    }

    /// Returns whether some pairs may be forbidden, by an infinite cost or a big-M cost.
    pub(crate) fn forbids_pairs(&self) -> bool {
        self.big_m.is_some() || self.geometry.has_infinite_costs()
    }

    /// Returns the largest penalty strength ρ over the points of both sides, or 0 if both have hard
    /// constraints.
    pub(crate) fn largest_rho(&self) -> f64 {
        let rhos =
            |side: Side| (0..self.weights[side].len()).filter_map(move |i| self.penalties[side].at(i).rho());
        Side::BOTH.into_iter().flat_map(rhos).fold(0.0, f64::max)
    }

    /// Returns a copy in which the big-M costs that are too large for f64 to resolve at this ε are replaced
    /// by ∞. The costs are left unchanged if some point has no choice but to pay one.
    pub(crate) fn with_huge_costs_forbidden(&self, epsilon: f64) -> Self {
        let (Some(big_m), Geometry::Dense(costs)) = (self.big_m, &self.geometry) else { return self.clone() };
        let limit = (UNRESOLVED_BIG_M * epsilon.max(big_m.largest_other).max(self.largest_rho()).max(1.0))
            .max(big_m.least);
        // A point has to pay a big-M cost if all its partners cost `limit` or more, unless its penalty makes
        // it cheaper to drop all of its mass.
        let must_pay = |side: Side, i: usize| {
            let (entropy, others) = (self.penalties[side].at(i), &self.weights[side.other()]);
            self.weights[side][i] > 0.0
                && entropy.dual(limit) < entropy.phi(0.0)
                && (0..others.len()).all(|j| others[j] == 0.0 || self.geometry.cost(side, i, j) >= limit)
        };
        if costs.find(|cost| cost >= limit && cost.is_finite()).is_none()
            || Side::BOTH.into_iter().any(|side| (0..self.weights[side].len()).any(|i| must_pay(side, i)))
        {
            return self.clone();
        }
        Self {
            geometry: Geometry::Dense(costs.infinite_from(limit)),
            big_m: self.big_m.filter(|big_m| big_m.least < limit),
            infinite_from: Some(limit),
            ..self.clone()
        }
    }

    /// Returns the ε that was set, or `None` if the default applies.
    pub(crate) fn given_epsilon(&self) -> Option<f64> {
        self.epsilon
    }

    /// Validates the cost, the penalties, the partial mass and ε, and returns the ε to solve at: the one that
    /// was set, or else the default.
    pub(crate) fn checked_epsilon(&self) -> Result<f64> {
        if self.has_unusable_cost {
            return Err(invalid(
                "cost",
                "a problem made from a cost matrix has no points to apply it to; leave the cost unset",
            ));
        }
        self.geometry.check()?;
        for side in Side::BOTH {
            self.penalties[side].check(side.pick("penalty of a", "penalty of b"), self.geometry.len(side))?;
        }
        if let Some(mass) = self.mass {
            check_mass(mass, self.weights(), &self.penalties)?;
        }
        check_epsilon(self.epsilon.unwrap_or_else(|| self.default_epsilon()))
    }

    /// For partial transport, returns a copy whose penalties keep each marginal at most its weights. If the
    /// mass to move is all of a side's, that side is balanced instead and `mass` is cleared, as it is then
    /// implied. Any other problem is returned unchanged.
    pub(crate) fn with_mass_as_penalties(&self) -> Self {
        let Some(mass) = self.mass else { return self.clone() };
        let (penalties, mass) = partial_penalties(mass, self.weights());
        Self { penalties, mass, ..self.clone() }
    }

    /// Returns each side's weights and penalty in the solvers' form. If the entropy is relative to the
    /// counting measure, `epsilon · log(weight)` is added to each point's penalty as a price per unit of
    /// mass. Fails if no total mass satisfies both sides' hard constraints.
    pub(crate) fn constraints(&self, epsilon: f64) -> Result<[Constraint; 2]> {
        let mut sides = Side::BOTH.map(|side| {
            let (weights, mut penalty) = (self.weights[side].to_vec(), self.penalties[side].clone());
            if self.counts_entropy {
                // Σ π log π = Σ π log(π / α⊗β) + ⟨π₁, log α⟩ + ⟨π₂, log β⟩, so the counting entropy adds a
                // Lagrange multiplier of ε log(weight) at each point.
                let price = |&weight: &f64| if weight > 0.0 { epsilon * weight.ln() } else { 0.0 };
                penalty = penalty.plus_multipliers(weights.iter().map(price).collect());
            }
            Constraint::new(weights, penalty)
        });
        reconcile_masses(&mut sides).map(|()| sides)
    }

    /// Returns the derivative of the objective's term `ε m(α) m(β)` with respect to any one weight of `side`,
    /// where `m` is the total mass. It is 0 under the counting entropy, which has no such term.
    pub(crate) fn mass_term_slope(&self, epsilon: f64, side: Side) -> f64 {
        if self.counts_entropy { 0.0 } else { epsilon * self.weights[side.other()].iter().sum::<f64>() }
    }

    /// Estimates the mean of `|C|` under α⊗β from a sample, ignoring forbidden and outlying costs. Returns 1
    /// if the mean is 0.
    pub(crate) fn mean_cost(&self) -> f64 {
        let mean: f64 =
            self.sample_costs(MEAN_COST_SAMPLE).iter().map(|(cost, share)| cost.abs() * share).sum();
        if mean > 0.0 { mean } else { 1.0 }
    }

    /// Returns the points and weights of `side` as a measure. Fails for a cost matrix, which has no points.
    pub(crate) fn measure(&self, side: Side) -> Result<Measure> {
        let Geometry::Clouds { points, .. } = &self.geometry else { return Err(no_points()) };
        Ok(Measure {
            points: points[side].clone(),
            weights: self.weights[side].clone(),
            grid: self.grids[side].clone(),
        })
    }

    /// Returns a copy with the measure of `side` replaced by `measure`. Fails for a cost matrix.
    pub(crate) fn with_measure(&self, side: Side, measure: &Measure) -> Result<Self> {
        let mut problem = self.clone();
        let Geometry::Clouds { points, .. } = &mut problem.geometry else { return Err(no_points()) };
        (points[side], problem.weights[side], problem.grids[side]) =
            (measure.points.clone(), measure.weights.clone(), measure.grid.clone());
        Ok(problem)
    }

    /// Returns the symmetric problem that has `side`'s measure and penalty on both sides, as in the self term
    /// of a divergence. A problem with a cost matrix is returned unchanged.
    pub(crate) fn against_itself(&self, side: Side) -> Self {
        let doubled = self.measure(side).and_then(|measure| self.with_measure(side.other(), &measure));
        doubled.map_or_else(|_| self.clone(), |problem| problem.penalty(self.penalties[side].clone()))
    }

    /// Returns whether the two sides have the same points, weights and penalty.
    pub(crate) fn is_symmetric(&self) -> bool {
        matches!(&self.geometry, Geometry::Clouds { points: [x, y], .. } if x == y)
            && self.weights[0] == self.weights[1]
            && self.penalties[0] == self.penalties[1]
    }

    /// Returns both sides' grids if a softmin can be computed one axis at a time: both sides are on grids of
    /// two or more axes, under the squared Euclidean cost.
    pub(crate) fn separable_grids(&self) -> Option<[Grid; 2]> {
        match (&self.geometry, &self.grids) {
            (Geometry::Clouds { cost: Cost::SqEuclidean, .. }, [Some(a), Some(b)]) if a.shape().len() > 1 => {
                Some([a.clone(), b.clone()])
            }
            _ => None,
        }
    }

    /// Samples up to `count` points of each side, and returns `(cost, probability under α⊗β)` for each pair
    /// of them. Forbidden and outlying costs are dropped, and the remaining probabilities sum to 1.
    pub(crate) fn sample_costs(&self, count: usize) -> Vec<(f64, f64)> {
        let [rows, columns] = self.weights().map(|weights| systematic_sample(weights, count));
        let pair = |(i, a): (usize, f64), (j, b): (usize, f64)| (self.geometry.cost(Side::A, i, j), a * b);
        let mut pairs: Vec<_> =
            rows.iter().flat_map(|&row| columns.iter().map(move |&column| pair(row, column))).collect();
        pairs.retain(|pair| self.allows(pair.0));
        let limit = OUTLYING_COST * median(pairs.iter().map(|pair| pair.0.abs()).filter(|&cost| cost > 0.0));
        pairs.retain(|pair| pair.0.abs() <= limit);
        let mass: f64 = pairs.iter().map(|pair| pair.1).sum();
        pairs.into_iter().map(|(cost, weight)| (cost, weight / mass)).collect()
    }

    pub(crate) fn weights(&self) -> [&[f64]; 2] {
        [&self.weights[0], &self.weights[1]]
    }
}

/// Checks that `epsilon` is finite and not negative, and returns it with −0 turned into +0.
pub(crate) fn check_epsilon(epsilon: f64) -> Result<f64> {
    if epsilon >= 0.0 && epsilon.is_finite() {
        Ok(epsilon.abs())
    } else {
        Err(invalid("epsilon", format!("must be 0, or positive and finite, not {epsilon}")))
    }
}

/// Checks the `mass` of a partial plan: it must be positive and at most the lighter side's total, and the
/// `penalties` must have been left balanced.
pub(crate) fn check_mass(mass: f64, weights: [&[f64]; 2], penalties: &[Penalty; 2]) -> Result<()> {
    check_positive("mass", mass)?;
    if penalties.iter().any(|penalty| *penalty != Penalty::balanced()) {
        return Err(invalid(
            "mass",
            "takes the place of the penalties, so give either a mass or penalties, not both",
        ));
    }
    let lighter = weights.map(|own| own.iter().sum::<f64>()).into_iter().fold(f64::INFINITY, f64::min);
    if mass > lighter * (1.0 + MASS_ROUNDING) {
        return Err(Error::Infeasible(format!(
            "the mass to move is {mass}, but the lighter side has {lighter:.6}; move no more than that"
        )));
    }
    Ok(())
}

/// Returns the penalties that express partial transport of `mass`, and the mass that remains to be imposed. A
/// side that must move all of its mass is balanced, which implies the plan's mass, so that is then `None`.
/// Any other side's marginal is at most its weights.
pub(crate) fn partial_penalties(mass: f64, weights: [&[f64]; 2]) -> ([Penalty; 2], Option<f64>) {
    let is_whole =
        weights.map(|own| mass >= own.iter().sum::<f64>() * (1.0 - f64::EPSILON * own.len() as f64));
    let penalties =
        is_whole.map(|is_whole| if is_whole { Penalty::balanced() } else { Penalty::range(0.0, 1.0) });
    (penalties, (is_whole == [false; 2]).then_some(mass))
}

fn no_points() -> Error {
    invalid("problem", "this needs points, and a cost matrix has none; give point clouds or images")
}
