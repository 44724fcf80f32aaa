//! Translates a problem into the network simplex's terms: one numbering of both sides' points, and a
//! staircase (the marginal as a step function of the potential) for each point's penalty.
//!
//! A staircase follows its penalty only up to the potential `centre + width`. At that potential the point may
//! drop its mass, as under a big-M cost that is only as large as needed. So the simplex starts near the
//! optimum, and needs no artificial cost that dwarfs the real ones.
//!
//! Partial transport is reduced to balanced transport by adding a dummy point, the *sink*, after each side's
//! points. It absorbs, at zero cost, the mass that the other side does not move.

use std::ops::Range;

use super::candidates::Pair;
use super::curve::{MASS_CEILING, MASS_FLOOR, MarginalCurve};
use super::simplex::Simplex;
use super::staircase::Staircases;
use crate::model::{Constraint, Entropy, Penalty, Side};
use crate::numeric::statistics::weighted_quantile;

/// In the network simplex, a flow or marginal below this counts as 0, because `MASS_FLOOR`, the least
/// marginal under a smooth penalty, could alone account for it.
pub(super) const NEGLIGIBLE_MASS: f64 = 1e10 * MASS_FLOOR;
/// In the exact solver, a point whose marginal is at most this fraction of its weight counts as having lost
/// its mass. The same fraction of the weight is the floor on each point's term in the denominator of the
/// residual.
const LOST_FRACTION: f64 = 1e-8;
/// The largest fraction of its magnitude by which the simplex's potential at a point that has lost its mass
/// is lowered, so that its rounding error cannot violate `f_i + g_j ≤ C_ij`. A small potential that is the
/// difference of two huge numbers has a larger error, but lowering its partner's potential covers that.
const MAX_LOWERING: f64 = 1e-12;
/// Under a smooth penalty, the marginal that the simplex's start derives from a point's initial potential is
/// capped at this many times its weight, because that potential may be far from optimal.
const MAX_FIRST_RATIO: f64 = 1e3;

/// The nodes of the network simplex, each with its weight and penalty: a's points, then b's. In partial
/// transport, each side ends with a dummy point (its sink) that absorbs unmoved mass.
pub(super) struct Network {
    /// The number of nodes on each side: its points, plus in partial transport a dummy point (the sink).
    pub lens: [usize; 2],
    /// The total mass that a partial plan must move. `None` if the penalties decide the mass, in which case
    /// the network has no dummy points (sinks).
    pub mass: Option<f64>,
    weights: Vec<f64>,
    entropies: Vec<Entropy>,
}

impl Network {
    pub fn new(sides: &[Constraint; 2], mass: Option<f64>) -> Self {
        let (mut weights, mut entropies) = (Vec::new(), Vec::new());
        for side in Side::BOTH {
            let (own, balanced) = (&sides[side], Penalty::balanced());
            let penalty = if mass.is_some() { &balanced } else { &own.penalty };
            weights.extend(&own.weights);
            weights.extend(mass.map(|mass| (sides[side.other()].mass() - mass).max(0.0)));
            entropies.extend((0..weights.len() - entropies.len()).map(|i| penalty.at(i)));
        }
        Self {
            lens: sides.each_ref().map(|side| side.len() + usize::from(mass.is_some())),
            mass,
            weights,
            entropies,
        }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    /// Returns the node indices of one side's real points. In partial transport, the side's dummy point (its
    /// sink) is the node just past them.
    pub fn points(&self, side: Side) -> Range<usize> {
        let first = side.pick(0, self.lens[Side::A]);
        first..first + self.lens[side] - usize::from(self.mass.is_some())
    }

    /// Returns the optimal marginal, as a function of the potential, of each node that has positive weight
    /// and a smooth penalty, and `None` for the other nodes. Returns `None` as a whole if there is no such
    /// node.
    pub fn curves(&self) -> Option<Vec<Option<MarginalCurve>>> {
        let total = self.weights.iter().sum();
        let curve = |point| {
            self.is_smooth(point)
                .then(|| MarginalCurve::new(point, self.entropies[point], self.weights[point], total))
        };
        (0..self.len()).any(|point| self.is_smooth(point)).then(|| (0..self.len()).map(curve).collect())
    }

    fn is_smooth(&self, point: usize) -> bool {
        self.weights[point] > 0.0 && self.entropies[point].steps().is_none()
    }

    /// Returns the node indices of one side, including the dummy point (sink) of partial transport.
    fn all_points(&self, side: Side) -> Range<usize> {
        side.pick(0..self.lens[Side::A], self.lens[Side::A]..self.len())
    }

    /// Returns the [`Pair`] of point `own` of `side` and point `other` of the other side, each indexed within
    /// its side.
    pub fn pair(&self, side: Side, own: usize, other: usize, cost: f64) -> Pair {
        let (i, j) = side.pick((own, other), (other, own));
        (i as u32, (self.lens[Side::A] + j) as u32, cost)
    }

    pub fn has_sink(&self, (i, j, _): Pair) -> bool {
        i as usize == self.points(Side::A).end || j as usize == self.points(Side::B).end
    }

    /// Returns the zero-cost pairs from each real point to the other side's sink, the dummy point that
    /// absorbs unmoved mass. There are none unless the plan is partial.
    pub fn sink_pairs(&self) -> impl Iterator<Item = Pair> {
        Side::BOTH.into_iter().filter(|_| self.mass.is_some()).flat_map(move |side| {
            (0..self.lens[side] - 1).map(move |i| self.pair(side, i, self.lens[side.other()] - 1, 0.0))
        })
    }

    /// Concatenates both sides' potentials in node order. In partial transport, each side's potentials are
    /// capped at the quantile below which its points hold the mass to move, and the other side's dummy point
    /// (sink) gets minus that cap.
    pub fn join(&self, potentials: &[Vec<f64>; 2]) -> Vec<f64> {
        let Some(mass) = self.mass else { return potentials.concat() };
        let ceilings = Side::BOTH
            .map(|side| weighted_quantile(&potentials[side], &self.weights[self.points(side)], mass));
        let own = |side: Side| {
            potentials[side].iter().map(move |f| f.min(ceilings[side])).chain([-ceilings[side.other()]])
        };
        Side::BOTH.into_iter().flat_map(own).collect()
    }

    /// Returns the simplex's initial staircases (each node's marginal as a step function of its potential),
    /// for a plan with no flow. `centres` are the nodes' initial potentials, and a node may drop its mass at
    /// `centre + width`. A point with a smooth penalty is held at the marginal that is optimal for its
    /// centre, rescaled towards the other side's total if that side is smooth or balanced.
    pub fn first_staircases(&self, centres: &[f64], width: f64) -> Staircases {
        let optimal_mass = |point: usize| {
            let entropy = self.entropies[point];
            self.weights[point]
                * entropy.log_ratio(centres[point].max(entropy.lowest_potential())).exp().min(MAX_FIRST_RATIO)
        };
        let masses: Vec<f64> = (0..self.len()).map(optimal_mass).collect();
        let totals = Side::BOTH.map(|side| masses[self.all_points(side)].iter().sum::<f64>());
        let mut stairs = Staircases::default();
        for side in Side::BOTH {
            let (other, ratio) =
                (self.entropies[self.points(side.other()).start], totals[side.other()] / totals[side]);
            let factor = match other.steps() {
                _ if !ratio.is_finite() => 1.0,
                None => ratio.sqrt(),
                Some(_) => {
                    if other.ratio_bounds() == (1.0, 1.0) {
                        ratio
                    } else {
                        1.0
                    }
                }
            };
            for point in self.all_points(side) {
                if self.is_smooth(point) {
                    stairs.push(0.0, [(centres[point] + width, (factor * masses[point]).min(MASS_CEILING))]);
                } else {
                    stairs.push(0.0, self.levels(point, centres[point], width));
                }
            }
        }
        stairs
    }

    /// Returns the staircases (each node's marginal as a step function of its potential) for a plan with
    /// these `marginals`. A node may drop its mass at the potential `centre + width`. Points with a smooth
    /// penalty follow a continuous curve instead, and get no finite step.
    pub fn staircases(&self, centres: &[f64], width: f64, marginals: &[f64]) -> Staircases {
        let mut stairs = Staircases::default();
        for (point, &marginal) in marginals.iter().enumerate() {
            if self.is_smooth(point) {
                stairs.push(marginal, [(f64::INFINITY, marginal)]);
            } else {
                stairs.push(marginal, self.levels(point, centres[point], width));
            }
        }
        stairs
    }

    /// Returns the steps of a node's piecewise linear penalty, as (potential, marginal at the step's end),
    /// with the potentials capped at about `centre + width`.
    fn levels(&self, point: usize, centre: f64, width: f64) -> [(f64, f64); 3] {
        let (entropy, weight) = (self.entropies[point], self.weights[point]);
        let top = entropy.update(entropy.update(centre, 0.0) + width, 0.0);
        let steps = entropy.steps().filter(|_| weight > 0.0).unwrap_or([(centre, 0.0); 3]);
        steps.map(|(potential, ratio)| (potential.min(top), ratio * weight))
    }

    /// Returns the potentials of one side's real points. A point that has lost its mass may have a potential
    /// so large that its rounding error would violate `f_i + g_j ≤ C_ij` on its other pairs. Such a potential
    /// is lowered by that error, which barely changes the dual objective.
    pub fn potential(&self, side: Side, simplex: &Simplex, marginals: &[f64]) -> Vec<f64> {
        let lowered = |point: usize| {
            let (f, entropy) = (simplex.potentials()[point], self.entropies[point]);
            if marginals[point] <= LOST_FRACTION * self.weights[point] {
                (f - (4.0 * simplex.error(point)).min(MAX_LOWERING * f.abs())).max(entropy.lowest_potential())
            } else {
                f
            }
        };
        self.points(side).map(lowered).collect()
    }

    /// Returns the simplex's marginal residual: the larger of the two sides'
    /// `Σ|marginal − target| / Σ target`, where a node's target is the nearest marginal that is optimal for
    /// its potential. Only the nodes that pass `is_counted` add to the numerator.
    pub fn residual(&self, simplex: &Simplex, marginals: &[f64], is_counted: impl Fn(usize) -> bool) -> f64 {
        let of_side = |side: Side| {
            let (mut missed, mut total) = (0.0, 0.0f64);
            for point in self.all_points(side).filter(|&point| self.weights[point] > 0.0) {
                let (weight, marginal, f) =
                    (self.weights[point], marginals[point], simplex.potentials()[point]);
                let rounding = 4.0 * simplex.error(point);
                let [least, most] = match simplex.curve(point as u32) {
                    _ if !is_counted(point) => [marginal; 2],
                    Some(curve) => [f + rounding, f - rounding].map(|f| curve.at(f).0),
                    None => [f + rounding, (f - rounding).next_down()]
                        .map(|f| weight * self.entropies[point].piecewise_ratio(f)),
                };
                let target = marginal.max(least).min(most);
                (missed, total) =
                    (missed + (marginal - target).abs(), total + target.max(LOST_FRACTION * weight));
            }
            missed / total.max(f64::MIN_POSITIVE)
        };
        of_side(Side::A).max(of_side(Side::B))
    }

    /// Returns the absolute value of the plan's objective (transport cost plus finite penalties), which is
    /// the scale for relative errors.
    pub fn objective_size(&self, simplex: &Simplex, marginals: &[f64]) -> f64 {
        let penalty = |point: usize| match self.weights[point] {
            0.0 => 0.0,
            weight => weight * self.entropies[point].phi(marginals[point] / weight),
        };
        let transport: f64 = simplex.flows().map(|(_, _, cost, mass)| cost * mass).sum();
        (transport + (0..self.len()).map(penalty).filter(|term| term.is_finite()).sum::<f64>()).abs()
    }
}
