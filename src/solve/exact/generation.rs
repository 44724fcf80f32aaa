//! Column generation: the simplex on its candidates, and the search for more.

use super::candidates::{Candidates, Pair, scatter};
use super::network::{MIN_MASS, Network};
use super::pricing::{Pricing, Ranking};
use super::simplex::Simplex;
use crate::error::Result;
use crate::model::{Constraint, Side};
use crate::numeric::statistics::{median, weighted_sum};

/// A round offers each point this many partners,
const NEW_PARTNERS: usize = 4;
/// of those that are within this share of the typical gap of being tight. Pairs that nearly gain would do so next.
const NEARLY_TIGHT: f64 = 0.5;
/// The partners that are drawn for a point among those that are tied.
const TIED_PARTNERS: usize = 8;
/// From this many candidates a point, the half that are furthest from tight are dropped.
const MAX_CANDIDATES_PER_POINT: usize = 32;

pub(super) struct Generation<'a> {
    pricing: Pricing<'a>,
    pub sides: [Constraint; 2],
    pub network: Network,
    pub simplex: Simplex,
    pub candidates: Candidates,
    max_candidates: usize,
    /// The typical gap between a point's best scores.
    gap: f64,
}

impl<'a> Generation<'a> {
    /// The first candidates are those of `rankings`.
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

    pub fn add(&mut self, more: Vec<Pair>) {
        if more.is_empty() {
            return;
        }
        self.pricing.record("costs of new candidates for the simplex", more.len());
        let (simplex, network, mut least_excess) = (&self.simplex, &self.network, f64::NEG_INFINITY);
        if self.candidates.len() > self.max_candidates {
            least_excess = median(self.candidates.pairs().map(|pair| simplex.excess(pair))).min(-self.gap);
            // The limit grows, so that the rounds cannot drop and add the same pairs for ever.
            self.max_candidates += network.len();
        }
        let is_kept = |pair| {
            least_excess == f64::NEG_INFINITY
                || simplex.excess(pair) >= least_excess
                || network.has_sink(pair)
        };
        self.candidates.revise(is_kept, more);
    }

    /// The best partners that are nearly tight or better, and for a point with no mass, the best whatever they are.
    pub fn rank(&self, side: Side, marginals: &[f64]) -> Result<Ranking> {
        let potentials = self.simplex.potentials();
        let floor = |point: usize| {
            if marginals[point] < MIN_MASS {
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

    /// The last ranking of b's points, which is needed only if some have no mass. Its transform also keeps their potentials
    /// within the costs to a's weightless points, whose own come from `rows`.
    pub fn rank_columns(&self, marginals: &[f64], rows: &Ranking) -> Result<Option<Ranking>> {
        if marginals[self.network.points(Side::B)].iter().all(|&mass| mass >= MIN_MASS) {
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

    /// New candidates, of which there are none if no pair's potentials exceed its cost, and the ranking of a's points.
    /// With `allowed_doubt`, that there are none is verified to within so much of the value.
    pub fn price(
        &mut self,
        marginals: &[f64],
        allowed_doubt: Option<f64>,
        round: usize,
    ) -> Result<(Vec<Pair>, Ranking)> {
        let rows = self.rank(Side::A, marginals)?;
        let violating_rows = self.violating(Side::A, &rows);
        if violating_rows.is_empty() {
            // An objective of 0 between clouds needs no proof, as no cost is negative.
            let is_in_doubt = |allowed: f64| {
                self.pricing.is_in_f32() || allowed > 0.0 && weighted_sum(marginals, &rows.doubts) > allowed
            };
            if allowed_doubt.is_some_and(is_in_doubt) {
                let _certifying = self.pricing.certifying();
                self.pricing.refine()?;
                return self.price(marginals, allowed_doubt, round);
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

    /// The points that have a pair whose potentials exceed its cost.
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

    /// Tied points all rank the same few partners first, so that a round would move only those partners' mass. Such a
    /// point also gets some of the partners that made the same first choice as its own first choice did.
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
                    self.pair(side, i, alike[scatter(i, round * TIED_PARTNERS + draw) % alike.len()].1)
                };
                pairs.extend((0..TIED_PARTNERS).map(draw).filter(|pair| pair.2.is_finite()));
            }
        }
        pairs
    }
}
