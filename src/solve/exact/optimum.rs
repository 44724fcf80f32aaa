//! The result of an exact solve: its plan, its potentials and the bounds that they give.
//!
//! The plan's objective is the upper bound. The lower one is the dual, after each of a's potentials has been lowered to
//! the c-transform of b's where it exceeds that.

use super::curve::MOST_MASS;
use super::network::{MIN_MASS, Network};
use super::pricing::Ranking;
use super::simplex::Simplex;
use super::vertex::{Vertex, sum_rounding};
use crate::certificate::allowed_width;
use crate::error::{Error, Result};
use crate::model::{Constraint, Geometry, Problem, Side};
use crate::numeric::statistics::{compensated_sum, weighted_sum};
use crate::plan::{PlanEntry, SparsePlan, Status};

/// A flow under this share of both its points' marginals is what rounding left of none.
const FLOW_ROUNDING: f64 = 8.0 * f64::EPSILON;
/// A solve is exact only if its bounds are this close, whatever the tolerance, once the weights' rounding is allowed for.
pub(super) const MAX_RELATIVE_GAP: f64 = 1e-6;
/// Bounds within this share of the mass times the mean cost can get no closer, so they certify a value that is nearly 0.
const NEAR_ZERO: f64 = 1e-12;

#[derive(Clone)]
pub(crate) struct Optimum {
    /// For a partial plan, their penalties are tilted by the price of its mass.
    pub sides: [Constraint; 2],
    pub potentials: [Vec<f64>; 2],
    pub plan: SparsePlan,
    pub value: f64,
    pub value_bounds: (f64, f64),
    pub transport_cost: f64,
    pub status: Status,
    pub iterations: usize,
    pub residual: f64,
}

/// How the rounds ended.
pub(super) struct Ending {
    pub status: Status,
    pub iterations: usize,
    pub residual: f64,
    /// Whether the marginals meet their hard constraints, to rounding.
    pub is_feasible: bool,
    pub tolerance: f64,
    pub isolated_penalty: f64,
}

/// A sum, with that of its terms' magnitudes.
#[derive(Clone, Copy, Default)]
struct Sum {
    value: f64,
    size: f64,
}

impl Sum {
    fn add(&mut self, term: f64) {
        (self.value, self.size) = (self.value + term, self.size + term.abs());
    }
}

impl Optimum {
    /// The result of a balanced problem, whose sides are these, from a plan that is already certified.
    pub(crate) fn of_vertex(sides: [Constraint; 2], vertex: Vertex, iterations: usize) -> Self {
        let Vertex { entries, potentials, value, value_bounds, residual } = vertex;
        let (plan, status) =
            (SparsePlan::new(sides.each_ref().map(Constraint::len), entries), Status::Converged);
        Self {
            sides,
            potentials,
            plan,
            value,
            value_bounds,
            transport_cost: value,
            status,
            iterations,
            residual,
        }
    }

    /// `columns` is needed if one of b's points has no mass.
    pub(super) fn new(
        problem: &Problem,
        mut sides: [Constraint; 2],
        network: &Network,
        simplex: &Simplex,
        (rows, columns): (&Ranking, Option<&Ranking>),
        ending: Ending,
    ) -> Result<Self> {
        let marginals = simplex.marginals();
        let (mut plan, mut primal) = plan_of(network, simplex, &marginals);
        let (transport_cost, mut dual) = (primal.value, Sum::default());
        let mut potentials = Side::BOTH.map(|side| network.potential(side, simplex, &marginals));
        let mut transforms = [Some(rows), columns].map(|ranking| ranking.map(Ranking::transform));

        // What is added to a's potential and taken from b's, where that changes nothing.
        let mut shift = 0.0;
        // What the rounding of the marginals and of the mass is worth at the potentials.
        let mut missed = 0.0;
        if let Some(mass) = network.mass {
            let [ceiling_b, ceiling_a] =
                Side::BOTH.map(|side| -simplex.potentials()[network.points(side).end]);
            let price = ceiling_a + ceiling_b;
            shift = (ceiling_b - ceiling_a) / 2.0;
            sides.iter_mut().for_each(|side| side.penalty = side.penalty.plus_multiplier(-price / 2.0));
            dual.add(price * mass);
            missed += (price * (compensated_sum(&plan.marginals[Side::A]) - mass)).abs();
        } else if sides.iter().all(|side| side.penalty.at(0).ratio_bounds() == (1.0, 1.0)) {
            let [a, b] = Side::BOTH.map(|side| weighted_sum(&sides[side].weights, &potentials[side]));
            shift = (b - a) / (2.0 * sides[Side::A].mass());
        }
        // The potentials were rounded at their size before the shift.
        dual.size += 2.0 * shift.abs() * sides[Side::A].mass();
        for side in Side::BOTH {
            let values = potentials[side].iter_mut().chain(transforms[side].iter_mut().flatten());
            values.for_each(|value| *value += side.pick(shift, -shift));
        }

        for side in Side::BOTH {
            let own = &sides[side];
            for i in own.support() {
                let (entropy, weight, mass) = (own.penalty.at(i), own.weights[i], plan.marginals[side][i]);
                let mut f = potentials[side][i].max(entropy.lowest_potential());
                if let (Side::A, Some(transform)) = (side, &transforms[side]) {
                    let feasible = f.min(transform[i] - rows.doubts[i]);
                    f = feasible.max(entropy.lowest_potential());
                    if f > feasible {
                        // A potential that can go no lower pays for its excess by the mass that it moves.
                        let mass =
                            if ending.status == Status::Converged { mass.max(weight) } else { f64::INFINITY };
                        dual.add(mass * (feasible - f));
                    }
                }
                dual.add(weight * entropy.dual(f));
                let (low, high) = entropy.ratio_bounds();
                missed += (mass - mass.clamp(low * weight, high * weight)).abs() * f.abs();
                if !own.penalty.is_hard() {
                    primal.add(weight * entropy.phi(mass / weight));
                }
            }
        }
        for (side, ranking) in Side::BOTH.into_iter().zip([Some(rows), columns]) {
            let (Some(ranking), Some(transform)) = (ranking, &transforms[side]) else { continue };
            for i in (0..sides[side].len()).filter(|&i| plan.marginals[side][i] == 0.0) {
                plan.nearest[side][i] = ranking.first(i).map(|partner| partner as u32);
                // A point with no weight gets the potential that a vanishing weight would have.
                if sides[side].weights[i] == 0.0 {
                    potentials[side][i] = sides[side].penalty.at(i).update(transform[i], 0.0);
                }
            }
        }

        [&mut primal, &mut dual].into_iter().for_each(|sum| sum.add(ending.isolated_penalty));
        let rounding = sum_rounding(network.len());
        let is_feasible = ending.is_feasible || sides.iter().all(|side| !side.penalty.is_hard());
        let upper = if is_feasible { primal.value + missed + rounding * primal.size } else { f64::INFINITY };
        // Between clouds no term is negative.
        let floor = if matches!(problem.geometry, Geometry::Clouds { .. }) { 0.0 } else { f64::NEG_INFINITY };
        let lower = (dual.value - rounding * dual.size).max(floor);
        let (value, lower) = if upper.is_finite() || !lower.is_finite() {
            (primal.value, lower.min(primal.value))
        } else {
            (lower, lower)
        };

        let Ending { status, iterations, residual, tolerance, .. } = ending;
        let value_bounds = (lower, upper);
        let optimum = Self {
            sides,
            potentials,
            plan,
            value,
            value_bounds,
            transport_cost,
            status,
            iterations,
            residual,
        };
        if status == Status::Converged { optimum.verified(problem, tolerance, missed) } else { Ok(optimum) }
    }

    /// The simplex's word is not taken for it: the bounds and the residual decide. `missed` is the part of the gap that
    /// comes of the weights' rounding.
    fn verified(self, problem: &Problem, tolerance: f64, missed: f64) -> Result<Self> {
        let marginal = &self.plan.marginals[Side::A];
        if !(self.value + self.transport_cost).is_finite()
            || marginal.iter().any(|&mass| mass >= MOST_MASS / 2.0)
        {
            return Err(Error::TooLarge(
                "the plan's mass or value overflows f64; rescale the costs or the weights".into(),
            ));
        }
        let (gap, size) = (self.value_bounds.1 - self.value_bounds.0, self.value.abs());
        let is_certified = gap <= allowed_width(size, tolerance).min(MAX_RELATIVE_GAP * size + 3.0 * missed)
            || gap <= NEAR_ZERO * problem.mean_cost() * marginal.iter().sum::<f64>();
        Ok(if is_certified && self.residual <= tolerance {
            self
        } else {
            Self { status: Status::Stalled, ..self }
        })
    }
}

/// The flows between the problem's own points, and their cost.
fn plan_of(network: &Network, simplex: &Simplex, marginals: &[f64]) -> (SparsePlan, Sum) {
    let (mut transport_cost, mut entries) = (Sum::default(), Vec::new());
    for (i, j, cost, mass) in simplex.flows() {
        let lighter = marginals[i as usize].min(marginals[j as usize]);
        if mass >= MIN_MASS.max(FLOW_ROUNDING * lighter) && !network.has_sink((i, j, cost)) {
            entries.push(PlanEntry { row: i as usize, column: j as usize - network.lens[Side::A], mass });
            transport_cost.add(cost * mass);
        }
    }
    (SparsePlan::new(Side::BOTH.map(|side| network.points(side).len()), entries), transport_cost)
}
