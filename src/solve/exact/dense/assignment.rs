//! The assignment problem on a dense square matrix: an auction, followed by Jonker and Volgenant's shortest
//! augmenting paths.
//!
//! Each matched row holds a column of least reduced cost `C_ij − g_j`. For an unmatched row, Dijkstra's
//! algorithm finds the shortest alternating path to a free column. The settled columns' potentials are then
//! lowered, so that every row still holds a best column:
//!
//! ```text
//! g_j ← g_j − (length of the path − distance to column j)
//! ```

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use super::rows::{ArgMin, CostRows, LANES, reduced};
use crate::numeric::checkpoint;
use crate::solve::exact::auction::{BestColumn, Market, Matching, SLACK_DIVISOR, UNMATCHED};
use crate::strategy::exact::prefers_auction;

/// The auction's initial slack (minimum bid increment), as a fraction of a typical row's mean reduced cost
/// minus its least.
const FIRST_SLACK: f64 = 0.1;
/// An auction phase ends when at most `N / TAIL_RATIO` rows are unmatched, because the last few would need
/// most of its bids.
const TAIL_RATIO: usize = 32;
/// The auction ends after a phase in which fewer than `N / UNDECIDED_RATIO` rows had their two best columns
/// within the slack (the minimum bid increment) of each other.
const UNDECIDED_RATIO: usize = 4;
/// The auction is limited to this many times `N log2(N)` bids, because with tied costs no bid increment is
/// ever small enough to end it.
const MAX_BIDS_PER_OCTAVE: usize = 4;

/// An auction on a dense cost matrix, with the same slack (minimum bid increment) for every row.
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

/// Makes `matching` optimal for `costs`, and returns the number of matrix rows read. `matching` may hold a
/// warm start from different costs.
#[inline(always)]
pub(super) fn optimise<S: Simd>(simd: S, costs: &CostRows, matching: &mut Matching) -> usize {
    let (len, mut unmatched) = (matching.len(), keep_best_matches(simd, costs, matching));
    let mut rows_read = len - unmatched.len();
    if prefers_auction(unmatched.len(), len) {
        rows_read += run_auction_phases(simd, costs, matching) + len;
        unmatched = keep_best_matches(simd, costs, matching);
    }
    let mut search = DijkstraArrays::new(costs);
    for row in unmatched {
        rows_read += search.match_row(simd, matching, row);
    }
    rows_read
}

/// Runs the auction's ε-scaling phases with a shrinking slack (minimum bid increment), until for most rows
/// the two best columns differ by more than the slack. Returns the number of bids.
#[inline(always)]
fn run_auction_phases<S: Simd>(simd: S, costs: &CostRows, matching: &mut Matching) -> usize {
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
        bidding.slack /= SLACK_DIVISOR;
    }
    bids
}

/// Unmatches each row whose column is not one of least reduced cost, and returns all the unmatched rows.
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

/// The working arrays of Dijkstra's algorithm on a dense cost matrix, reused for each augmenting path.
struct DijkstraArrays<'a> {
    costs: &'a CostRows<'a>,
    /// For each column, the length of the shortest path found so far. It is reset to +∞ once the column is
    /// settled.
    distances: Vec<f64>,
    /// For each column, the row that precedes it on its shortest path. It is stored as a float, so that one
    /// SIMD mask selects both it and the distance.
    sources: Vec<f64>,
    /// The columns that Dijkstra's algorithm has settled, each with `potential + distance`. Subtracting the
    /// final path's length gives the column's new potential.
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

    /// Matches `first_row` along a shortest augmenting path, and returns the number of matrix rows read.
    #[inline(always)]
    fn match_row<S: Simd>(&mut self, simd: S, matching: &mut Matching, first_row: usize) -> usize {
        checkpoint();
        self.distances.fill(f64::INFINITY);
        let (mut column, mut length) = self.relax(simd, first_row, 0.0, &matching.potential);
        let mut last_length = f64::NEG_INFINITY;
        loop {
            if length <= last_length && self.settled.len().is_power_of_two() {
                // Several columns are tied at this distance. Prefer a free one, which ends the search.
                let is_free =
                    |&other: &usize| self.distances[other] <= length && matching.row_of[other] == UNMATCHED;
                column = (0..matching.len()).find(is_free).unwrap_or(column);
            }
            let row = matching.row_of[column] as usize;
            if row == UNMATCHED as usize {
                break;
            }
            // A potential of −∞ excludes the settled column from the rest of the search.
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

    /// Relaxes the edges from `row` to every column, at the path lengths `offset + C_ij − g_j`. Returns the
    /// nearest unsettled column and its distance.
    #[inline(always)]
    fn relax<S: Simd>(&mut self, simd: S, row: usize, offset: f64, potential: &[f64]) -> (usize, f64) {
        let (mut nearest, source) = (ArgMin::new(simd), f64x8::splat(simd, row as u32 as f64));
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
