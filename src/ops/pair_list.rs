//! A sparse list of the pairs that hold nearly all of a plan's mass at a small ε, with their costs in f64.
//! This is kernel truncation (Schmitzer, 2019).
//!
//! A device selects the pairs, in its own precision. It keeps the few best pairs of every row and column, and
//! every pair whose score is within `depth` of the maximum score of its row or of its column:
//!
//! ```text
//! depth = ε · (log(max(N, M) / truncation_tolerance) + DRIFT_MARGIN)
//! ```
//!
//! Passes over the list then run on the host.

use std::ops::Range;

use rayon::prelude::*;

use super::{Entry, Meter, Operators, Pass, Processor};
use crate::error::{Error, Result};
use crate::model::{Geometry, Problem, Side};
use crate::numeric::exponentiate;
use crate::numeric::statistics::{highest, systematic_sample};
use crate::strategy::solvers::MAX_COMPLETE_LIST;

/// The number of highest-scoring partners that every point keeps in a pair list (the sparse truncated plan),
/// however low they score, so that its mass has somewhere to go when the potentials move.
const MIN_PARTNERS: usize = 8;
/// The most pairs in a pair list (the sparse truncated plan), unless the problem's size
/// ([`MAX_PAIRS_PER_POINT`]) or huge costs that stand for "forbidden" raise the limit.
const MAX_PAIRS: usize = 1 << 22;
/// A pair list (the sparse truncated plan) may always hold this many pairs per point of both sides, which
/// raises its fixed limit for a large problem.
const MAX_PAIRS_PER_POINT: usize = 64;
/// The limit that replaces [`MAX_PAIRS`] on the length of a pair list (the sparse truncated plan) for a cost
/// matrix with big-M costs (huge finite costs that stand for "forbidden"). It is higher because, without a
/// list, the bounds on such a problem's value are far apart.
const MAX_PAIRS_WITH_BIG_M_COSTS: usize = 1 << 25;
/// How much further below a row's maximum score a pair list (the sparse truncated plan) reaches than its
/// tolerance requires, in units of ε. The list then stays valid while the potentials change by up to that
/// much.
const DRIFT_MARGIN: f64 = 4.0;
/// The safety factor on the rounding error of the device's scores, when it selects the pairs that hold mass.
/// Every score is assumed accurate to this many times the largest error that was measured on the
/// highest-scoring pairs.
const ERROR_MARGIN: f64 = 4.0;
/// The largest rounding error of the device's scores, in units of ε, at which a pair list (the sparse
/// truncated plan) is built. With more error, the device cannot tell which pairs hold mass.
const MAX_SCORE_ERROR: f64 = 25.0;
/// The number of rows that are sampled to estimate how many pairs hold mass, before they are listed.
const SAMPLED_ROWS: usize = 16;
/// The approximate number of pairs in each parallel task of a softmin over a sparse list of pairs.
const TASK_PAIRS: usize = 1 << 14;
/// The name that `--explain` shows for computing the f64 costs of the selected pairs.
const COSTS_STEP: &str = "costs of the pairs that a pass picked";

/// A sparse list of pairs and their costs, grouped by the points of one side, in compressed sparse row (CSR)
/// form.
struct PartnerLists {
    /// The CSR row offsets: the pairs of point `i` are the entries `starts[i]..starts[i + 1]` of `partners`
    /// and `costs`.
    starts: Vec<usize>,
    partners: Vec<u32>,
    costs: Vec<f64>,
}

/// A record of the pass that selected one side's pairs for a sparse pair list, kept to bound the mass of the
/// unlisted pairs later.
struct ListingPass {
    bias: Vec<f64>,
    /// For each row, an upper bound on the scores of the pairs that the sparse list omits, at the `bias` with
    /// which the list was built.
    floors: Vec<f64>,
    /// The largest rounding error of the device's scores, in cost units, measured against f64 on the
    /// highest-scoring pairs.
    score_error: f64,
}

/// A sparse list of the pairs that hold nearly all of a plan's mass, with their costs in f64. Passes over it
/// run on the host.
pub(crate) struct PairList {
    /// The pairs that hold mass and their costs, stored twice in CSR form: grouped by a's points and grouped
    /// by b's points. Indexed by side.
    rows: [PartnerLists; 2],
    /// For each side, the record of the pass that selected its pairs, which bounds the omitted mass. `None`
    /// if the list has every pair of finite cost.
    listing_passes: Option<[ListingPass; 2]>,
    meter: Meter,
}

/// The settings for building a [`PairList`], the sparse list of the pairs that hold a plan's mass: the
/// geometry, the ε and the accuracy that the list must serve.
#[derive(Clone, Copy)]
pub(crate) struct PairSearch<'a> {
    geometry: &'a Geometry,
    meter: &'a Meter,
    pub epsilon: f64,
    /// The largest fraction of any row's or column's mass that the sparse pair list may omit.
    pub truncation_tolerance: f64,
    /// Building the sparse pair list fails with [`NoList::TooLong`] if the pass over either side's rows
    /// selects more pairs than this.
    pub max_pairs: usize,
}

/// The pairs that the pass over one side's rows selected for a sparse pair list, each as
/// `[index in a, index in b]`, and the record that bounds the scores of the rest.
type SelectedPairs = (Vec<[u32; 2]>, ListingPass);

/// The reason why a [`PairSearch`] produced no sparse list of the pairs that hold mass.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NoList {
    /// Too many pairs hold mass: their list would exceed [`PairSearch::max_pairs`].
    TooLong,
    /// The rounding error of the device's scores is too large, relative to ε, to tell which pairs hold mass.
    TooImprecise,
}

/// Returns an allowance for the rounding error of `score` in f64 itself. It is subtracted from measured
/// errors: for a very distant point it can be many times ε, and no list could do better.
fn f64_rounding(score: f64) -> f64 {
    8.0 * f64::EPSILON * score.abs()
}

/// Returns the largest number of pairs that a pair list (the sparse truncated plan) for `problem` may hold.
pub(crate) fn max_listed_pairs(problem: &Problem) -> usize {
    let least = if problem.big_m.is_some() { MAX_PAIRS_WITH_BIG_M_COSTS } else { MAX_PAIRS };
    least.max(MAX_PAIRS_PER_POINT * (problem.weights[0].len() + problem.weights[1].len()))
}

impl<'a> PairSearch<'a> {
    pub fn new(problem: &'a Problem, meter: &'a Meter, epsilon: f64, truncation_tolerance: f64) -> Self {
        Self {
            geometry: &problem.geometry,
            meter,
            epsilon,
            truncation_tolerance,
            max_pairs: max_listed_pairs(problem),
        }
    }

    /// Returns how far below its row's maximum score a pair may score and still enter the sparse pair list,
    /// in cost units.
    fn depth(self) -> f64 {
        let longer = self.geometry.len(Side::A).max(self.geometry.len(Side::B)) as f64;
        self.epsilon * ((longer / self.truncation_tolerance).ln() + DRIFT_MARGIN)
    }

    /// Returns whether the problem is small enough for its pair list to hold every pair, with no search for
    /// those with mass.
    pub fn lists_all(self) -> bool {
        self.geometry.pairs() <= MAX_COMPLETE_LIST
    }

    /// Estimates the length of the sparse list of the pairs that hold mass, by counting them in a sample of
    /// a's rows.
    pub fn estimate(self, weights_a: &[f64], bias_b: &[f64]) -> usize {
        if self.lists_all() {
            return self.geometry.pairs();
        }
        let count = |&(row, _): &(usize, f64)| {
            let mut scores = self.geometry.costs_from(Side::A, row);
            scores.iter_mut().zip(bias_b).for_each(|(score, bias)| *score = bias - *score);
            let floor = highest(&scores) - self.depth();
            scores.iter().filter(|&&score| score > floor).count()
        };
        let sample = systematic_sample(weights_a, SAMPLED_ROWS);
        let what = "estimate of the plan's sparsity, from a sample of the points";
        self.meter.record_costs(self.geometry, what, sample.len() * bias_b.len());
        let by_rows = sample.par_iter().map(count).sum::<usize>() * weights_a.len() / sample.len().max(1);
        by_rows.max(MIN_PARTNERS * weights_a.len().max(bias_b.len())).min(self.geometry.pairs())
    }

    /// Builds the sparse list of the pairs that hold the plan's mass. `biases` holds the bias of each side's
    /// points. The outer error is a failure of the device, and the inner one says why no usable list exists.
    pub fn run(self, operators: &dyn Operators, biases: &[Vec<f64>; 2]) -> Result<Result<PairList, NoList>> {
        let (rows, columns) = (self.geometry.len(Side::A) as u32, self.geometry.len(Side::B) as u32);
        if self.lists_all() {
            let pairs = (0..rows).flat_map(|i| (0..columns).map(move |j| [i, j])).collect();
            return Ok(Ok(PairList::new(self, pairs, None)));
        }
        let select =
            |side: Side| self.select(operators, Pass::exact(side, self.epsilon, &biases[side.other()]));
        let (by_rows, by_columns) = rayon::join(|| select(Side::A), || select(Side::B));
        let ((mut pairs, of_rows), (more, of_columns)) = match (by_rows?, by_columns?) {
            (Ok(by_rows), Ok(by_columns)) => (by_rows, by_columns),
            (Err(reason), _) | (_, Err(reason)) => return Ok(Err(reason)),
        };
        pairs.extend(more);
        Ok(Ok(PairList::new(self, pairs, Some([of_rows, of_columns]))))
    }

    /// Selects the pairs that hold the mass of each row of `pass`. The inner error says why no usable list
    /// exists.
    fn select(self, operators: &dyn Operators, pass: Pass) -> Result<Result<SelectedPairs, NoList>> {
        let (side, len, depth) = (pass.side, self.geometry.len(pass.side), self.depth());
        let ends = |Entry { row, column, .. }| side.pick([row, column], [column, row]).map(|end| end as u32);
        let mut best = Vec::with_capacity(MIN_PARTNERS * len);
        operators.best(pass, MIN_PARTNERS, &mut |entry| {
            best.push(entry);
            Ok(())
        })?;
        // Each row's `MIN_PARTNERS` highest scores in descending order, padded with −∞ if it has fewer.
        let mut ranked = vec![[f64::NEG_INFINITY; MIN_PARTNERS]; len];
        for entry in &best {
            let (scores, mut score) = (&mut ranked[entry.row], entry.score);
            scores.iter_mut().for_each(|kept| (*kept, score) = (kept.max(score), kept.min(score)));
        }
        let error_of = |entry: &Entry| {
            let exact = pass.bias[entry.column] - self.geometry.cost(side, entry.row, entry.column);
            (entry.score - exact).abs() - f64_rounding(exact) - f64_rounding(pass.bias[entry.column])
        };
        let near_top = best.iter().filter(|entry| entry.score >= ranked[entry.row][0] - depth);
        self.meter.record_costs(self.geometry, COSTS_STEP, near_top.clone().count());
        let error = near_top.map(error_of).fold(0.0, f64::max);
        if error > MAX_SCORE_ERROR * self.epsilon {
            return Ok(Err(NoList::TooImprecise));
        }
        let margin = ERROR_MARGIN * error;
        let depth = depth + margin + error;

        // The score down to which each row needs more pairs than its few best. It is +∞, meaning none, if the
        // row's best pairs already reach `depth` below its maximum score.
        let thresholds: Vec<f64> = ranked
            .iter()
            .map(|&[top, .., last]| if last > top - depth { top - depth } else { f64::INFINITY })
            .collect();
        let mut pairs: Vec<_> =
            best.into_iter().filter(|entry| entry.score <= thresholds[entry.row]).map(ends).collect();
        if thresholds.iter().any(|floor| floor.is_finite()) {
            let truncation_tolerance = (-depth / self.epsilon).exp() * pass.bias.len() as f64;
            let listed =
                operators.entries(Pass { truncation_tolerance, ..pass }, &thresholds, &mut |entry| {
                    pairs.push(ends(entry));
                    if pairs.len() > self.max_pairs {
                        Err(Error::TooLarge("too many pairs".into()))
                    } else {
                        Ok(())
                    }
                });
            if pairs.len() > self.max_pairs {
                return Ok(Err(NoList::TooLong));
            }
            listed?;
        }
        // An upper bound on the scores of a row's unlisted pairs. The rounding error was measured only near
        // each row's maximum score, so where the best pairs reach below `depth`, the floor goes at most
        // halfway down to the last of them.
        let floor = |&[top, .., last]: &[f64; MIN_PARTNERS]| (top - depth).min(last.midpoint(top)) + margin;
        Ok(Ok((
            pairs,
            ListingPass {
                bias: pass.bias.to_vec(),
                floors: ranked.iter().map(floor).collect(),
                score_error: error,
            },
        )))
    }
}

impl PartnerLists {
    /// Groups `(point, partner, cost)` triples by point, for `len` points, with a stable counting sort.
    fn sorted(len: usize, pairs: impl Iterator<Item = (u32, u32, f64)> + Clone) -> Self {
        let mut starts = vec![0; len + 1];
        pairs.clone().for_each(|(point, ..)| starts[point as usize + 1] += 1);
        (0..len).for_each(|point| starts[point + 1] += starts[point]);
        let (mut next, mut partners, mut costs) =
            (starts.clone(), vec![0; starts[len]], vec![0.0; starts[len]]);
        pairs.for_each(|(point, partner, cost)| {
            let slot = &mut next[point as usize];
            (partners[*slot], costs[*slot]) = (partner, cost);
            *slot += 1;
        });
        Self { starts, partners, costs }
    }

    fn len(&self) -> usize {
        self.starts.len() - 1
    }

    fn range(&self, point: usize) -> Range<usize> {
        self.starts[point]..self.starts[point + 1]
    }

    /// Returns the range of the pairs of `point` in the CSR arrays, relative to the first pair of the point
    /// `first`.
    fn range_from(&self, first: usize, point: usize) -> Range<usize> {
        self.starts[point] - self.starts[first]..self.starts[point + 1] - self.starts[first]
    }

    /// For the points `first..first + tops.len()`, writes each point's maximum score to `tops`, and returns
    /// the weight `exp((score − maximum) / ε)` of each of their pairs, in storage order.
    fn weights(&self, first: usize, epsilon: f64, bias: &[f64], tops: &mut [f64]) -> Vec<f64> {
        let pairs = self.starts[first]..self.starts[first + tops.len()];
        let pairs = self.partners[pairs.clone()].iter().zip(&self.costs[pairs]);
        let mut terms: Vec<f64> = pairs.map(|(&partner, cost)| bias[partner as usize] - cost).collect();
        for (point, top) in (first..).zip(tops) {
            let scores = &mut terms[self.range_from(first, point)];
            *top = highest(scores).max(f64::MIN);
            scores.iter_mut().for_each(|score| *score = (*score - *top) * (1.0 / epsilon));
        }
        exponentiate(&mut terms, 0.0);
        terms
    }

    fn iter(&self) -> impl Iterator<Item = (u32, u32, f64)> + Clone {
        (0..self.len()).flat_map(move |point| {
            self.range(point).map(move |at| (point as u32, self.partners[at], self.costs[at]))
        })
    }
}

impl PairList {
    /// Builds the sparse pair list from `pairs` (indices in a and b), computing their costs in f64.
    /// Duplicates and pairs of infinite cost are dropped.
    fn new(search: PairSearch, pairs: Vec<[u32; 2]>, listing_passes: Option<[ListingPass; 2]>) -> Self {
        let PairSearch { geometry, meter, .. } = search;
        let [rows, columns] = Side::BOTH.map(|side| geometry.len(side));
        let mut by_row = PartnerLists::sorted(rows, pairs.iter().map(|&[i, j]| (i, j, 0.0)));
        drop(pairs);
        // `seen[j]` is the last row in which column `j` appeared, which detects duplicates.
        let (mut seen, mut kept, mut computed) = (vec![usize::MAX; columns], 0, 0);
        for i in 0..rows {
            let range = by_row.range(i);
            by_row.starts[i] = kept;
            for at in range {
                let j = by_row.partners[at] as usize;
                if std::mem::replace(&mut seen[j], i) != i {
                    (by_row.partners[kept], by_row.costs[kept]) = (j as u32, geometry.cost(Side::A, i, j));
                    kept += usize::from(by_row.costs[kept].is_finite());
                    computed += 1;
                }
            }
        }
        meter.record_costs(geometry, COSTS_STEP, computed);
        by_row.starts[rows] = kept;
        by_row.partners.truncate(kept);
        by_row.costs.truncate(kept);
        let by_column = PartnerLists::sorted(columns, by_row.iter().map(|(i, j, cost)| (j, i, cost)));
        Self { rows: [by_row, by_column], listing_passes, meter: meter.clone() }
    }

    fn record_pass(&self) {
        let lens = self.rows.each_ref().map(PartnerLists::len);
        self.meter.record(Processor::CpuF64, lens, "pass over the list of pairs that hold mass", self.len());
    }

    pub fn len(&self) -> usize {
        self.rows[Side::A].costs.len()
    }

    /// Returns whether the list holds every pair of finite cost.
    pub fn is_complete(&self) -> bool {
        self.listing_passes.is_none()
    }

    /// Iterates over the listed pairs as `(index in a, index in b, cost)`, grouped by a's points.
    pub fn pairs(&self) -> impl Iterator<Item = (u32, u32, f64)> + Clone {
        self.rows[Side::A].iter()
    }

    /// Returns the measured rounding error, in cost units, of the device that selected the pairs. It
    /// estimates that device's error in a softmin over a's rows, and is 0 if every pair is listed.
    pub fn score_error(&self) -> f64 {
        self.listing_passes.as_ref().map_or(0.0, |listing_passes| listing_passes[Side::A].score_error)
    }

    /// Returns the plan's mass on each pair, in the order of [`pairs`](Self::pairs). Each row is normalised
    /// to sum to its entry of `marginal_a`, so that marginal is exact however a's potential was rounded.
    pub fn masses(&self, epsilon: f64, bias_b: &[f64], marginal_a: &[f64]) -> Vec<f64> {
        self.record_pass();
        let rows = &self.rows[Side::A];
        let mut masses = rows.weights(0, epsilon, bias_b, &mut vec![0.0; rows.len()]);
        for (row, marginal) in marginal_a.iter().enumerate() {
            let masses = &mut masses[rows.range(row)];
            let factor = marginal / masses.iter().sum::<f64>().max(1.0);
            masses.iter_mut().for_each(|mass| *mass *= factor);
        }
        masses
    }

    /// Returns `−ε log Σ_j exp((bias_j − C_ij) / ε)` for each point `i` of `side`, summed over the listed
    /// pairs only.
    pub fn softmin(&self, side: Side, epsilon: f64, bias: &[f64]) -> Vec<f64> {
        self.record_pass();
        let rows = &self.rows[side];
        let task_rows = (TASK_PAIRS * rows.len() / self.len().max(1)).max(1);
        let reduce = |(task, softmins): (usize, &mut [f64])| {
            let first = task * task_rows;
            let weights = rows.weights(first, epsilon, bias, softmins);
            for (row, top) in (first..).zip(softmins) {
                *top = -*top - epsilon * weights[rows.range_from(first, row)].iter().sum::<f64>().ln();
            }
        };
        let mut softmins = vec![0.0; rows.len()];
        if rows.len() <= 2 * task_rows {
            softmins.chunks_mut(task_rows).enumerate().for_each(reduce);
        } else {
            softmins.par_chunks_mut(task_rows).enumerate().for_each(reduce);
        }
        softmins
    }

    /// Returns an upper bound on the fraction of any row's mass that lies on unlisted pairs. `softmins` must
    /// be the result of [`softmin`](Self::softmin) for the same `side`, `epsilon` and `bias`.
    pub fn skipped_share(&self, side: Side, epsilon: f64, bias: &[f64], softmins: &[f64]) -> f64 {
        let Some(listing_passes) = &self.listing_passes else { return 0.0 };
        let ListingPass { bias: listed, floors, .. } = &listing_passes[side];
        let rise = highest(
            &bias.iter().zip(listed).map(|(&now, then)| now - then - f64_rounding(now)).collect::<Vec<_>>(),
        );
        let nearest = highest(
            &floors
                .iter()
                .zip(softmins)
                .map(|(&floor, softmin)| floor + softmin - f64_rounding(floor))
                .collect::<Vec<_>>(),
        );
        bias.len() as f64 * ((nearest + rise) / epsilon).exp()
    }
}
