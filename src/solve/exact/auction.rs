//! Bertsekas's auction, for a plan that matches each of N rows to one of N columns.
//!
//! A row with no column bids for the one of least reduced cost `C_ij − g_j`. It lowers that column's potential until its
//! second choice is better by a *slack* δ, and turns out the row that held it. A phase ends when nearly all rows hold a column,
//! and the next starts afresh from its potentials with a smaller slack (ε-scaling). The auction only brings the potentials
//! near the optimum. Shortest augmenting paths then make the matching exact.

use std::collections::VecDeque;

use crate::numeric::checkpoint;
use crate::plan::PlanEntry;

/// The partner of a point that has none.
pub(super) const UNMATCHED: u32 = u32::MAX;
/// The factor by which the slack falls from one phase to the next.
pub(super) const SLACK_FALL: f64 = 5.0;
/// Bids between two checkpoints.
const BIDS_PER_CHECK: usize = 1 << 12;

/// A row's best column, with its two least reduced costs. `second` may be a lower bound.
#[derive(Clone, Copy)]
pub(super) struct BestColumn {
    pub column: usize,
    pub least: f64,
    pub second: f64,
}

/// What rows bid on.
pub(super) trait Market {
    fn choose(&mut self, row: usize, matching: &Matching) -> BestColumn;

    /// The slack δ of a row's bids in this phase, in the cost's units.
    fn slack(&self, row: usize) -> f64;
}

/// A partial matching, and the columns' potentials.
pub(super) struct Matching {
    /// `g`. It may go on past the last column.
    pub potential: Vec<f64>,
    pub row_of: Vec<u32>,
    pub column_of: Vec<u32>,
}

/// What a run of bids came to.
pub(super) struct BidCounts {
    pub bids: usize,

    /// The rows whose first bid was mostly slack, as their two best columns were within it.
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

    /// The rows that have no column bid, until only `tail` are left or there have been `max_bids`.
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

    /// The plan in which each match has this mass. Every row must have one.
    pub fn entries(&self, mass: f64) -> Vec<PlanEntry> {
        let entry = |(row, &column): (usize, &u32)| PlanEntry { row, column: column as usize, mass };
        self.column_of.iter().enumerate().map(entry).collect()
    }

    /// Gives `column`, which is free, to the row that a search reached it from, that row's column to the row before, and so on
    /// back to a row that had none.
    #[inline]
    pub fn augment(&mut self, mut column: u32, reached_from: impl Fn(usize) -> u32) {
        while column != UNMATCHED {
            let row = reached_from(column as usize);
            self.row_of[column as usize] = row;
            column = std::mem::replace(&mut self.column_of[row as usize], column);
        }
    }
}

/// Whether a balanced problem is an assignment: as many rows as columns, and each side's weights equal.
pub(crate) fn is_assignment(weights: [&[f64]; 2]) -> bool {
    weights[0].len() == weights[1].len()
        && weights.iter().all(|own| own.iter().all(|&weight| weight == own[0]))
}
