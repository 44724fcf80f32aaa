//! Assembles the result of an exact solve: its plan, its potentials, and the bounds on the optimal value.
//!
//! The upper bound is the plan's objective. The lower bound is the dual objective, after the potentials have
//! been made feasible by `f_i ← min(f_i, min_j (C_ij − g_j))`.

use super::curve::MASS_CEILING;
use super::network::{NEGLIGIBLE_MASS, Network};
use super::pricing::Ranking;
use super::simplex::Simplex;
use super::vertex::{Vertex, sum_rounding};
use crate::certificate::allowed_width;
use crate::error::{Error, Result};
use crate::model::{Constraint, Geometry, Problem, Side};
use crate::numeric::statistics::{compensated_sum, weighted_sum};
use crate::plan::{PlanEntry, SparsePlan, Status};

/// A simplex flow below this fraction of the smaller of its two points' marginals is only rounding error, and
/// is left out of the plan.
const FLOW_ROUNDING: f64 = 8.0 * f64::EPSILON;
/// The largest relative gap between the bounds at which an exact solve counts as converged, however loose the
/// tolerance. The gap caused by the rounding of the weights is allowed in addition, and a value near 0 has an
/// absolute test instead.
pub(super) const MAX_RELATIVE_GAP: f64 = 1e-6;
/// An exact solve's bounds on the value that are within this fraction of `mass · mean cost` of each other are
/// at the limit of f64, and are accepted. This certifies a value that is nearly 0, where a relative gap
/// cannot be met.
const NEAR_ZERO: f64 = 1e-12;

/// The result of a solve at ε = 0: a sparse plan, its potentials, and bounds on the optimal value.
#[derive(Clone)]
pub(crate) struct Optimum {
    /// Each side's weights and penalty. In partial transport, each penalty includes half of the Lagrange
    /// multiplier of the mass constraint.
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

/// How the rounds of column generation ended, with the other inputs that the final bounds need.
pub(super) struct RoundsOutcome {
    pub status: Status,
    pub iterations: usize,
    pub residual: f64,
    /// Whether the marginals meet their hard constraints, up to rounding error.
    pub is_feasible: bool,
    pub tolerance: f64,
    /// The penalty for the lost mass of isolated points (those with no partner at a finite cost), which is
    /// added to the value.
    pub isolated_penalty: f64,
}

/// A running sum, with the sum of its terms' absolute values (`size`), which bounds its rounding error.
#[derive(Clone, Copy, Default)]
struct TrackedSum {
    value: f64,
    size: f64,
}

impl TrackedSum {
    fn add(&mut self, term: f64) {
        (self.value, self.size) = (self.value + term, self.size + term.abs());
    }
}

impl Optimum {
    /// Wraps the certified plan of a specialised solver as the converged result of the balanced problem
    /// between `sides`.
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

    /// Builds the result from the final state of `simplex`, and computes the bounds on the value. `rows` and
    /// `columns` are the final best partners of a's and b's points. `columns` is `None` if all of b's points
    /// have mass.
    pub(super) fn new(
        problem: &Problem,
        mut sides: [Constraint; 2],
        network: &Network,
        simplex: &Simplex,
        (rows, columns): (&Ranking, Option<&Ranking>),
        outcome: RoundsOutcome,
    ) -> Result<Self> {
        let marginals = simplex.marginals();
        let (mut plan, mut primal) = plan_of(network, simplex, &marginals);
        let (transport_cost, mut dual) = (primal.value, TrackedSum::default());
        let mut potentials = Side::BOTH.map(|side| network.potential(side, simplex, &marginals));
        let mut transforms = [Some(rows), columns].map(|ranking| ranking.map(Ranking::transform));

        // The translation `(f + shift, g − shift)` that normalises the potentials, in the cases where it
        // leaves the dual objective unchanged.
        let mut shift = 0.0;
        // The change in value, priced at the potentials, from the rounding error by which the marginals and
        // the total mass miss their constraints.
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
        // The potentials were rounded before they were shifted, so the error bound must include the size of
        // the shift.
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
                    let feasible = f.min(transform[i] - rows.uncertainties[i]);
                    f = feasible.max(entropy.lowest_potential());
                    if f > feasible {
                        // The penalty's domain keeps `f` above the feasible value. The dual is reduced
                        // instead, by the violation times the mass that the point can move.
                        let mass = if outcome.status == Status::Converged {
                            mass.max(weight)
                        } else {
                            f64::INFINITY
                        };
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
                // A point of zero weight gets its potential in the limit of a vanishing weight.
                if sides[side].weights[i] == 0.0 {
                    potentials[side][i] = sides[side].penalty.at(i).update(transform[i], 0.0);
                }
            }
        }

        [&mut primal, &mut dual].into_iter().for_each(|sum| sum.add(outcome.isolated_penalty));
        let rounding = sum_rounding(network.len());
        let is_feasible = outcome.is_feasible || sides.iter().all(|side| !side.penalty.is_hard());
        let upper = if is_feasible { primal.value + missed + rounding * primal.size } else { f64::INFINITY };
        // Between clouds, costs and penalties are non-negative, so 0 is a lower bound on the value.
        let floor = if matches!(problem.geometry, Geometry::Clouds { .. }) { 0.0 } else { f64::NEG_INFINITY };
        let lower = (dual.value - rounding * dual.size).max(floor);
        let (value, lower) = if upper.is_finite() || !lower.is_finite() {
            (primal.value, lower.min(primal.value))
        } else {
            (lower, lower)
        };

        let RoundsOutcome { status, iterations, residual, tolerance, .. } = outcome;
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

    /// Checks the simplex's claim of convergence against the bounds and the residual, and changes the status
    /// to `Stalled` if they fail `tolerance`. `missed` is the part of the gap that is due to the rounding of
    /// the weights. Returns an error if the mass or the value overflows.
    fn verified(self, problem: &Problem, tolerance: f64, missed: f64) -> Result<Self> {
        let marginal = &self.plan.marginals[Side::A];
        if !(self.value + self.transport_cost).is_finite()
            || marginal.iter().any(|&mass| mass >= MASS_CEILING / 2.0)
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

/// Returns the simplex's flows as a sparse plan, with its transport cost. Flows to the dummy points (sinks)
/// of partial transport, and flows that are only rounding error, are left out.
fn plan_of(network: &Network, simplex: &Simplex, marginals: &[f64]) -> (SparsePlan, TrackedSum) {
    let (mut transport_cost, mut entries) = (TrackedSum::default(), Vec::new());
    for (i, j, cost, mass) in simplex.flows() {
        let lighter = marginals[i as usize].min(marginals[j as usize]);
        if mass >= NEGLIGIBLE_MASS.max(FLOW_ROUNDING * lighter) && !network.has_sink((i, j, cost)) {
            entries.push(PlanEntry { row: i as usize, column: j as usize - network.lens[Side::A], mass });
            transport_cost.add(cost * mass);
        }
    }
    (SparsePlan::new(Side::BOTH.map(|side| network.points(side).len()), entries), transport_cost)
}
