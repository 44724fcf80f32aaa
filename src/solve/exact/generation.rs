//! Column generation for exact transport. The network simplex solves on a sparse set of candidate pairs, and
//! a *pricing* pass over all pairs finds those that violate dual feasibility, `f_i + g_j > C_ij`, to add to
//! the set.

use super::candidates::{Candidates, Pair, pseudo_random};
use super::network::{NEGLIGIBLE_MASS, Network};
use super::pricing::{Pricing, Ranking};
use super::simplex::Simplex;
use crate::error::Result;
use crate::model::{Constraint, Side};
use crate::numeric::statistics::{median, weighted_sum};

/// The most new candidate partners that one pricing pass finds for each point.
const NEW_PARTNERS: usize = 4;
/// A pricing pass may make a pair a candidate for the simplex if its reduced cost `C_ij − f_i − g_j` is below
/// this fraction of the typical gap between a point's best partners. Pairs that are nearly violated are
/// likely to be violated next.
const NEARLY_TIGHT: f64 = 0.5;
/// The number of extra candidate pairs for the simplex that are drawn at random for a point whose best
/// partners appear to be tied.
const TIED_PARTNERS: usize = 8;
/// The initial limit on the network simplex's candidate pairs, per point on average. Past it, up to half are
/// dropped: those with the largest reduced costs.
const MAX_CANDIDATES_PER_POINT: usize = 32;

/// The state of column generation: the network simplex, its candidate pairs, and the pricing passes that find
/// more.
pub(super) struct ColumnGeneration<'a> {
    pricing: Pricing<'a>,
    pub sides: [Constraint; 2],
    pub network: Network,
    pub simplex: Simplex,
    pub candidates: Candidates,
    max_candidates: usize,
    /// The typical difference, in cost units, between the scores of a point's best and eighth-best partners.
    /// It is the scale on which a reduced cost counts as small.
    gap: f64,
}

impl<'a> ColumnGeneration<'a> {
    /// Sets up the simplex with no flow, and with each point's best partners in `rankings` as the first
    /// candidates. `mass` is the total that a partial plan must move (`None` for any other plan), and `gap`
    /// is the typical difference between the scores of a point's best partners.
    pub fn new(
        pricing: Pricing<'a>,
        sides: [Constraint; 2],
        mass: Option<f64>,
        rankings: &[Ranking; 2],
        gap: f64,
    ) -> Self {
        let network = Network::new(&sides, mass);
        let (simplex, candidates) = (Simplex::new(network.lens), Candidates::new(network.lens));
        let max_candidates = MAX_CANDIDATES_PER_POINT * network.len();
        let mut generation = Self { pricing, sides, network, simplex, candidates, max_candidates, gap };
        let mut pairs: Vec<Pair> = generation.network.sink_pairs().collect();
        for side in Side::BOTH {
            let points: Vec<usize> = generation.sides[side].support().collect();
            pairs.extend(generation.ranked_pairs(side, &rankings[side]));
            pairs.extend(generation.tied_pairs(side, rankings, &points, 0));
        }
        generation.add(pairs);
        generation
    }

    /// Adds `more` to the simplex's candidate pairs. If there are already too many, it first drops those with
    /// the largest reduced costs.
    pub fn add(&mut self, more: Vec<Pair>) {
        if more.is_empty() {
            return;
        }
        self.pricing.record("costs of new candidates for the simplex", more.len());
        let (simplex, network, mut least_excess) = (&self.simplex, &self.network, f64::NEG_INFINITY);
        if self.candidates.len() > self.max_candidates {
            least_excess = median(self.candidates.pairs().map(|pair| simplex.excess(pair))).min(-self.gap);
            // The limit grows at each pruning, so that column generation cannot drop and re-add the same
            // pairs for ever.
            self.max_candidates += network.len();
        }
        let is_kept = |pair| {
            least_excess == f64::NEG_INFINITY
                || simplex.excess(pair) >= least_excess
                || network.has_sink(pair)
        };
        self.candidates.revise(is_kept, more);
    }

    /// Runs a pricing pass for the points of `side`, and returns each point's best partners among those whose
    /// reduced cost is negative or nearly 0. A point with no mass in `marginals` gets its best partners
    /// whatever their reduced cost.
    pub fn rank(&self, side: Side, marginals: &[f64]) -> Result<Ranking> {
        let potentials = self.simplex.potentials();
        let floor = |point: usize| {
            if marginals[point] < NEGLIGIBLE_MASS {
                f64::NEG_INFINITY
            } else {
                -potentials[point] - NEARLY_TIGHT * self.gap
            }
        };
        let bias = self.sides[side.other()]
            .bias(&self.network.potential(side.other(), &self.simplex, marginals), 0.0);
        self.pricing.rank(
            side,
            &bias,
            &self.network.points(side).map(floor).collect::<Vec<_>>(),
            NEW_PARTNERS,
        )
    }

    /// Runs the final pricing pass for b's points, which finds the best partner and c-transform of those that
    /// have no mass. Returns `None` if they all have mass.
    ///
    /// If both sides have points of zero weight, the result's c-transform also runs over a's points of zero
    /// weight, so that `f_i + g_j ≤ C_ij` holds between two such points. Their potential `f` is taken from
    /// `rows`, the ranking of a's points.
    pub fn rank_columns(&self, marginals: &[f64], rows: &Ranking) -> Result<Option<Ranking>> {
        if marginals[self.network.points(Side::B)].iter().all(|&mass| mass >= NEGLIGIBLE_MASS) {
            return Ok(None);
        }
        let mut columns = self.rank(Side::B, marginals)?;
        if self.sides.iter().all(|side| side.weights.contains(&0.0)) {
            let (a, transform) = (&self.sides[Side::A], rows.transform());
            let is_counted = |i: usize| a.weights[i] == 0.0 && transform[i].is_finite();
            let bias = a.map(|i, entropy| {
                if is_counted(i) { transform[i].max(entropy.lowest_potential()) } else { f64::NEG_INFINITY }
            });
            columns.include(&self.pricing.best(Side::B, &bias, 1)?);
        }
        Ok(Some(columns))
    }

    /// Prices all pairs, and returns the new candidates and the ranking of a's points. There are no new
    /// candidates if `f_i + g_j ≤ C_ij` on every pair.
    ///
    /// If `allowed_uncertainty` is given, an empty result is rechecked at higher precision until the kernels
    /// are finer than f32 and their rounding could hide at most that much of the value, in cost units. With
    /// `None` there is no recheck. `round` seeds the choice among ties.
    pub fn price(
        &mut self,
        marginals: &[f64],
        allowed_uncertainty: Option<f64>,
        round: usize,
    ) -> Result<(Vec<Pair>, Ranking)> {
        let rows = self.rank(Side::A, marginals)?;
        let violating_rows = self.violating(Side::A, &rows);
        if violating_rows.is_empty() {
            // `allowed` is 0 when the objective is 0. Between clouds no cost is negative, so that objective
            // is optimal without further proof.
            let is_uncertain = |allowed: f64| {
                self.pricing.is_in_f32()
                    || allowed > 0.0 && weighted_sum(marginals, &rows.uncertainties) > allowed
            };
            if allowed_uncertainty.is_some_and(is_uncertain) {
                let _certifying = self.pricing.certifying();
                self.pricing.refine()?;
                return self.price(marginals, allowed_uncertainty, round);
            }
            return Ok((Vec::new(), rows));
        }
        let rankings = [rows, self.rank(Side::B, marginals)?];
        let violating = [violating_rows, self.violating(Side::B, &rankings[Side::B])];
        let mut pairs = Vec::new();
        for side in Side::BOTH {
            pairs.extend(self.ranked_pairs(side, &rankings[side]));
            pairs.extend(self.tied_pairs(side, &rankings, &violating[side], round));
        }
        let [rows, _] = rankings;
        Ok((pairs, rows))
    }

    fn pair(&self, side: Side, own: usize, other: usize) -> Pair {
        self.network.pair(side, own, other, self.pricing.geometry.cost(side, own, other))
    }

    /// Returns the points of `side` that have a partner in `ranking` with `f_i + g_j > C_ij` beyond rounding
    /// error.
    fn violating(&self, side: Side, ranking: &Ranking) -> Vec<usize> {
        let potentials = &self.simplex.potentials()[self.network.points(side)];
        let violates = |&i: &usize| {
            let mut over = ranking.partners(i).take_while(|(_, score)| potentials[i] + score > 0.0);
            over.any(|(j, _)| self.simplex.excess(self.pair(side, i, j)) > 0.0)
        };
        self.sides[side].support().filter(violates).collect()
    }

    fn ranked_pairs(&self, side: Side, ranking: &Ranking) -> impl Iterator<Item = Pair> {
        self.sides[side]
            .support()
            .flat_map(move |i| ranking.partners(i).map(move |(j, _)| self.pair(side, i, j)))
    }

    /// Returns extra candidates for those of `points` whose costs appear tied. Tied points all rank the same
    /// few partners first, so a round would move only those partners' mass. A point whose best partner is `j`
    /// therefore also gets random partners among the points that have the same best partner as `j`.
    fn tied_pairs(&self, side: Side, rankings: &[Ranking; 2], points: &[usize], round: usize) -> Vec<Pair> {
        let (own, other) = (&rankings[side], &rankings[side.other()]);
        let mut choices: Vec<(usize, usize)> =
            self.sides[side.other()].support().filter_map(|j| Some((other.first(j)?, j))).collect();
        choices.sort_unstable();
        let mut pairs = Vec::new();
        for &i in points {
            let Some(choice) = own.first(i).and_then(|j| other.first(j)) else { continue };
            let first = choices.partition_point(|other| other.0 < choice);
            let alike = &choices[first..choices.partition_point(|other| other.0 <= choice)];
            if alike.len() > TIED_PARTNERS {
                let draw = |draw: usize| {
                    self.pair(side, i, alike[pseudo_random(i, round * TIED_PARTNERS + draw) % alike.len()].1)
                };
                pairs.extend((0..TIED_PARTNERS).map(draw).filter(|pair| pair.2.is_finite()));
            }
        }
        pairs
    }
}
