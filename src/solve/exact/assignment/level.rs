//! The auction between two clouds, from potentials that are right but for the scale of a few neighbours.
//!
//! Bids only lower the columns' potentials. A few columns whose potentials are too low could therefore be matched only by
//! lowering all the others, one slack at a time. So when the rows have not finished after a few bids each, the sides change
//! places and the free columns bid for rows, which raises just those potentials (Bertsekas's reverse auction).

use super::paths::PathSearch;
use super::shortlists::Shortlists;
use super::tree::padded;
use crate::numeric::statistics::median;
use crate::solve::exact::auction::{BestColumn, Market, Matching, UNMATCHED};

/// A slack follows its row's own width between these multiples of the typical one. An outlier's larger slack would leave errors
/// that the others could not mend.
const MIN_WIDTH: f64 = 0.01;
const MAX_WIDTH: f64 = 1.0;
/// The first turn of a phase has this many bids for each row, and each further turn this many times more.
const FIRST_TURN_BIDS: f64 = 4.0;
const TURN_GROWTH: f64 = 1.3;
const MAX_TURNS: usize = 9;
/// With no more unmatched rows than this, of which two turns match under a fifth, paths match them sooner than bids. That
/// happens where mass must cross between far clusters.
const MAX_STUCK_ROWS: usize = 64;

/// One side's bids for the other's points.
struct CloudAuction<'a> {
    lists: Shortlists<'a>,
    /// The median width of the first shortlists.
    typical_width: f64,
    /// A row's slack over its width.
    relative_slack: f64,
}

impl Market for CloudAuction<'_> {
    #[inline]
    fn choose(&mut self, row: usize, matching: &Matching) -> BestColumn {
        self.lists.choose(row, &matching.potential)
    }

    #[inline]
    fn slack(&self, row: usize) -> f64 {
        let width = self.lists.lists[row].width;
        self.relative_slack * width.clamp(MIN_WIDTH * self.typical_width, MAX_WIDTH * self.typical_width)
    }
}

pub(super) struct AuctionLevel<'a> {
    pub matching: Matching,
    /// The side that bids, and the other. Between phases the first is a.
    sides: [CloudAuction<'a>; 2],
    /// Whether a potential has risen since a's shortlists were renewed, so that their bounds may not hold.
    has_risen: bool,
    /// The work from which it gives up. Ties in bulk make every search long, and the general solver suits them better.
    max_work: usize,
}

impl<'a> AuctionLevel<'a> {
    /// `lists` are a's and b's, and `potential` is b's.
    pub fn new(mut lists: [Shortlists<'a>; 2], potential: Vec<f64>, max_work: usize) -> Self {
        lists[0].renew_all(&potential);
        let typical_width = median(lists[0].lists.iter().map(|list| list.width));
        let matching = Matching::empty(lists[0].rows.len(), potential);
        let sides = lists.map(|lists| CloudAuction { lists, typical_width, relative_slack: 0.0 });
        Self { matching, sides, has_risen: false, max_work }
    }

    /// The cells that its searches have opened, and the columns that they and its bids have read.
    pub fn work(&self) -> usize {
        self.sides.iter().map(|side| side.lists.found.work).sum()
    }

    fn may_go_on(&self) -> Option<()> {
        (self.work() <= self.max_work && self.sides[0].typical_width > 0.0).then_some(())
    }

    /// One phase of the auction, which may leave some rows unmatched. It is `None` if the work has run out.
    pub fn run_phase(&mut self, relative_slack: f64) -> Option<()> {
        self.renew_if_risen();
        self.sides.iter_mut().for_each(|side| side.relative_slack = relative_slack);
        self.matching.clear();
        let (mut max_bids, mut unmatched, mut is_stuck) =
            (FIRST_TURN_BIDS * self.matching.len() as f64, Vec::new(), false);
        while unmatched.last() != Some(&0) && unmatched.len() < MAX_TURNS && !is_stuck {
            self.may_go_on()?;
            if !unmatched.is_empty() {
                self.change_places();
            }
            self.sides[0].lists.found.work +=
                2 * self.matching.run_auction(&mut self.sides[0], 0, max_bids as usize).bids;
            unmatched.push(self.matching.unmatched_rows().count());
            is_stuck = matches!(unmatched[..], [.., before, _, now] if now <= MAX_STUCK_ROWS && 4 * before <= 5 * now);
            max_bids *= TURN_GROWTH;
        }
        if unmatched.len().is_multiple_of(2) {
            self.change_places();
        }
        if is_stuck { self.complete() } else { Some(()) }
    }

    /// Transposes the problem. The potential of the new columns is the reduced cost of their matches, or else their least.
    fn change_places(&mut self) {
        let Matching { potential, row_of, column_of } = &mut self.matching;
        let lists = &mut self.sides[0].lists;
        *potential = padded(column_of.iter().enumerate().map(|(row, &column)| match column {
            UNMATCHED => lists.choose(row, potential).least,
            _ => lists.cost(row, column as usize) - potential[column as usize],
        }));
        std::mem::swap(row_of, column_of);
        self.sides.swap(0, 1);
        // The shortlists' bounds may no longer hold, which only costs the auction a few more bids.
        self.sides[0].lists.set_floors(potential);
        self.has_risen = true;
    }

    fn renew_if_risen(&mut self) {
        if std::mem::take(&mut self.has_risen) {
            self.sides[0].lists.renew_all(&self.matching.potential);
        }
    }

    /// Matches the rows that are left, by shortest paths.
    pub fn complete(&mut self) -> Option<()> {
        let unmatched: Vec<usize> = self.matching.unmatched_rows().collect();
        if !unmatched.is_empty() {
            self.renew_if_risen();
            let mut search = PathSearch::new(&self.matching);
            for row in unmatched {
                self.may_go_on()?;
                search.match_row(&mut self.sides[0].lists, &mut self.matching, row);
            }
        }
        Some(())
    }

    /// Undoes each match that is only within the slack of its row's best, and completes the rest to the optimal matching.
    pub fn make_exact(&mut self) -> Option<()> {
        self.renew_if_risen();
        let (Matching { potential, row_of, column_of }, lists) =
            (&mut self.matching, &mut self.sides[0].lists);
        for (row, column) in column_of.iter_mut().enumerate().filter(|(_, column)| **column != UNMATCHED) {
            if lists.cost(row, *column as usize) - potential[*column as usize]
                > lists.choose(row, potential).least
            {
                row_of[std::mem::replace(column, UNMATCHED) as usize] = UNMATCHED;
            }
        }
        self.complete()
    }

    /// The shortlists of a's points, with the tree of b's.
    pub fn into_parts(self) -> (Matching, Shortlists<'a>) {
        let [rows, _] = self.sides;
        (self.matching, rows.lists)
    }
}
