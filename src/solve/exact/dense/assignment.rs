//! Equal weights on a square matrix: an auction, and then Jonker and Volgenant's shortest augmenting paths.
//!
//! Each matched row holds a column of least reduced cost `C_ij − g_j`. For a row that has none, Dijkstra's algorithm finds the
//! cheapest way to a free column by which rows pass their columns on. Lowering the potentials of the columns that it settled
//! keeps every match a best one.

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use super::rows::{CostRows, LANES, Minimum, reduced};
use crate::numeric::checkpoint;
use crate::solve::exact::auction::{BestColumn, Market, Matching, SLACK_FALL, UNMATCHED};
use crate::strategy::exact::auction_pays;

/// The auction's first slack, as a share of how far a row's best column is under its mean one.
const FIRST_SLACK: f64 = 0.1;
/// A phase ends with one row in this many unmatched, as the last few would take most of its bids.
const TAIL_RATIO: usize = 32;
/// The auction ends once under one row in this many cannot tell its two best columns apart.
const UNDECIDED_RATIO: usize = 4;
/// The auction ends in any case after this many bids a row for each doubling of the rows. Among tied costs no slack is small enough.
const MAX_BIDS_PER_OCTAVE: usize = 4;

struct MatrixAuction<'a, S> {
    simd: S,
    costs: &'a CostRows<'a>,
    slack: f64,
}

impl<S: Simd> Market for MatrixAuction<'_, S> {
    #[inline(always)]
    fn choose(&mut self, row: usize, matching: &Matching) -> BestColumn {
        self.costs.choose(self.simd, row, &matching.potential)
    }

    #[inline(always)]
    fn slack(&self, _: usize) -> f64 {
        self.slack
    }
}

/// Makes `matching` the optimal one, and gives the number of rows that it read. It may start with the matches of other costs.
#[inline(always)]
pub(super) fn optimise<S: Simd>(simd: S, costs: &CostRows, matching: &mut Matching) -> usize {
    let (len, mut unmatched) = (matching.len(), keep_best_matches(simd, costs, matching));
    let mut rows_read = len - unmatched.len();
    if auction_pays(unmatched.len(), len) {
        rows_read += hold_auction(simd, costs, matching) + len;
        unmatched = keep_best_matches(simd, costs, matching);
    }
    let mut search = DijkstraArrays::new(costs);
    for row in unmatched {
        rows_read += search.match_row(simd, matching, row);
    }
    rows_read
}

/// Phases at a falling slack, until most rows tell their two best columns apart. It gives the number of bids.
#[inline(always)]
fn hold_auction<S: Simd>(simd: S, costs: &CostRows, matching: &mut Matching) -> usize {
    let (len, mut bids) = (matching.len(), 0);
    let max_bids = MAX_BIDS_PER_OCTAVE * len.ilog2() as usize * len;
    let slack = FIRST_SLACK * costs.typical_spread(simd, &matching.potential);
    let mut bidding = MatrixAuction { simd, costs, slack };
    while bids < max_bids && bidding.slack > 0.0 {
        matching.clear();
        let end = matching.run_auction(&mut bidding, len / TAIL_RATIO, max_bids - bids);
        bids += end.bids;
        if end.undecided < len / UNDECIDED_RATIO {
            break;
        }
        bidding.slack /= SLACK_FALL;
    }
    bids
}

/// Undoes each match that is not the row's best, and lists the rows that have none.
#[inline(always)]
fn keep_best_matches<S: Simd>(simd: S, costs: &CostRows, matching: &mut Matching) -> Vec<usize> {
    let mut unmatched = Vec::with_capacity(matching.len());
    for row in 0..matching.len() {
        let own = matching.column_of[row] as usize;
        if own != UNMATCHED as usize {
            if costs.get(row, own) - matching.potential[own] <= costs.least(simd, row, &matching.potential) {
                continue;
            }
            (matching.row_of[own], matching.column_of[row]) = (UNMATCHED, UNMATCHED);
        }
        unmatched.push(row);
    }
    unmatched
}

/// The arrays of Dijkstra's algorithm, each with a number for each column.
struct DijkstraArrays<'a> {
    costs: &'a CostRows<'a>,
    /// The length of the shortest path so far, and +∞ once the column is settled.
    distances: Vec<f64>,
    /// The row that this path comes from. It is a float, so that one mask selects it and the distance.
    sources: Vec<f64>,
    /// The settled columns, each with the potential that it is to have less the length of the whole path.
    settled: Vec<(usize, f64)>,
}

impl<'a> DijkstraArrays<'a> {
    fn new(costs: &'a CostRows<'a>) -> Self {
        let columns = vec![0.0; costs.stride];
        Self {
            costs,
            distances: columns.clone(),
            sources: columns,
            settled: Vec::with_capacity(costs.stride),
        }
    }

    /// Matches one more row, and gives the number of rows that it read.
    #[inline(always)]
    fn match_row<S: Simd>(&mut self, simd: S, matching: &mut Matching, first_row: usize) -> usize {
        checkpoint();
        self.distances.fill(f64::INFINITY);
        let (mut column, mut length) = self.relax(simd, first_row, 0.0, &matching.potential);
        let mut last_length = f64::NEG_INFINITY;
        loop {
            if length <= last_length && self.settled.len().is_power_of_two() {
                // Among ties, a free column ends the search.
                let is_free =
                    |&other: &usize| self.distances[other] <= length && matching.row_of[other] == UNMATCHED;
                column = (0..matching.len()).find(is_free).unwrap_or(column);
            }
            let row = matching.row_of[column] as usize;
            if row == UNMATCHED as usize {
                break;
            }
            // A potential of −∞ keeps the column out of the rest of the search.
            let potential = std::mem::replace(&mut matching.potential[column], f64::NEG_INFINITY);
            self.settled.push((column, potential + length));
            self.distances[column] = f64::INFINITY;
            let offset = length - (self.costs.get(row, column) - potential);
            last_length = length;
            (column, length) = self.relax(simd, row, offset, &matching.potential);
        }
        let rows_read = self.settled.len() + 1;
        self.settled
            .drain(..)
            .for_each(|(column, potential)| matching.potential[column] = potential - length);
        matching.augment(column as u32, |column| self.sources[column] as u32);
        rows_read
    }

    /// Extends the paths through `row`, whose reduced costs are lengths once `offset` is added. It gives the nearest column that
    /// is not settled, with its distance.
    #[inline(always)]
    fn relax<S: Simd>(&mut self, simd: S, row: usize, offset: f64, potential: &[f64]) -> (usize, f64) {
        let (mut nearest, source) = (Minimum::new(simd), f64x8::splat(simd, row as u32 as f64));
        let paths =
            self.distances.as_chunks_mut::<LANES>().0.iter_mut().zip(self.sources.as_chunks_mut::<LANES>().0);
        for ((costs, potential), (distances, sources)) in
            self.costs.row(row).iter().zip(potential.as_chunks().0).zip(paths)
        {
            let (new, old) = (reduced(simd, costs, potential) + offset, f64x8::from_slice(simd, distances));
            new.simd_lt(old).select(source, f64x8::from_slice(simd, sources)).store_slice(sources);
            old.min(new).store_slice(distances);
            nearest.push(old.min(new));
        }
        nearest.finish()
    }
}
