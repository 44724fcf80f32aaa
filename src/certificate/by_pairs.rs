//! Repairs a plan whose pairs are listed. Its marginals are then sums of stored numbers, exact to f64's rounding
//! whatever the size of the potentials, and mass can move along its own pairs, which costs little and avoids
//! forbidden ones.

use super::routing::{Routing, added_entropy};
use super::{Evidence, Gap, Repair};
use crate::model::Side;
use crate::numeric::forest::{Components, Edge, degrees};
use crate::ops::pair_list::PairList;

/// Marginals that miss by under this many times the rounding of a sum are taken as met, as the weights themselves are
/// rounded.
const MET_ROUNDINGS: f64 = 4.0;

/// A plan as a graph on a's points and then b's.
#[derive(Clone)]
struct Listed {
    edges: Vec<Edge>,
    lens: [usize; 2],
}

impl Listed {
    fn marginals(&self) -> [Vec<f64>; 2] {
        let mut rows = degrees(self.lens[0] + self.lens[1], &self.edges);
        let columns = rows.split_off(self.lens[0]);
        [rows, columns]
    }

    /// Scales each point of `side` to its target, by a factor of at most `max_factor`.
    fn scale(&mut self, side: Side, targets: &[f64], max_factor: f64) {
        let factor =
            |(mass, target): (&f64, &f64)| if *mass > 0.0 { (target / mass).min(max_factor) } else { 1.0 };
        let factors: Vec<f64> = self.marginals()[side].iter().zip(targets).map(factor).collect();
        let first = side.pick(0, self.lens[0]);
        self.edges.iter_mut().for_each(|edge| edge.weight *= factors[edge.ends[side] as usize - first]);
    }

    /// From the leaves of a forest inwards, each point takes what it lacks through its last edge, as far as that leaves
    /// the edge's mass positive. It gives what the points then lack, which is negative where they have too much.
    fn push(&mut self, forest: &[usize], mut lacking: Vec<f64>) -> Vec<f64> {
        // Each node's number of edges, and the exclusive or of their indices, which for a leaf is its edge.
        let mut links = vec![(0u32, 0); lacking.len()];
        for &index in forest {
            for end in self.edges[index].ends {
                links[end as usize] = (links[end as usize].0 + 1, links[end as usize].1 ^ index);
            }
        }
        // The lightest go first, so that the rounding of the masses ends up at a heavy point.
        let degrees = degrees(lacking.len(), &self.edges);
        let mut order: Vec<usize> = (0..lacking.len()).collect();
        order.sort_unstable_by(|&x, &y| degrees[x].total_cmp(&degrees[y]));
        let mut is_due = vec![false; lacking.len()];
        for mut node in order {
            is_due[node] = true;
            while is_due[node] && links[node].0 == 1 {
                let index = links[node].1;
                let edge = &mut self.edges[index];
                let inner = (edge.ends[0] ^ edge.ends[1]) as usize ^ node;
                let added = lacking[node].max(-edge.weight);
                edge.weight += added;
                (lacking[node], lacking[inner]) = (lacking[node] - added, lacking[inner] - added);
                (links[node].0, links[inner]) = (0, (links[inner].0 - 1, links[inner].1 ^ index));
                node = inner;
            }
        }
        lacking
    }
}

impl Repair<'_> {
    pub(super) fn by_pairs(&self, pairs: &PairList) -> Gap {
        let Evidence { sides, iterate, .. } = *self.evidence;
        let lens = sides.each_ref().map(|side| side.len());
        let masses = pairs.masses(iterate.epsilon, &iterate.biases(sides)[Side::B], &self.marginals[Side::A]);
        let edge =
            |((i, j, _), weight): ((u32, u32, f64), f64)| Edge { ends: [i, lens[0] as u32 + j], weight };
        let plan = Listed { edges: pairs.pairs().zip(masses).map(edge).collect(), lens };
        let mismatch = self.mismatch(&plan.marginals());

        // The pairs that are not listed lose their mass, and the listed ones have it only to rounding.
        let skipped = if pairs.is_complete() { 0.0 } else { 2.0 * self.listed_truncation() };
        let lost =
            |(i, mass): (usize, &f64)| mass * (skipped + 4.0 * self.evidence.rounding_at(Side::A, i).powi(2));
        let base = iterate.epsilon * self.marginals[Side::A].iter().enumerate().map(lost).sum::<f64>();

        let mut gap = Gap::of(f64::INFINITY);
        for side in Side::BOTH.into_iter().filter(|side| !sides[side.other()].penalty.is_hard()) {
            gap = gap.better(Gap::of(base + self.fitting_one_side(&plan, side)), self.allowed);
        }
        if gap.bound > self.allowed {
            gap = gap.better(self.fitting_both_sides(&plan, base), self.allowed);
        }
        Gap { tested: gap.tested.max(mismatch), ..gap }
    }

    /// ε KL(repaired | plan), with room for other additions to each pair.
    fn entropy(&self, repaired: &Listed, plan: &Listed) -> f64 {
        let term = |(new, old): (&Edge, &Edge)| match new.weight - old.weight {
            0.0 => 0.0,
            // Both are upper bounds, and the first is cheaper.
            change if change < 0.5 * old.weight => {
                change * (change / old.weight) * if change < 0.0 { 1.0 } else { 1.5 }
            }
            change => added_entropy(old.weight.ln(), change),
        };
        self.evidence.iterate.epsilon * repaired.edges.iter().zip(&plan.edges).map(term).sum::<f64>()
    }

    /// Scales one side's points to their targets, and lets the other side's penalty take what follows.
    fn fitting_one_side(&self, plan: &Listed, side: Side) -> f64 {
        let (Evidence { sides, iterate, .. }, mut repaired) = (self.evidence, plan.clone());
        // The other side goes first, for its points whose potentials are too large for f64 to set their marginals.
        [side.other(), side]
            .into_iter()
            .for_each(|side| repaired.scale(side, &self.targets.masses[side], f64::MAX));
        let marginals = repaired.marginals();
        let penalty = |side: Side| {
            let own = &sides[side];
            let term = |i: usize| {
                let (ratio, (low, high)) =
                    (marginals[side][i] / own.weights[i], own.penalty.at(i).ratio_bounds());
                let inside = ratio.clamp(low, high);
                let ratio = if (ratio - inside).abs() <= MET_ROUNDINGS * self.evidence.sum_rounding() * inside
                {
                    inside
                } else {
                    ratio
                };
                own.weights[i] * own.penalty.at(i).duality_gap(iterate.potentials[side][i], ratio)
            };
            own.support().map(term).sum::<f64>()
        };
        self.entropy(&repaired, plan) + penalty(Side::A) + penalty(Side::B)
    }

    /// Moves mass along a spanning forest of the plan, routes what that could not carry, and tries the forest again on
    /// what routing left.
    fn fitting_both_sides(&self, plan: &Listed, base: f64) -> Gap {
        let (targets, base) = (&self.targets.masses, base + self.targets.gap);
        let forest = Components::new(plan.lens[0] + plan.lens[1]).heaviest_bridges(&plan.edges);
        let lacking = |plan: &Listed| {
            let marginals = plan.marginals();
            Side::BOTH.map(|side| {
                targets[side].iter().zip(&marginals[side]).map(|(t, m)| t - m).collect::<Vec<_>>()
            })
        };
        let rounding = MET_ROUNDINGS * self.evidence.sum_rounding() * targets[Side::A].iter().sum::<f64>();
        let is_met = |lacking: &[f64]| lacking.iter().map(|mass| mass.abs()).sum::<f64>() <= rounding;

        let mut repaired = plan.clone();
        if is_met(&repaired.push(&forest, lacking(plan).concat())) {
            let gap = Gap::of(base + self.entropy(&repaired, plan));
            if gap.bound <= self.allowed {
                return gap;
            }
        }
        Side::BOTH.into_iter().for_each(|side| repaired.scale(side, &targets[side], 1.0));
        let deficits = lacking(&repaired).map(|own| own.into_iter().map(|mass| mass.max(0.0)).collect());
        let scaled = base + self.entropy(&repaired, plan);
        self.route(deficits, |Routing { deficits, gap }| {
            if is_met(&deficits.concat()) {
                return Gap::of(scaled + gap);
            }
            let (priced, mut pushed) =
                (self.with_product(scaled + gap, &deficits, &self.prices(true)), repaired.clone());
            if is_met(&pushed.push(&forest, deficits.concat())) {
                priced.better(Gap::of(base + gap + self.entropy(&pushed, plan)), self.allowed)
            } else {
                priced
            }
        })
    }
}
