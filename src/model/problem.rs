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

/// A cost this many times the median is an outlier's, and is left out of the mean.
const OUTLYING_COST: f64 = 1e3;
/// The mean cost is estimated on this many points a side, so that it takes no pass over all pairs.
const MEAN_COST_SAMPLE: usize = 128;
/// Potentials of this many times ε, ρ or the other costs have no digits left for them in f64, so such a big-M cost is solved as ∞.
const UNRESOLVED_BIG_M: f64 = 1e12;

/// Minimise `⟨C, π⟩ + D_a(π₁ | α) + D_b(π₂ | β) + ε KL(π | α⊗β)` over plans `π ≥ 0`.
///
/// The defaults are the squared Euclidean cost, balanced marginals, and an ε of about 1% of the mean cost within a cloud,
/// which a few outliers and constants in the rows or the columns of the costs do not change. A problem shares its data, so it is cheap to clone. Solving checks the settings.
///
/// ```
/// use ferrot::{Cost, Measure, Penalty, Problem};
///
/// let a = Measure::uniform([[0.0], [1.0]])?;
/// let b = Measure::new([[0.5]], [2.0])?;
/// let clouds = Problem::new(&a, &b).cost(Cost::Euclidean).epsilon(0.01).penalty(Penalty::kl(1.0));
///
/// let forbidden_pair = [[0.0, f64::INFINITY], [1.0, -0.5]];
/// let stored = Problem::from_cost_matrix(forbidden_pair, [0.5, 0.5], [0.6, 0.4])?;
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Problem {
    pub(crate) geometry: Geometry,
    pub(crate) weights: [Arc<[f64]>; 2],
    pub(crate) penalties: [Penalty; 2],
    /// The grid that each side's points are the cells of, if any.
    pub(crate) grids: [Option<Grid>; 2],
    /// Where the finite costs that stand for "forbidden" begin, in a matrix that has them.
    pub(crate) big_m: Option<BigM>,
    /// The finite costs from this one up have been replaced by ∞.
    pub(crate) infinite_from: Option<f64>,
    /// The mass that the plan must have, if it is partial.
    pub(crate) mass: Option<f64>,
    /// Whether the entropy is relative to the counting measure.
    pub(crate) counts_entropy: bool,
    epsilon: Option<f64>,
    /// A cost was named for a problem whose costs are stored.
    has_unusable_cost: bool,
}

impl Problem {
    /// Transport from the points of `a` to those of `b`. No N×M array is formed.
    pub fn new(a: &Measure, b: &Measure) -> Self {
        let points = [a, b].map(|measure| measure.points().clone());
        let problem = Self::of(
            Geometry::Clouds { points, cost: Cost::default() },
            [a.weights.clone(), b.weights.clone()],
        );
        Self { grids: [a.grid.clone(), b.grid.clone()], ..problem }
    }

    /// Transport with `costs[(i, j)]` from point `i` of a to point `j` of b. Costs may be negative, or
    /// +∞ to forbid a pair. A large constant that dwarfs the other costs does that too.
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

    /// Sets the cost between points. A problem made from a cost matrix takes none.
    pub fn cost(mut self, cost: Cost) -> Self {
        match &mut self.geometry {
            Geometry::Clouds { cost: current, .. } => *current = cost,
            Geometry::Dense(_) => self.has_unusable_cost = true,
        }
        self
    }

    /// Sets the strength ε of the entropic term, in the cost's units. At 0 the solve is exact and the plan sparse.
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

    /// Makes the transport partial: the plan has this mass, and neither marginal exceeds its weights. That takes the
    /// place of the penalties.
    pub fn mass(self, mass: f64) -> Self {
        Self { mass: Some(mass), ..self }
    }

    /// Replaces `ε KL(π | α⊗β)` by `ε Σ π (log π − 1)`, the entropy against the counting measure. That changes the plan
    /// unless both marginals are balanced. A point with no weight still gets no mass.
    pub fn counting_entropy(self) -> Self {
        Self { counts_entropy: true, ..self }
    }

    /// Sets the penalty of both marginals.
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

    /// Multiplies the ε and the ρ that have been set by `unit`, such as a [`cost_scale`](Self::cost_scale). Results stay
    /// in the cost's units.
    pub fn scale_strengths(self, unit: f64) -> Self {
        let penalties = self.penalties.each_ref().map(|penalty| penalty.scaled(unit));
        Self { epsilon: self.epsilon.map(|epsilon| epsilon * unit), penalties, ..self }
    }

    /// Whether both marginals must equal their weights.
    pub(crate) fn is_balanced(&self) -> bool {
        self.mass.is_none() && self.penalties.iter().all(|penalty| *penalty == Penalty::balanced())
    }

    /// Whether a pair of this cost is neither forbidden nor banned.
    pub(crate) fn allows(&self, cost: f64) -> bool {
        cost < self.big_m.map_or(f64::INFINITY, |big_m| big_m.least)
    }

    pub(crate) fn forbids_pairs(&self) -> bool {
        self.big_m.is_some() || self.geometry.has_infinite_costs()
    }

    /// The largest ρ of either side, which is 0 under hard constraints.
    pub(crate) fn largest_rho(&self) -> f64 {
        let rhos =
            |side: Side| (0..self.weights[side].len()).filter_map(move |i| self.penalties[side].at(i).rho());
        Side::BOTH.into_iter().flat_map(rhos).fold(0.0, f64::max)
    }

    /// The same problem with ∞ for each big-M cost that is too large to be paid at this ε.
    pub(crate) fn with_unpayable_big_m_costs_infinite(&self, epsilon: f64) -> Self {
        let (Some(big_m), Geometry::Dense(costs)) = (self.big_m, &self.geometry) else { return self.clone() };
        let limit = (UNRESOLVED_BIG_M * epsilon.max(big_m.largest_other).max(self.largest_rho()).max(1.0))
            .max(big_m.least);
        // A point with no other partner keeps its big-M costs, unless its penalty would drop all its mass sooner than pay them.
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

    pub(crate) fn given_epsilon(&self) -> Option<f64> {
        self.epsilon
    }

    /// Checks the settings and gives the ε to solve at.
    pub(crate) fn checked_epsilon(&self) -> Result<f64> {
        if self.has_unusable_cost {
            return Err(invalid("cost", "a problem made from a cost matrix has no points to apply it to"));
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

    /// The same problem, with no given mass if that is all of a side's. Otherwise each marginal is at most its weights.
    pub(crate) fn with_mass_as_penalties(&self) -> Self {
        let Some(mass) = self.mass else { return self.clone() };
        let (penalties, mass) = partial_penalties(mass, self.weights());
        Self { penalties, mass, ..self.clone() }
    }

    /// What each marginal is held to at this ε, if some total mass suits both.
    pub(crate) fn constraints(&self, epsilon: f64) -> Result<[Constraint; 2]> {
        let mut sides = Side::BOTH.map(|side| {
            let (weights, mut penalty) = (self.weights[side].to_vec(), self.penalties[side].clone());
            if self.counts_entropy {
                // Σ π log π is Σ π log(π / α⊗β), and a price of log α on each marginal.
                let price = |&weight: &f64| if weight > 0.0 { epsilon * weight.ln() } else { 0.0 };
                penalty = penalty.plus_multipliers(weights.iter().map(price).collect());
            }
            Constraint::new(weights, penalty)
        });
        reconcile_masses(&mut sides).map(|()| sides)
    }

    /// The derivative of the value's term ε m(α) m(β) in each weight of `side`.
    pub(crate) fn mass_term_slope(&self, epsilon: f64, side: Side) -> f64 {
        if self.counts_entropy { 0.0 } else { epsilon * self.weights[side.other()].iter().sum::<f64>() }
    }

    /// The mean of |C| under α⊗β, outlying costs aside, or 1 if that is 0.
    pub(crate) fn mean_cost(&self) -> f64 {
        let mean: f64 =
            self.sample_costs(MEAN_COST_SAMPLE).iter().map(|(cost, share)| cost.abs() * share).sum();
        if mean > 0.0 { mean } else { 1.0 }
    }

    pub(crate) fn measure(&self, side: Side) -> Result<Measure> {
        let Geometry::Clouds { points, .. } = &self.geometry else { return Err(no_points()) };
        Ok(Measure {
            points: points[side].clone(),
            weights: self.weights[side].clone(),
            grid: self.grids[side].clone(),
        })
    }

    /// The same problem with another measure on one side.
    pub(crate) fn with_measure(&self, side: Side, measure: &Measure) -> Result<Self> {
        let mut problem = self.clone();
        let Geometry::Clouds { points, .. } = &mut problem.geometry else { return Err(no_points()) };
        (points[side], problem.weights[side], problem.grids[side]) =
            (measure.points.clone(), measure.weights.clone(), measure.grid.clone());
        Ok(problem)
    }

    /// One side, with its penalty, on both sides. A cost matrix is left as it is.
    pub(crate) fn against_itself(&self, side: Side) -> Self {
        let doubled = self.measure(side).and_then(|measure| self.with_measure(side.other(), &measure));
        doubled.map_or_else(|_| self.clone(), |problem| problem.penalty(self.penalties[side].clone()))
    }

    /// Whether the two sides are the same points with the same weights and penalty.
    pub(crate) fn is_symmetric(&self) -> bool {
        matches!(&self.geometry, Geometry::Clouds { points: [x, y], .. } if x == y)
            && self.weights[0] == self.weights[1]
            && self.penalties[0] == self.penalties[1]
    }

    /// The two grids, if the cost separates along their axes.
    pub(crate) fn separable_grids(&self) -> Option<[Grid; 2]> {
        match (&self.geometry, &self.grids) {
            (Geometry::Clouds { cost: Cost::SqEuclidean, .. }, [Some(a), Some(b)]) if a.shape().len() > 1 => {
                Some([a.clone(), b.clone()])
            }
            _ => None,
        }
    }

    /// The costs between at most `count` points a side, forbidden and outlying ones aside, each with its share of α⊗β.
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

/// Gives back an ε that is finite and not negative.
pub(crate) fn check_epsilon(epsilon: f64) -> Result<f64> {
    if epsilon >= 0.0 && epsilon.is_finite() {
        Ok(epsilon.abs())
    } else {
        Err(invalid("epsilon", format!("must be 0, or positive and finite, not {epsilon}")))
    }
}

/// Checks the mass of a partial plan.
pub(crate) fn check_mass(mass: f64, weights: [&[f64]; 2], penalties: &[Penalty; 2]) -> Result<()> {
    check_positive("mass", mass)?;
    if penalties.iter().any(|penalty| *penalty != Penalty::balanced()) {
        return Err(invalid("mass", "takes the place of the penalties, so give it or them"));
    }
    let lighter = weights.map(|own| own.iter().sum::<f64>()).into_iter().fold(f64::INFINITY, f64::min);
    if mass > lighter * (1.0 + MASS_ROUNDING) {
        return Err(Error::Infeasible(format!(
            "the mass to move is {mass}, but the lighter side has {lighter:.6}"
        )));
    }
    Ok(())
}

/// The penalties of a partial plan, and its mass unless they imply it.
pub(crate) fn partial_penalties(mass: f64, weights: [&[f64]; 2]) -> ([Penalty; 2], Option<f64>) {
    let is_whole =
        weights.map(|own| mass >= own.iter().sum::<f64>() * (1.0 - f64::EPSILON * own.len() as f64));
    let penalties =
        is_whole.map(|is_whole| if is_whole { Penalty::balanced() } else { Penalty::range(0.0, 1.0) });
    (penalties, (is_whole == [false; 2]).then_some(mass))
}

fn no_points() -> Error {
    invalid("problem", "this needs points, and a cost matrix has none")
}
