//! Bertsekas's forward/reverse auction on one level of the multiscale assignment. It starts from potentials
//! that are accurate except at the scale of a few neighbouring points.
//!
//! Bids only lower the columns' potentials, so a few columns whose potentials are too low could be matched
//! only by lowering all the others, one slack at a time. A phase therefore runs in *turns* of a few bids per
//! row. Between turns the sides are swapped, so that the free columns bid for rows (the reverse auction),
//! which raises just those columns' potentials.

use super::paths::PathSearch;
use super::shortlists::Shortlists;
use super::tree::padded;
use crate::numeric::statistics::median;
use crate::solve::exact::auction::{BestColumn, Market, Matching, UNMATCHED};

/// A row's minimum bid increment is proportional to the spread of reduced costs among its best columns. That
/// spread is taken to be at least this multiple of its median over the rows.
const MIN_RELATIVE_WIDTH: f64 = 0.01;
/// A row's minimum bid increment is proportional to the spread of reduced costs among its best columns. That
/// spread is capped at this multiple of its median over the rows. An outlier's larger increment would leave
/// errors in the potentials that the other rows could not correct.
const MAX_RELATIVE_WIDTH: f64 = 1.0;
/// The number of bids per row in the first turn of an auction phase. After each turn, rows and columns swap
/// roles.
const FIRST_TURN_BIDS: f64 = 4.0;
/// The factor by which the limit on bids grows each time that an auction phase swaps between forward and
/// reverse bidding.
const TURN_GROWTH: f64 = 1.3;
/// The most turns (alternating forward and reverse auctions) in one phase.
const MAX_TURNS: usize = 9;
/// An auction phase switches to shortest augmenting paths when at most this many rows are unmatched and the
/// last two turns (one forward, one reverse) reduced their number by no more than a fifth. Bidding stalls
/// like this where mass must cross between distant clusters.
const MAX_STUCK_ROWS: usize = 64;

/// One direction of the auction, in which the points of one cloud (the rows) bid for those of the other.
struct CloudAuction<'a> {
    lists: Shortlists<'a>,
    /// The median over a's points of the initial spread of reduced costs among a point's best columns
    /// ([`width`](super::shortlists::Shortlist::width)), in cost units.
    typical_width: f64,
    /// A row's slack (minimum bid increment) in the current auction phase, as a fraction of the spread of
    /// reduced costs among its best columns.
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
        self.relative_slack
            * width.clamp(MIN_RELATIVE_WIDTH * self.typical_width, MAX_RELATIVE_WIDTH * self.typical_width)
    }
}

/// The forward/reverse auction between two clouds, at one level of the multiscale assignment.
pub(super) struct AuctionLevel<'a> {
    pub matching: Matching,
    /// The auction of the side that is bidding, then that of the other side. Between phases, a is first.
    sides: [CloudAuction<'a>; 2],
    /// Whether a column's potential may have risen since the shortlists (cached best columns) of a's points
    /// were rebuilt, which invalidates their bounds on the other columns.
    has_risen: bool,
    /// The limit on [`work`](Self::work) (k-d tree cells opened plus columns read) past which the auction
    /// gives up. Many tied costs make every tree search long, and the general solver handles them better.
    max_work: usize,
}

impl<'a> AuctionLevel<'a> {
    /// Starts an auction with no matches. `lists` cache the best partners of a's points and of b's points,
    /// and `potential` is b's initial potential.
    pub fn new(mut lists: [Shortlists<'a>; 2], potential: Vec<f64>, max_work: usize) -> Self {
        lists[0].renew_all(&potential);
        let typical_width = median(lists[0].lists.iter().map(|list| list.width));
        let matching = Matching::empty(lists[0].rows.len(), potential);
        let sides = lists.map(|lists| CloudAuction { lists, typical_width, relative_slack: 0.0 });
        Self { matching, sides, has_risen: false, max_work }
    }

    /// Returns the work done so far: the number of tree cells opened, plus the columns read by searches and
    /// bids.
    pub fn work(&self) -> usize {
        self.sides.iter().map(|side| side.lists.found.work).sum()
    }

    /// Returns `None` if the auction must give up, because its work exceeds `max_work` or because tied costs
    /// have made the minimum bid increment 0.
    fn check_budget(&self) -> Option<()> {
        (self.work() <= self.max_work && self.sides[0].typical_width > 0.0).then_some(())
    }

    /// Runs one ε-scaling phase from an empty matching, with each row's minimum bid increment
    /// `relative_slack` times the spread of reduced costs among its best columns. Some rows may stay
    /// unmatched. Returns `None` if the auction has given up.
    pub fn run_phase(&mut self, relative_slack: f64) -> Option<()> {
        self.renew_if_risen();
        self.sides.iter_mut().for_each(|side| side.relative_slack = relative_slack);
        self.matching.clear();
        let (mut max_bids, mut unmatched, mut is_stuck) =
            (FIRST_TURN_BIDS * self.matching.len() as f64, Vec::new(), false);
        while unmatched.last() != Some(&0) && unmatched.len() < MAX_TURNS && !is_stuck {
            self.check_budget()?;
            if !unmatched.is_empty() {
                self.swap_sides();
            }
            self.sides[0].lists.found.work +=
                2 * self.matching.run_auction(&mut self.sides[0], 0, max_bids as usize).bids;
            unmatched.push(self.matching.unmatched_rows().count());
            is_stuck = matches!(unmatched[..], [.., before, _, now] if now <= MAX_STUCK_ROWS && 4 * before <= 5 * now);
            max_bids *= TURN_GROWTH;
        }
        if unmatched.len().is_multiple_of(2) {
            self.swap_sides();
        }
        if is_stuck { self.complete() } else { Some(()) }
    }

    /// Swaps the roles of rows and columns, between the forward and the reverse auction. Each new column's
    /// potential is the reduced cost `C_ij − g_j` of its match or, if it is unmatched, its least reduced
    /// cost.
    fn swap_sides(&mut self) {
        let Matching { potential, row_of, column_of } = &mut self.matching;
        let lists = &mut self.sides[0].lists;
        *potential = padded(column_of.iter().enumerate().map(|(row, &column)| match column {
            UNMATCHED => lists.choose(row, potential).least,
            _ => lists.cost(row, column as usize) - potential[column as usize],
        }));
        std::mem::swap(row_of, column_of);
        self.sides.swap(0, 1);
        // The shortlists of best columns are not rebuilt, although their lower bounds may be stale. That only
        // costs the auction a few more bids.
        self.sides[0].lists.set_floors(potential);
        self.has_risen = true;
    }

    /// Rebuilds the shortlists (cached best columns) of a's points if b's potential may have risen, which
    /// invalidates their bounds on the other columns.
    fn renew_if_risen(&mut self) {
        if std::mem::take(&mut self.has_risen) {
            self.sides[0].lists.renew_all(&self.matching.potential);
        }
    }

    /// Matches the remaining rows by shortest augmenting paths. Returns `None` if the work limit is exceeded.
    pub fn complete(&mut self) -> Option<()> {
        let unmatched: Vec<usize> = self.matching.unmatched_rows().collect();
        if !unmatched.is_empty() {
            self.renew_if_risen();
            let mut search = PathSearch::new(&self.matching);
            for row in unmatched {
                self.check_budget()?;
                search.match_row(&mut self.sides[0].lists, &mut self.matching, row);
            }
        }
        Some(())
    }

    /// Makes the matching optimal: unmatches every row whose column is not exactly its best, then rematches
    /// those rows by shortest augmenting paths. Returns `None` if the work limit is exceeded.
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

    /// Returns the matching and the shortlists (cached best columns) of a's points, which include the k-d
    /// tree of b's points.
    pub fn into_parts(self) -> (Matching, Shortlists<'a>) {
        let [rows, _] = self.sides;
        (self.matching, rows.lists)
    }
}
