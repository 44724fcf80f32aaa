//! Adds to a plan the mass that its rows and columns lack, and bounds what that adds to ε KL(π′ | π).
//!
//! Deficits that are known go on explicit pairs, by the north-west corner rule within pairs of cells, the cheapest
//! first. What is left, or is known only to lie in a range, goes in a product plan at the worst price.

use rayon::prelude::*;

use super::{Gap, Repair};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::{highest, weighted_sum};
use crate::ops::pair_list::max_listed_pairs;
use crate::plan::Cells;

/// A pair can gain mass in this many steps of a repair. By convexity each is charged as a share of one that many
/// times larger.
const ADDITIONS: f64 = 3.0;
/// Cells are as many as the root of the number of points, within these limits.
const MIN_CELLS: usize = 8;
const MAX_CELLS: usize = 96;
/// A row looks at this many columns of a cell for one that is not forbidden.
const LOOKAHEAD: usize = 64;
/// A connected graph has paths of at most this many times its nodes over their least degree.
const DENSE_CHAIN: f64 = 3.0;

/// `KL(mass + added | mass)`, shared with the pair's other additions.
pub(super) fn added_entropy(log_mass: f64, added: f64) -> f64 {
    if added <= 0.0 {
        return 0.0;
    }
    let log_ratio = (ADDITIONS * added).ln() - log_mass;
    let log_growth = log_ratio.max(0.0) + (-log_ratio.abs()).exp().ln_1p();
    (log_mass.exp() / ADDITIONS + added) * log_growth - added
}

/// Deficits, and the gap that the pairs added so far have cost.
#[derive(Clone)]
pub(super) struct Routing {
    pub deficits: [Vec<f64>; 2],
    pub gap: f64,
}

/// A price for each point. Those of a pair add up to at least its reduced cost `C − f − g`, less ε log of the mass.
pub(super) struct RoutingPrices {
    pub of_points: [Vec<f64>; 2],
    /// Whether that holds for forbidden pairs too.
    cover_all_pairs: bool,
}

impl Repair<'_> {
    pub(super) fn log_mass_of(&self, i: usize, j: usize, cost: f64) -> f64 {
        let (sides, iterate) = (self.evidence.sides, self.evidence.iterate);
        (iterate.potentials[0][i] + (iterate.potentials[1][j] - cost)) / iterate.epsilon
            + sides[0].log_weights[i]
            + sides[1].log_weights[j]
    }

    /// Routes the deficits in the order of the points, or by cells if `finish` finds that too dear.
    pub(super) fn route(&self, deficits: [Vec<f64>; 2], finish: impl Fn(Routing) -> Gap) -> Gap {
        let start = Routing { deficits, gap: 0.0 };
        let mut in_order = start.clone();
        let [mut rows, mut columns] =
            start.deficits.each_ref().map(|own| (0..own.len()).filter(|&i| own[i] > 0.0).collect());
        self.record_costs(self.north_west_corner(&mut in_order, &mut rows, &mut columns));
        let gap = finish(in_order);
        if gap.bound <= self.allowed { gap } else { gap.better(finish(self.by_cells(start)), self.allowed) }
    }

    fn by_cells(&self, mut routing: Routing) -> Routing {
        let (geometry, iterate) = (&self.evidence.problem.geometry, self.evidence.iterate);
        let count = (geometry.len(Side::A) + geometry.len(Side::B)).isqrt().clamp(MIN_CELLS, MAX_CELLS);
        let Cells { landmarks, members: [mut rows, mut columns] } = Cells::new(
            self.evidence.device.meter(),
            geometry,
            iterate,
            routing.deficits.each_ref().map(Vec::as_slice),
            count,
        );
        let mut links = Vec::with_capacity(landmarks.len().pow(2));
        for (from, &[i, _]) in landmarks.iter().enumerate() {
            for (to, &[_, j]) in landmarks.iter().enumerate() {
                links.push((
                    geometry.cost(Side::A, i, j) - iterate.potentials[0][i] - iterate.potentials[1][j],
                    from,
                    to,
                ));
            }
        }
        links.sort_unstable_by(|x, y| x.0.total_cmp(&y.0));
        let mut pairs = links.len();
        for (_, from, to) in links {
            pairs += self.north_west_corner(&mut routing, &mut rows[from], &mut columns[to]);
        }
        self.record_costs(pairs);
        routing
    }

    /// Adds so many costs that the repair computed or read to the account of the call's work.
    fn record_costs(&self, pairs: usize) {
        let what = "part of the repair that makes the plan feasible, for the upper bound";
        self.evidence.device.meter().record_costs(&self.evidence.problem.geometry, what, pairs);
    }

    /// Matches two stacks of points from their tops, and leaves in them the points that still lack mass. It returns the
    /// number of costs that it computed.
    fn north_west_corner(
        &self,
        routing: &mut Routing,
        rows: &mut Vec<usize>,
        columns: &mut Vec<usize>,
    ) -> usize {
        let (problem, Routing { deficits: [lacking_a, lacking_b], gap }) = (self.evidence.problem, routing);
        let (mut blocked, mut pairs) = (Vec::new(), 0);
        while !columns.is_empty()
            && blocked.len() < LOOKAHEAD
            && let Some(i) = rows.pop()
        {
            let priced = |at: usize| {
                pairs += 1;
                (at, problem.geometry.cost(Side::A, i, columns[at]))
            };
            let Some((at, cost)) =
                (0..columns.len()).rev().take(LOOKAHEAD).map(priced).find(|pair| problem.allows(pair.1))
            else {
                blocked.push(i);
                continue;
            };
            let j = columns[at];
            let mass = lacking_a[i].min(lacking_b[j]);
            *gap += self.evidence.iterate.epsilon * added_entropy(self.log_mass_of(i, j, cost), mass);
            (lacking_a[i], lacking_b[j]) = (lacking_a[i] - mass, lacking_b[j] - mass);
            if lacking_a[i] > 0.0 {
                rows.push(i);
            }
            if lacking_b[j] <= 0.0 {
                columns.remove(at);
            }
        }
        rows.extend(blocked);
        pairs
    }

    fn mass(&self) -> f64 {
        self.targets.masses[Side::A].iter().sum::<f64>().max(f64::MIN_POSITIVE)
    }

    /// For a plan that `is_listed`, the prices cover the finite costs that stand for forbidden pairs.
    pub(super) fn prices(&self, is_listed: bool) -> RoutingPrices {
        let (problem, iterate, targets) =
            (self.evidence.problem, self.evidence.iterate, &self.targets.masses);
        let mut prices = match &problem.geometry {
            Geometry::Clouds { points, cost } => {
                let centre = self.centre(points, *cost);
                Side::BOTH.map(|side| {
                    let price = |(i, f): (usize, &f64)| cost.envelope(points[side].row(i), &centre) - f;
                    iterate.potentials[side].iter().enumerate().map(price).collect::<Vec<_>>()
                })
            }
            Geometry::Dense(costs) => {
                self.record_costs(problem.geometry.pairs());
                let ceiling = problem.big_m.filter(|_| !is_listed).map_or(f64::INFINITY, |big_m| big_m.least);
                let weighted = |(&g, &mass): (&f64, &f64)| if mass > 0.0 { g } else { f64::INFINITY };
                let g: Vec<f64> =
                    iterate.potentials[Side::B].iter().zip(&targets[Side::B]).map(weighted).collect();
                let price = |(i, f): (usize, &f64)| {
                    let reduced =
                        |(&cost, g): (&f64, &f64)| if cost < ceiling { cost - g } else { f64::NEG_INFINITY };
                    highest(&costs.read_row(i).iter().zip(&g).map(reduced).collect::<Vec<_>>()).max(*f) - f
                };
                let rows = iterate.potentials[Side::A].par_iter().with_min_len(256).enumerate();
                [rows.map(price).collect(), vec![0.0; g.len()]]
            }
        };
        // A constant may move from one side's prices to the other's. Equal means lose least to the clamp at 0.
        let mass = self.mass();
        let [mean_a, mean_b] = Side::BOTH.map(|side| weighted_sum(&targets[side], &prices[side]) / mass);
        for side in Side::BOTH {
            let shift = (side.pick(mean_b - mean_a, mean_a - mean_b) - iterate.epsilon * mass.ln()) / 2.0;
            prices[side].iter_mut().for_each(|price| *price = (*price + shift).max(0.0));
        }
        let cover_all_pairs =
            !problem.geometry.has_infinite_costs() && (is_listed || problem.big_m.is_none());
        if !cover_all_pairs {
            // Mass may have to go round by a chain of allowed pairs, each as dear as any. A plan that is too dense to
            // list has many partners a point, and so only short chains.
            let [rows, columns] = targets.each_ref().map(|own| own.len() as f64);
            let chain = rows.min(columns).min(if is_listed {
                f64::INFINITY
            } else {
                DENSE_CHAIN * rows * columns / max_listed_pairs(problem) as f64
            });
            let mean = (mean_a + mean_b).max(0.0) / 2.0 + iterate.epsilon;
            prices.iter_mut().flatten().for_each(|price| *price += chain * mean);
        }
        RoutingPrices { of_points: prices, cover_all_pairs }
    }

    /// The mean of both clouds under the targets. Cosine has no cost to a mean of 0, so it takes a point.
    fn centre(&self, points: &[Matrix; 2], cost: Cost) -> Vec<f64> {
        if cost == Cost::Cosine {
            return points[Side::A].row(self.evidence.sides[Side::A].support().next().unwrap_or(0)).to_vec();
        }
        let (mut centre, mass) = (vec![0.0; points[0].ncols()], 2.0 * self.mass());
        for side in Side::BOTH {
            for (i, target) in self.targets.masses[side].iter().enumerate() {
                centre
                    .iter_mut()
                    .zip(points[side].row(i))
                    .for_each(|(centre, x)| *centre += target / mass * x);
            }
        }
        centre
    }

    /// `gap`, plus the most that it costs to join any deficits up to `left` by their product plan.
    pub(super) fn with_product(&self, gap: f64, left: &[Vec<f64>; 2], prices: &RoutingPrices) -> Gap {
        let (sides, epsilon) = (self.evidence.sides, self.evidence.iterate.epsilon);
        let total = left.iter().map(|own| own.iter().sum::<f64>()).fold(f64::INFINITY, f64::min);
        if total == 0.0 {
            return Gap::of(gap);
        }
        // A pair gets q = d_i e_j / total, which adds at most q log(1 + ADDITIONS q/π). That log splits by factors.
        let term = |side: Side| {
            let price = |i: usize| {
                prices.of_points[side][i] + epsilon * (left[side][i] / sides[side].weights[i]).ln_1p()
            };
            (0..left[side].len())
                .filter(|&i| left[side][i] > 0.0)
                .map(|i| left[side][i] * price(i))
                .sum::<f64>()
        };
        let shared = epsilon * total * (ADDITIONS * self.mass() / total).ln_1p();
        let gap = Gap::of(gap + term(Side::A) + term(Side::B) + shared);
        if prices.cover_all_pairs { gap } else { Gap { bound: f64::INFINITY, ..gap } }
    }
}
