//! Routes deficits: adds to a plan π the mass that its rows and columns lack, and bounds the resulting
//! increase of `ε KL(π′ | π)`.
//!
//! Known deficits are put on explicit pairs by the north-west corner rule, either in index order or between
//! clusters of points (cells), cheapest pair of cells first. Deficits `d` and `e` that remain, or that are
//! known only to lie in an interval, are joined by the product plan `d_i e_j / total`, which is charged at
//! worst-case reduced costs.

use rayon::prelude::*;

use super::{Gap, Repair};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::{highest, weighted_sum};
use crate::ops::pair_list::max_listed_pairs;
use crate::plan::Cells;

/// The number of steps that can add mass to the same pair while the certificate makes a plan feasible. KL is
/// convex, so with `k` steps it suffices to charge each addition `1/k` of the KL cost of an addition `k`
/// times as large.
const ADDITIONS_PER_PAIR: f64 = 3.0;
/// The lower limit on the number of clusters between which the certificate routes a plan's missing mass. The
/// number is otherwise `√(N + M)`.
const MIN_CELLS: usize = 8;
/// The upper limit on the number of clusters between which the certificate routes a plan's missing mass. The
/// work grows with its square.
const MAX_CELLS: usize = 96;
/// When the certificate routes a plan's missing mass by the north-west corner rule, the most columns tried
/// for a row to find an allowed pair. The rule gives up after this many rows have found none.
const LOOKAHEAD: usize = 64;
/// The diameter of a connected graph is at most this factor times `nodes / minimum degree`. The certificate
/// uses that to estimate the length of the detour that a plan's missing mass takes around forbidden pairs.
const DIAMETER_FACTOR: f64 = 3.0;

/// Returns the share of a pair's KL cost that is charged for adding the mass `added` to it:
/// `KL(mass + k · added | mass) / k`, where `mass` is `exp(log_mass)` and `k` is [`ADDITIONS_PER_PAIR`]. The
/// shares of up to `k` additions sum to an upper bound on their joint cost.
pub(super) fn added_entropy(log_mass: f64, added: f64) -> f64 {
    if added <= 0.0 {
        return 0.0;
    }
    let log_ratio = (ADDITIONS_PER_PAIR * added).ln() - log_mass;
    let log_growth = log_ratio.max(0.0) + (-log_ratio.abs()).exp().ln_1p();
    (log_mass.exp() / ADDITIONS_PER_PAIR + added) * log_growth - added
}

/// The certificate's progress in making a plan feasible, by adding the mass that its points lack on explicit
/// pairs.
#[derive(Clone)]
pub(super) struct Routing {
    /// For each side and point, the mass that it still lacks for the plan to be feasible.
    pub deficits: [Vec<f64>; 2],
    /// The duality gap, in cost units, caused by the mass added so far to make the plan feasible.
    pub gap: f64,
}

/// Per-point upper bounds on the duality gap from adding a unit of mass to any pair, with which the
/// certificate charges for a plan's missing mass.
pub(super) struct RoutingPrices {
    /// A price for each side and point, such that `price_i + price_j ≥ C_ij − f_i − g_j − ε log(total mass)`.
    pub per_point: [Vec<f64>; 2],
    /// Whether the prices bound the reduced cost of every pair. If not, some pairs are forbidden, and a gap
    /// computed from the prices is only an estimate.
    cover_all_pairs: bool,
}

impl Repair<'_> {
    /// Returns `log π_ij`, the log of the mass that the iterate's plan puts on the pair `(i, j)` of this
    /// `cost`.
    pub(super) fn log_mass_of(&self, i: usize, j: usize, cost: f64) -> f64 {
        let (sides, iterate) = (self.inputs.sides, self.inputs.iterate);
        (iterate.potentials[0][i] + (iterate.potentials[1][j] - cost)) / iterate.epsilon
            + sides[0].log_weights[i]
            + sides[1].log_weights[j]
    }

    /// Adds the mass that each point lacks (`deficits`) to the plan by the north-west corner rule in index
    /// order, and returns the duality gap that `finish` computes from the result. If that gap is too large,
    /// it also tries the rule between clusters of points, and returns the better of the two.
    pub(super) fn route(&self, deficits: [Vec<f64>; 2], finish: impl Fn(Routing) -> Gap) -> Gap {
        let start = Routing { deficits, gap: 0.0 };
        let mut in_order = start.clone();
        let [mut rows, mut columns] =
            start.deficits.each_ref().map(|own| (0..own.len()).filter(|&i| own[i] > 0.0).collect());
        self.record_costs(self.north_west_corner(&mut in_order, &mut rows, &mut columns));
        let gap = finish(in_order);
        if gap.bound <= self.allowed { gap } else { gap.better(finish(self.by_cells(start)), self.allowed) }
    }

    /// Clusters the points that lack mass into cells, and applies the north-west corner rule to each pair of
    /// cells, in order of increasing reduced cost between their central points.
    fn by_cells(&self, mut routing: Routing) -> Routing {
        let (geometry, iterate) = (&self.inputs.problem.geometry, self.inputs.iterate);
        let count = (geometry.len(Side::A) + geometry.len(Side::B)).isqrt().clamp(MIN_CELLS, MAX_CELLS);
        let Cells { landmarks, members: [mut rows, mut columns] } = Cells::new(
            self.inputs.device.meter(),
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

    /// Records in the call's work report that the costs of this many `pairs` were computed or read to make
    /// the plan feasible for the upper bound.
    fn record_costs(&self, pairs: usize) {
        let what = "part of the repair that makes the plan feasible, for the upper bound";
        self.inputs.device.meter().record_costs(&self.inputs.problem.geometry, what, pairs);
    }

    /// Adds to the plan the mass that `rows` and `columns` lack, pairing them by the north-west corner rule,
    /// starting from the end of each list and skipping forbidden pairs. The lists are left with the points
    /// that still lack mass. Returns the number of costs computed.
    fn north_west_corner(
        &self,
        routing: &mut Routing,
        rows: &mut Vec<usize>,
        columns: &mut Vec<usize>,
    ) -> usize {
        let (problem, Routing { deficits: [lacking_a, lacking_b], gap }) = (self.inputs.problem, routing);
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
            *gap += self.inputs.iterate.epsilon * added_entropy(self.log_mass_of(i, j, cost), mass);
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

    /// Returns the total mass of the certificate's feasible plan, kept positive so that it can be a divisor.
    fn mass(&self) -> f64 {
        self.targets.masses[Side::A].iter().sum::<f64>().max(f64::MIN_POSITIVE)
    }

    /// Computes a price for each point, such that the two prices of a pair bound its reduced cost from above.
    /// They charge for the plan's missing mass. If the plan is stored as a list of pairs (`is_listed`), the
    /// prices also cover big-M costs. Otherwise big-M pairs are treated as forbidden.
    pub(super) fn prices(&self, is_listed: bool) -> RoutingPrices {
        let (problem, iterate, targets) = (self.inputs.problem, self.inputs.iterate, &self.targets.masses);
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
        // A constant can be moved from one side's prices to the other's. Making their means equal loosens the
        // bound least when the prices are then clamped at 0.
        let mass = self.mass();
        let [mean_a, mean_b] = Side::BOTH.map(|side| weighted_sum(&targets[side], &prices[side]) / mass);
        for side in Side::BOTH {
            let shift = (side.pick(mean_b - mean_a, mean_a - mean_b) - iterate.epsilon * mass.ln()) / 2.0;
            prices[side].iter_mut().for_each(|price| *price = (*price + shift).max(0.0));
        }
        let cover_all_pairs =
            !problem.geometry.has_infinite_costs() && (is_listed || problem.big_m.is_none());
        if !cover_all_pairs {
            // Leftover mass may need a detour through `chain` allowed pairs, each charged the mean price. A
            // plan too dense to list has many partners per point, so its detours are short.
            let [rows, columns] = targets.each_ref().map(|own| own.len() as f64);
            let chain = rows.min(columns).min(if is_listed {
                f64::INFINITY
            } else {
                DIAMETER_FACTOR * rows * columns / max_listed_pairs(problem) as f64
            });
            let mean = (mean_a + mean_b).max(0.0) / 2.0 + iterate.epsilon;
            prices.iter_mut().flatten().for_each(|price| *price += chain * mean);
        }
        RoutingPrices { per_point: prices, cover_all_pairs }
    }

    /// Returns the centre through which a pair's cost is bounded by one term for each point: the mean of both
    /// clouds, weighted by the feasible plan's marginals. The cosine cost is undefined at a mean of 0, so for
    /// it a point of a is used.
    fn centre(&self, points: &[Matrix; 2], cost: Cost) -> Vec<f64> {
        if cost == Cost::Cosine {
            return points[Side::A].row(self.inputs.sides[Side::A].support().next().unwrap_or(0)).to_vec();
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

    /// Returns `gap` plus an upper bound on the duality gap from adding the mass that the points still lack,
    /// as the product plan of those masses. `left` is an upper bound on what each point lacks. If `prices` do
    /// not cover all pairs, the result is only an estimate, and its rigorous bound is infinite.
    pub(super) fn with_product_plan(&self, gap: f64, left: &[Vec<f64>; 2], prices: &RoutingPrices) -> Gap {
        let (sides, epsilon) = (self.inputs.sides, self.inputs.iterate.epsilon);
        let total = left.iter().map(|own| own.iter().sum::<f64>()).fold(f64::INFINITY, f64::min);
        if total == 0.0 {
            return Gap::of(gap);
        }
        // With missing masses d and e, a pair of mass π gains q = d_i e_j / total, which adds at most
        // `q log(1 + ADDITIONS_PER_PAIR q/π)` to the KL. That log is bounded by a sum of a row term, a column
        // term and a shared term.
        let term = |side: Side| {
            let price = |i: usize| {
                prices.per_point[side][i] + epsilon * (left[side][i] / sides[side].weights[i]).ln_1p()
            };
            (0..left[side].len())
                .filter(|&i| left[side][i] > 0.0)
                .map(|i| left[side][i] * price(i))
                .sum::<f64>()
        };
        let shared = epsilon * total * (ADDITIONS_PER_PAIR * self.mass() / total).ln_1p();
        let gap = Gap::of(gap + term(Side::A) + term(Side::B) + shared);
        if prices.cover_all_pairs { gap } else { Gap { bound: f64::INFINITY, ..gap } }
    }
}
