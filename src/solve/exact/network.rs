//! A problem's points as the simplex numbers them, and the staircases that stand for their penalties.
//!
//! A staircase is exact only up to a *width* above a given potential. Past that, mass is dropped at a fixed price. So the
//! simplex starts near the optimum, and needs no artificial cost that dwarfs the rest.
//!
//! A partial plan is a balanced one with a *sink* after each side's points, which takes at no cost what the other side
//! does not move.

use std::ops::Range;

use super::candidates::Pair;
use super::curve::{Curve, LEAST_MASS, MOST_MASS};
use super::simplex::Simplex;
use super::staircase::Staircases;
use crate::model::{Constraint, Entropy, Penalty, Side};
use crate::numeric::statistics::weighted_quantile;

/// A flow under this stands for none.
pub(super) const MIN_MASS: f64 = 1e10 * LEAST_MASS;
/// A point or a plan with under this share of its weight has lost its mass. A residual is then relative to that share.
const LOST_SHARE: f64 = 1e-8;
/// The most that a potential is lowered for its rounding, relatively. A small one that is the difference of two huge
/// numbers has no digits, and its partner's lowering covers it.
const MAX_LOWERING: f64 = 1e-12;
/// A smooth point starts with at most this many times its weight, as its first potential may be far off.
const MAX_FIRST_RATIO: f64 = 1e3;

pub(super) struct Network {
    /// With the sinks.
    pub lens: [usize; 2],
    /// That of a partial plan.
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

    /// The numbers of one side's own points. Its sink is the next.
    pub fn points(&self, side: Side) -> Range<usize> {
        let first = side.pick(0, self.lens[Side::A]);
        first..first + self.lens[side] - usize::from(self.mass.is_some())
    }

    /// That of each point which has weight and a smooth penalty, unless none has.
    pub fn curves(&self) -> Option<Vec<Option<Curve>>> {
        let total = self.weights.iter().sum();
        let curve = |point| {
            self.is_smooth(point)
                .then(|| Curve::new(point, self.entropies[point], self.weights[point], total))
        };
        (0..self.len()).any(|point| self.is_smooth(point)).then(|| (0..self.len()).map(curve).collect())
    }

    fn is_smooth(&self, point: usize) -> bool {
        self.weights[point] > 0.0 && self.entropies[point].steps().is_none()
    }

    /// With the sink.
    fn all_points(&self, side: Side) -> Range<usize> {
        side.pick(0..self.lens[Side::A], self.lens[Side::A]..self.len())
    }

    /// From a point of `side` and one of the other, each numbered within its side.
    pub fn pair(&self, side: Side, own: usize, other: usize, cost: f64) -> Pair {
        let (i, j) = side.pick((own, other), (other, own));
        (i as u32, (self.lens[Side::A] + j) as u32, cost)
    }

    pub fn has_sink(&self, (i, j, _): Pair) -> bool {
        i as usize == self.points(Side::A).end || j as usize == self.points(Side::B).end
    }

    pub fn sink_pairs(&self) -> impl Iterator<Item = Pair> {
        Side::BOTH.into_iter().filter(|_| self.mass.is_some()).flat_map(move |side| {
            (0..self.lens[side] - 1).map(move |i| self.pair(side, i, self.lens[side.other()] - 1, 0.0))
        })
    }

    /// Both sides' potentials in one list. In a partial plan, those of the points that need not move are cut down to a
    /// ceiling, which sets the other side's sink.
    pub fn join(&self, potentials: &[Vec<f64>; 2]) -> Vec<f64> {
        let Some(mass) = self.mass else { return potentials.concat() };
        let ceilings = Side::BOTH
            .map(|side| weighted_quantile(&potentials[side], &self.weights[self.points(side)], mass));
        let own = |side: Side| {
            potentials[side].iter().map(move |f| f.min(ceilings[side])).chain([-ceilings[side.other()]])
        };
        Side::BOTH.into_iter().flat_map(own).collect()
    }

    /// For the empty plan. Each smooth point is held to the mass that its centre asks for, scaled so that the sides agree.
    pub fn first_staircases(&self, centres: &[f64], width: f64) -> Staircases {
        let asked = |point: usize| {
            let entropy = self.entropies[point];
            self.weights[point]
                * entropy.log_ratio(centres[point].max(entropy.lowest_potential())).exp().min(MAX_FIRST_RATIO)
        };
        let masses: Vec<f64> = (0..self.len()).map(asked).collect();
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
                    stairs.push(0.0, [(centres[point] + width, (factor * masses[point]).min(MOST_MASS))]);
                } else {
                    stairs.push(0.0, self.levels(point, centres[point], width));
                }
            }
        }
        stairs
    }

    /// For a plan with these marginals. Smooth points follow their curves, and have no steps.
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

    fn levels(&self, point: usize, centre: f64, width: f64) -> [(f64, f64); 3] {
        let (entropy, weight) = (self.entropies[point], self.weights[point]);
        let top = entropy.update(entropy.update(centre, 0.0) + width, 0.0);
        let steps = entropy.steps().filter(|_| weight > 0.0).unwrap_or([(centre, 0.0); 3]);
        steps.map(|(potential, ratio)| (potential.min(top), ratio * weight))
    }

    /// One side's potentials. That of a point that has lost its mass may be so large that its rounding would break every other
    /// pair's constraint. It is lowered by that rounding, which costs the dual next to nothing.
    pub fn potential(&self, side: Side, simplex: &Simplex, marginals: &[f64]) -> Vec<f64> {
        let lowered = |point: usize| {
            let (f, entropy) = (simplex.potentials()[point], self.entropies[point]);
            if marginals[point] <= LOST_SHARE * self.weights[point] {
                (f - (4.0 * simplex.error(point)).min(MAX_LOWERING * f.abs())).max(entropy.lowest_potential())
            } else {
                f
            }
        };
        self.points(side).map(lowered).collect()
    }

    /// The larger of the two sides' Σ|marginal − target| / Σ target, where only some points' errors are counted.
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
                        .map(|f| weight * self.entropies[point].ratio_on_steps(f)),
                };
                let target = marginal.max(least).min(most);
                (missed, total) =
                    (missed + (marginal - target).abs(), total + target.max(LOST_SHARE * weight));
            }
            missed / total.max(f64::MIN_POSITIVE)
        };
        of_side(Side::A).max(of_side(Side::B))
    }

    /// The size of the plan's objective, to which a gap is relative.
    pub fn objective_size(&self, simplex: &Simplex, marginals: &[f64]) -> f64 {
        let penalty = |point: usize| match self.weights[point] {
            0.0 => 0.0,
            weight => weight * self.entropies[point].phi(marginals[point] / weight),
        };
        let transport: f64 = simplex.flows().map(|(_, _, cost, mass)| cost * mass).sum();
        (transport + (0..self.len()).map(penalty).filter(|term| term.is_finite()).sum::<f64>()).abs()
    }
}
