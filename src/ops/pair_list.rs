//! The pairs that hold nearly all of a sharp plan's mass, with their costs in f64.
//!
//! A device finds them, in its own precision: those whose score is within a depth of their row's or their column's
//! best, and a few more of each. Passes over the list then run on the host.

use std::ops::Range;

use rayon::prelude::*;

use super::{Entry, Meter, Operators, Pass, Processor};
use crate::error::{Error, Result};
use crate::model::{Geometry, Problem, Side};
use crate::numeric::exponentiate;
use crate::numeric::statistics::{highest, systematic_sample};
use crate::strategy::solvers::MAX_COMPLETE_LIST;

/// Every point keeps this many partners, so that mass has somewhere to go when the potentials move.
const MIN_PARTNERS: usize = 8;
/// A list may have this many pairs, or this many per point,
const MAX_PAIRS: usize = 1 << 22;
const MAX_PAIRS_PER_POINT: usize = 64;
/// or this many from a matrix with finite big-M costs, whose bounds are wide without a list.
const MAX_PAIRS_WITH_BIG_M_COSTS: usize = 1 << 25;
/// A list is deeper than its tolerance needs by this many ε, so that it outlasts that much drift.
const DRIFT_MARGIN: f64 = 4.0;
/// The device's scores are taken to be within this many times their largest error on the best pairs.
const ERROR_MARGIN: f64 = 4.0;
/// A device whose scores are off by more than this many ε cannot tell the pairs that count.
const MAX_SCORE_ERROR: f64 = 25.0;
/// The rows from which a list's length is estimated.
const SAMPLED_ROWS: usize = 16;
/// Pairs of one thread's task.
const TASK_PAIRS: usize = 1 << 14;
/// What computing the costs of picked pairs is called in the account of a call's work.
const COSTS_STEP: &str = "costs of the pairs that a pass picked";

/// One side's points, each with its partners.
struct PartnerLists {
    starts: Vec<usize>,
    partners: Vec<u32>,
    costs: Vec<f64>,
}

/// The pass that one side's pairs were picked from.
struct ListingPass {
    bias: Vec<f64>,
    /// No pair that was left out scored above its row's floor.
    floors: Vec<f64>,
    /// The largest error of the device's scores on the best pairs.
    score_error: f64,
}

pub(crate) struct PairList {
    rows: [PartnerLists; 2],
    /// `None` if no pair was left out.
    selections: Option<[ListingPass; 2]>,
    meter: Meter,
}

/// What a list must hold.
#[derive(Clone, Copy)]
pub(crate) struct PairSearch<'a> {
    geometry: &'a Geometry,
    meter: &'a Meter,
    pub epsilon: f64,
    /// The share of any row's or column's mass that it may leave out.
    pub truncation_tolerance: f64,
    pub max_pairs: usize,
}

/// Pairs as a point of a and a point of b, and how they were picked.
type Selected = (Vec<[u32; 2]>, ListingPass);

/// Why a search gave no list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NoList {
    TooLong,
    /// The device's rounding is too coarse for this ε.
    TooSharp,
}

/// What f64 itself loses of a score. For a very far point that is many ε, and no list would be any the better for it.
fn f64_rounding(score: f64) -> f64 {
    8.0 * f64::EPSILON * score.abs()
}

/// The longest list of pairs that a solve of this problem keeps.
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

    /// How far under a row's best score its listed pairs go.
    fn depth(self) -> f64 {
        let longer = self.geometry.len(Side::A).max(self.geometry.len(Side::B)) as f64;
        self.epsilon * ((longer / self.truncation_tolerance).ln() + DRIFT_MARGIN)
    }

    pub fn lists_all(self) -> bool {
        self.geometry.pairs() <= MAX_COMPLETE_LIST
    }

    /// About how many pairs the list would have, from a few of a's rows.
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

    /// The pairs that one side's rows need.
    fn select(self, operators: &dyn Operators, pass: Pass) -> Result<Result<Selected, NoList>> {
        let (side, len, depth) = (pass.side, self.geometry.len(pass.side), self.depth());
        let ends = |Entry { row, column, .. }| side.pick([row, column], [column, row]).map(|end| end as u32);
        let mut best = Vec::with_capacity(MIN_PARTNERS * len);
        operators.best(pass, MIN_PARTNERS, &mut |entry| {
            best.push(entry);
            Ok(())
        })?;
        // Each row's highest score, and its `MIN_PARTNERS`th highest: −∞ if it has fewer.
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
            return Ok(Err(NoList::TooSharp));
        }
        let margin = ERROR_MARGIN * error;
        let depth = depth + margin + error;

        // A row whose best pairs already reach that deep needs no more.
        let wanted: Vec<f64> = ranked
            .iter()
            .map(|&[top, .., last]| if last > top - depth { top - depth } else { f64::INFINITY })
            .collect();
        let mut pairs: Vec<_> =
            best.into_iter().filter(|entry| entry.score <= wanted[entry.row]).map(ends).collect();
        if wanted.iter().any(|floor| floor.is_finite()) {
            let truncation_tolerance = (-depth / self.epsilon).exp() * pass.bias.len() as f64;
            let listed = operators.entries(Pass { truncation_tolerance, ..pass }, &wanted, &mut |entry| {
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
        // The error was measured near the top, so only half of any further depth is counted on.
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
    /// A counting sort of `(point, partner, cost)`, which keeps the order within a point.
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

    /// The same, counted from the first pair of the point `first`.
    fn range_from(&self, first: usize, point: usize) -> Range<usize> {
        self.starts[point] - self.starts[first]..self.starts[point + 1] - self.starts[first]
    }

    /// For as many points from `first` on as `tops` has room for, each one's top score, and the weight of each of its
    /// pairs relative to that.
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
    /// `pairs` may repeat. Those of infinite cost are dropped.
    fn new(search: PairSearch, pairs: Vec<[u32; 2]>, selections: Option<[ListingPass; 2]>) -> Self {
        let PairSearch { geometry, meter, .. } = search;
        let [rows, columns] = Side::BOTH.map(|side| geometry.len(side));
        let mut by_row = PartnerLists::sorted(rows, pairs.iter().map(|&[i, j]| (i, j, 0.0)));
        drop(pairs);
        // The last row in which each column was seen.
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
        Self { rows: [by_row, by_column], selections, meter: meter.clone() }
    }

    fn record_pass(&self) {
        let lens = self.rows.each_ref().map(PartnerLists::len);
        self.meter.record(Processor::CpuF64, lens, "pass over the list of pairs that hold mass", self.len());
    }

    pub fn len(&self) -> usize {
        self.rows[Side::A].costs.len()
    }

    pub fn is_complete(&self) -> bool {
        self.selections.is_none()
    }

    /// Each pair's point of a, point of b, and cost.
    pub fn pairs(&self) -> impl Iterator<Item = (u32, u32, f64)> + Clone {
        self.rows[Side::A].iter()
    }

    /// How far the device that found the pairs may be off in a softmin of a's rows.
    pub fn score_error(&self) -> f64 {
        self.selections.as_ref().map_or(0.0, |selections| selections[Side::A].score_error)
    }

    /// The mass of each pair, in the order of [`pairs`](Self::pairs). Each row shares out its marginal, so that is exact
    /// however its potential is rounded.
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

    /// As [`Operators::softmin`], over the listed pairs.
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

    /// A bound on the share of any row that [`softmin`](Self::softmin) left out when it gave `softmins`.
    pub fn skipped_share(&self, side: Side, epsilon: f64, bias: &[f64], softmins: &[f64]) -> f64 {
        let Some(selections) = &self.selections else { return 0.0 };
        let ListingPass { bias: listed, floors, .. } = &selections[side];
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
