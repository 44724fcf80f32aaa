//! Bertsekas's auction algorithm with ε-scaling, for matching each of N rows to one of N columns.
//!
//! An unmatched row `i` bids for the column `j` of least reduced cost `C_ij − g_j`, and displaces the row
//! that held it. The bid lowers that column's potential until the row's second choice is better by the
//! *slack* δ (Bertsekas's ε):
//!
//! ```text
//! g_j ← g_j − (second least reduced cost − least reduced cost + δ)
//! ```
//!
//! A *phase* ends when nearly all rows are matched. The next phase keeps the potentials, clears the matching
//! and uses a smaller slack. The auction only brings the potentials near the optimum. Shortest augmenting
//! paths then make the matching exact.

use std::collections::VecDeque;

use crate::numeric::checkpoint;
use crate::plan::PlanEntry;

/// The sentinel in a [`Matching`] for a row or column that has no partner.
pub(super) const UNMATCHED: u32 = u32::MAX;
/// The factor by which the auction's slack (the minimum bid increment) shrinks from one ε-scaling phase to
/// the next.
pub(super) const SLACK_DIVISOR: f64 = 5.0;
/// The number of auction bids between two checks for cancellation.
const BIDS_PER_CHECK: usize = 1 << 12;

/// A row's column of least reduced cost `C_ij − g_j`, with the row's two least reduced costs. `second` may be
/// only a lower bound.
#[derive(Clone, Copy)]
pub(super) struct BestColumn {
    pub column: usize,
    pub least: f64,
    pub second: f64,
}

/// The source of costs for an auction, which finds each bidding row's best column and sets its minimum bid
/// increment (slack).
pub(super) trait Market {
    /// Returns the column of least reduced cost for `row`, under the matching's current potential.
    fn choose(&mut self, row: usize, matching: &Matching) -> BestColumn;

    /// Returns the slack δ (the minimum bid increment) of a row's bids in this phase, in cost units.
    fn slack(&self, row: usize) -> f64;
}

/// The state of an assignment solver: a partial matching of rows to columns, and the columns' potentials.
pub(super) struct Matching {
    /// The columns' potential `g`. It may have padding after the last column.
    pub potential: Vec<f64>,
    /// For each column, its matched row or [`UNMATCHED`].
    pub row_of: Vec<u32>,
    /// For each row, its matched column or [`UNMATCHED`].
    pub column_of: Vec<u32>,
}

/// Statistics of one run of the auction.
pub(super) struct BidCounts {
    pub bids: usize,
    /// The number of rows whose two best columns were within the slack (the minimum bid increment) of each
    /// other at their first bid. A large count means that the slack is still too coarse.
    pub undecided: usize,
}

impl Matching {
    pub fn empty(len: usize, potential: Vec<f64>) -> Self {
        Self { potential, row_of: vec![UNMATCHED; len], column_of: vec![UNMATCHED; len] }
    }

    pub fn len(&self) -> usize {
        self.row_of.len()
    }

    /// Undoes every match, and keeps the potentials.
    pub fn clear(&mut self) {
        self.row_of.fill(UNMATCHED);
        self.column_of.fill(UNMATCHED);
    }

    pub fn unmatched_rows(&self) -> impl Iterator<Item = usize> {
        (0..self.len()).filter(|&row| self.column_of[row] == UNMATCHED)
    }

    /// Lets the unmatched rows bid until at most `tail` of them remain, or until `max_bids` bids have been
    /// made.
    #[inline(always)]
    pub fn run_auction(&mut self, market: &mut impl Market, tail: usize, max_bids: usize) -> BidCounts {
        let (mut bidders, mut bids, mut undecided) =
            (VecDeque::from_iter(self.unmatched_rows().map(|row| row as u32)), 0, 0);
        while bidders.len() > tail
            && bids < max_bids
            && let Some(row) = bidders.pop_front()
        {
            let BestColumn { column, least, second } = market.choose(row as usize, self);
            let slack = market.slack(row as usize);
            self.potential[column] -= second - least + slack;
            self.column_of[row as usize] = column as u32;
            let outbid = std::mem::replace(&mut self.row_of[column], row);
            if outbid != UNMATCHED {
                self.column_of[outbid as usize] = UNMATCHED;
                bidders.push_back(outbid);
            }
            undecided += usize::from(bids < self.len() && second - least < slack);
            bids += 1;
            if bids.is_multiple_of(BIDS_PER_CHECK) {
                checkpoint();
            }
        }
        BidCounts { bids, undecided }
    }

    /// Returns the matching as plan entries of this `mass` each. Every row must be matched.
    pub fn entries(&self, mass: f64) -> Vec<PlanEntry> {
        let entry = |(row, &column): (usize, &u32)| PlanEntry { row, column: column as usize, mass };
        self.column_of.iter().enumerate().map(entry).collect()
    }

    /// Flips the matching along an augmenting path that ends at the free `column` and starts at an unmatched
    /// row. `reached_from` gives the row that precedes each column on the path.
    #[inline]
    pub fn augment(&mut self, mut column: u32, reached_from: impl Fn(usize) -> u32) {
        while column != UNMATCHED {
            let row = reached_from(column as usize);
            self.row_of[column as usize] = row;
            column = std::mem::replace(&mut self.column_of[row as usize], column);
        }
    }
}

/// Returns whether a balanced problem is an assignment: as many rows as columns, and uniform weights on each
/// side.
pub(crate) fn is_assignment(weights: [&[f64]; 2]) -> bool {
    weights[0].len() == weights[1].len()
        && weights.iter().all(|own| own.iter().all(|&weight| weight == own[0]))
}
