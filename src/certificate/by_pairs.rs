//! Makes a plan feasible, for the upper bound, when its pairs are stored in a list.
//!
//! The marginals are then sums of stored numbers, exact to f64 rounding whatever the size of the potentials.
//! Mass can also be moved along a maximum spanning forest of the plan's own pairs, which adds little cost and
//! avoids forbidden pairs.

use super::routing::{Routing, added_entropy};
use super::{CertificateInputs, Gap, Repair};
use crate::model::Side;
use crate::numeric::forest::{Components, Edge, degrees};
use crate::ops::pair_list::PairList;

/// When the certificate makes a stored plan feasible, a marginal counts as meeting its constraint if it
/// misses by less than this many times the rounding error of a sum, because the weights themselves are
/// rounded.
const MET_ROUNDINGS: f64 = 4.0;

/// A sparse plan as a weighted bipartite graph. The nodes are a's points followed by b's, and an edge's
/// weight is the mass of its pair.
#[derive(Clone)]
struct PlanGraph {
    edges: Vec<Edge>,
    lens: [usize; 2],
}

impl PlanGraph {
    fn marginals(&self) -> [Vec<f64>; 2] {
        let mut rows = degrees(self.lens[0] + self.lens[1], &self.edges);
        let columns = rows.split_off(self.lens[0]);
        [rows, columns]
    }

    /// Scales the edges at each point of `side` so that its marginal equals its entry of `targets`. The
    /// factor is capped at `max_factor`.
    fn scale(&mut self, side: Side, targets: &[f64], max_factor: f64) {
        let factor =
            |(mass, target): (&f64, &f64)| if *mass > 0.0 { (target / mass).min(max_factor) } else { 1.0 };
        let factors: Vec<f64> = self.marginals()[side].iter().zip(targets).map(factor).collect();
        let first = side.pick(0, self.lens[0]);
        self.edges.iter_mut().for_each(|edge| edge.weight *= factors[edge.ends[side] as usize - first]);
    }

    /// Corrects the marginals by changing the masses of the edges in `forest` (indices into `edges`). From
    /// the leaves inwards, the mass that each point lacks is added to its one remaining edge, as far as that
    /// edge's mass stays non-negative.
    ///
    /// `lacking` is each node's required marginal minus its current one. Returns the differences that remain,
    /// which are negative where a point has too much mass.
    fn correct_along_forest(&mut self, forest: &[usize], mut lacking: Vec<f64>) -> Vec<f64> {
        // For each node, its number of forest edges and the XOR of their indices. At a leaf, the XOR is the
        // index of its only edge.
        let mut links = vec![(0u32, 0); lacking.len()];
        for &index in forest {
            for end in self.edges[index].ends {
                links[end as usize] = (links[end as usize].0 + 1, links[end as usize].1 ^ index);
            }
        }
        // Points are processed in order of increasing mass, so that the rounding error ends up at a heavy
        // point, where it is relatively small.
        let degrees = degrees(lacking.len(), &self.edges);
        let mut order: Vec<usize> = (0..lacking.len()).collect();
        order.sort_unstable_by(|&x, &y| degrees[x].total_cmp(&degrees[y]));
        let mut is_visited = vec![false; lacking.len()];
        for mut node in order {
            is_visited[node] = true;
            while is_visited[node] && links[node].0 == 1 {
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
    /// Returns the duality gap of a feasible plan made by correcting the masses of the listed `pairs`. It
    /// first tries to fit only one side's marginal, where the other side's penalty is soft, and fits both if
    /// that does not give a small enough gap.
    pub(super) fn by_pairs(&self, pairs: &PairList) -> Gap {
        let CertificateInputs { sides, iterate, .. } = *self.inputs;
        let lens = sides.each_ref().map(|side| side.len());
        let masses = pairs.masses(iterate.epsilon, &iterate.biases(sides)[Side::B], &self.marginals[Side::A]);
        let edge =
            |((i, j, _), weight): ((u32, u32, f64), f64)| Edge { ends: [i, lens[0] as u32 + j], weight };
        let plan = PlanGraph { edges: pairs.pairs().zip(masses).map(edge).collect(), lens };
        let mismatch = self.mismatch(&plan.marginals());

        // The KL cost of replacing the iterate's plan by the list: unlisted pairs lose their mass, and the
        // masses of listed pairs have rounding error.
        let skipped = if pairs.is_complete() { 0.0 } else { 2.0 * self.listed_truncation() };
        let lost =
            |(i, mass): (usize, &f64)| mass * (skipped + 4.0 * self.inputs.rounding_at(Side::A, i).powi(2));
        let base = iterate.epsilon * self.marginals[Side::A].iter().enumerate().map(lost).sum::<f64>();

        let mut gap = Gap::of(f64::INFINITY);
        for side in Side::BOTH.into_iter().filter(|side| !sides[side.other()].penalty.is_hard()) {
            gap = gap.better(Gap::of(base + self.gap_fitting_one_side(&plan, side)), self.allowed);
        }
        if gap.bound > self.allowed {
            gap = gap.better(self.gap_fitting_both_sides(&plan, base), self.allowed);
        }
        Gap { tested: gap.tested.max(mismatch), ..gap }
    }

    /// Returns an upper bound on `ε KL(repaired | plan)`, the entropy cost of making `plan` feasible. It
    /// stays valid when other steps add mass to the same pairs.
    fn relative_entropy(&self, repaired: &PlanGraph, plan: &PlanGraph) -> f64 {
        let term = |(new, old): (&Edge, &Edge)| match new.weight - old.weight {
            0.0 => 0.0,
            // This quadratic and `added_entropy` are both upper bounds on the KL term. The quadratic is
            // cheaper to compute.
            change if change < 0.5 * old.weight => {
                change * (change / old.weight) * if change < 0.0 { 1.0 } else { 1.5 }
            }
            change => added_entropy(old.weight.ln(), change),
        };
        self.inputs.iterate.epsilon * repaired.edges.iter().zip(&plan.edges).map(term).sum::<f64>()
    }

    /// Returns the duality gap after scaling the stored `plan` so that the marginal of `side` is the feasible
    /// one in `targets`. The other side's marginal is left as it comes out, and is charged by that side's
    /// soft penalty.
    fn gap_fitting_one_side(&self, plan: &PlanGraph, side: Side) -> f64 {
        let (CertificateInputs { sides, iterate, .. }, mut repaired) = (self.inputs, plan.clone());
        // The other side is scaled first, because some of its potentials may be too large for f64 to
        // determine their marginals accurately.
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
                let ratio = if (ratio - inside).abs() <= MET_ROUNDINGS * self.inputs.sum_rounding() * inside {
                    inside
                } else {
                    ratio
                };
                own.weights[i] * own.penalty.at(i).duality_gap(iterate.potentials[side][i], ratio)
            };
            own.support().map(term).sum::<f64>()
        };
        self.relative_entropy(&repaired, plan) + penalty(Side::A) + penalty(Side::B)
    }

    /// Returns the duality gap after fitting both marginals of the stored `plan` to the feasible ones in
    /// `targets`. It moves mass along a spanning forest of the plan, routes what the forest could not carry
    /// through other pairs, and tries the forest again on the remainder. `base` is the gap already incurred
    /// by listing the pairs.
    fn gap_fitting_both_sides(&self, plan: &PlanGraph, base: f64) -> Gap {
        let (targets, base) = (&self.targets.masses, base + self.targets.gap);
        let forest = Components::new(plan.lens[0] + plan.lens[1]).heaviest_bridges(&plan.edges);
        let lacking = |plan: &PlanGraph| {
            let marginals = plan.marginals();
            Side::BOTH.map(|side| {
                targets[side].iter().zip(&marginals[side]).map(|(t, m)| t - m).collect::<Vec<_>>()
            })
        };
        let rounding = MET_ROUNDINGS * self.inputs.sum_rounding() * targets[Side::A].iter().sum::<f64>();
        let is_met = |lacking: &[f64]| lacking.iter().map(|mass| mass.abs()).sum::<f64>() <= rounding;

        let mut repaired = plan.clone();
        if is_met(&repaired.correct_along_forest(&forest, lacking(plan).concat())) {
            let gap = Gap::of(base + self.relative_entropy(&repaired, plan));
            if gap.bound <= self.allowed {
                return gap;
            }
        }
        Side::BOTH.into_iter().for_each(|side| repaired.scale(side, &targets[side], 1.0));
        let deficits = lacking(&repaired).map(|own| own.into_iter().map(|mass| mass.max(0.0)).collect());
        let scaled = base + self.relative_entropy(&repaired, plan);
        self.route(deficits, |Routing { deficits, gap }| {
            if is_met(&deficits.concat()) {
                return Gap::of(scaled + gap);
            }
            let (priced, mut corrected) =
                (self.with_product_plan(scaled + gap, &deficits, &self.prices(true)), repaired.clone());
            if is_met(&corrected.correct_along_forest(&forest, deficits.concat())) {
                priced.better(Gap::of(base + gap + self.relative_entropy(&corrected, plan)), self.allowed)
            } else {
                priced
            }
        })
    }
}
