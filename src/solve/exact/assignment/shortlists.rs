//! A cache of each row's few columns of least reduced cost `C_ij − g_j`, with a lower bound on the reduced
//! cost of every other column.
//!
//! The bound stays valid as long as potentials only fall, so a row searches the k-d tree again only when the
//! best reduced cost in its shortlist exceeds the bound.

use std::hint::select_unpredictable;

use rayon::prelude::*;

use super::tree::{CellTree, Floors, NearestColumns, PaddedPoint, TASK_POINTS, squared_distance};
use crate::numeric::checkpoint;
use crate::solve::exact::auction::BestColumn;

/// The number of best columns that the multiscale auction caches for each row, as its shortlist.
pub(super) const SHORTLIST: usize = 16;
/// When a row's shortlist of best columns is rebuilt, the k-d tree search covers this many times the previous
/// shortlist's range of reduced costs, so that it seldom finds too few columns.
const SEARCH_MARGIN: f64 = 1.3;
/// The smallest range of reduced costs that a k-d tree search for a row's best columns covers, as a fraction
/// of the row's least reduced cost. It matters when the range estimated from earlier searches is 0 or nearly
/// so.
const MIN_RELATIVE_REACH: f64 = 1e-9;

/// One row's columns of least reduced cost `C_ij − g_j`, with their costs, as of its last tree search.
#[derive(Clone, Copy)]
pub(super) struct Shortlist {
    pub costs: [f64; SHORTLIST],
    pub columns: [u32; SHORTLIST],
    /// A lower bound on the reduced cost of every column outside this row's shortlist of best columns. It is
    /// −∞ before the row's first k-d tree search.
    pub bound: f64,
    /// The range of reduced costs that the row's shortlist of best columns covered when it was built: `bound`
    /// minus the least. It scales the row's bid increment and its next search.
    pub width: f64,
}

impl Shortlist {
    const EMPTY: Self =
        Self { costs: [0.0; SHORTLIST], columns: [0; SHORTLIST], bound: f64::NEG_INFINITY, width: 0.0 };

    /// Returns the shortlist's best column under `potential`, with its two least reduced costs.
    #[inline(always)]
    fn choose(&self, potential: &[f64]) -> BestColumn {
        let (mut least, mut second, mut best) = (f64::INFINITY, f64::INFINITY, 0);
        for (cost, &column) in self.costs.iter().zip(&self.columns) {
            // Plain comparisons, because `f64::min` needs extra instructions to handle NaN.
            let reduced = cost - potential[column as usize];
            let higher = if reduced > least { reduced } else { least };
            best = select_unpredictable(reduced < least, column, best);
            (least, second) = (
                if reduced < least { reduced } else { least },
                if higher < second { higher } else { second },
            );
        }
        BestColumn { column: best as usize, least, second }
    }

    /// Rebuilds the shortlist of best columns of the point `x` by searching `tree`. `prices` are the columns'
    /// potential and the tree's bounds for it. A first search estimates its range from `last_width`, the
    /// range of reduced costs in the most recently rebuilt shortlist, which belongs to a neighbour.
    fn renew(
        &mut self,
        tree: &CellTree,
        x: &PaddedPoint,
        prices: (&[f64], &Floors),
        last_width: &mut f64,
        found: &mut NearestColumns,
    ) {
        let (least, width) = match self.bound == f64::NEG_INFINITY {
            true => (tree.best(x, prices, &mut found.work).0, *last_width),
            false => (self.choose(prices.0).least, self.width),
        };
        let mut reach = (SEARCH_MARGIN * width).max(MIN_RELATIVE_REACH * least.abs()).max(f64::MIN_POSITIVE);
        tree.within(x, prices, least + reach, found);
        while found.columns.len() < SHORTLIST {
            reach *= (SEARCH_MARGIN * SHORTLIST as f64 / found.columns.len() as f64).min(SHORTLIST as f64);
            tree.within(x, prices, least + reach, found);
        }
        self.bound = least + reach;
        if found.columns.len() > SHORTLIST {
            self.bound = found.columns.select_nth_unstable_by(SHORTLIST, |x, y| x.0.total_cmp(&y.0)).1.0;
        }
        let best = &found.columns[..SHORTLIST];
        self.columns = std::array::from_fn(|place| best[place].1);
        self.costs = self.columns.map(|column| squared_distance(x, &tree.points[column as usize]));
        self.width = self.bound - best.iter().fold(self.bound, |least, own| least.min(own.0));
        *last_width = self.width;
    }
}

/// The shortlists of best columns for all the rows, with the k-d tree of columns from which they are rebuilt.
pub(super) struct Shortlists<'a> {
    pub rows: &'a [PaddedPoint],
    pub tree: CellTree<'a>,
    pub floors: Floors,
    pub lists: Vec<Shortlist>,
    /// The buffers for one row's k-d tree search. Its `work` is the running total for all searches, including
    /// the parallel ones.
    pub found: NearestColumns,
    /// The search work done (`found.work`) when the k-d tree's per-cell lower bounds (`floors`) were last
    /// computed. It decides when to recompute them.
    work_at_floors: usize,
    last_width: f64,
}

impl<'a> Shortlists<'a> {
    /// Creates an empty shortlist of best columns for each of `rows`. Call `set_floors` or `renew_all` before
    /// any row searches the tree.
    pub fn new(rows: &'a [PaddedPoint], tree: CellTree<'a>) -> Self {
        let (lists, found) = (vec![Shortlist::EMPTY; rows.len()], NearestColumns::default());
        Self { rows, tree, floors: Floors::default(), lists, found, work_at_floors: 0, last_width: 0.0 }
    }

    #[inline]
    pub fn cost(&self, row: usize, column: usize) -> f64 {
        squared_distance(&self.rows[row], &self.tree.points[column])
    }

    /// Recomputes the k-d tree's per-cell lower bounds on the reduced costs, for the columns' `potential`.
    pub fn set_floors(&mut self, potential: &[f64]) {
        (self.floors, self.work_at_floors) = (self.tree.floors(potential), self.found.work);
    }

    /// Returns the column of least reduced cost for `row` among all columns, rebuilding the row's shortlist
    /// if a column outside it could be better.
    #[inline]
    pub fn choose(&mut self, row: usize, potential: &[f64]) -> BestColumn {
        let mut choice = self.lists[row].choose(potential);
        if choice.least > self.lists[row].bound {
            self.renew(row, potential);
            choice = self.lists[row].choose(potential);
        }
        BestColumn { second: choice.second.min(self.lists[row].bound).max(choice.least), ..choice }
    }

    /// Rebuilds one row's shortlist of best columns. The potential must not have risen since the k-d tree's
    /// per-cell lower bounds (floors) were computed.
    #[inline(never)]
    pub fn renew(&mut self, row: usize, potential: &[f64]) {
        // The cells' lower bounds get looser as the potential falls, which slows the searches. They are
        // recomputed once the searches have done as much work as recomputing takes.
        if self.found.work - self.work_at_floors > self.tree.floors_work() {
            self.set_floors(potential);
        }
        self.lists[row].renew(
            &self.tree,
            &self.rows[row],
            (potential, &self.floors),
            &mut self.last_width,
            &mut self.found,
        );
    }

    /// Recomputes the k-d tree's per-cell lower bounds and rebuilds every row's shortlist of best columns in
    /// parallel, which is valid even if the potential has risen.
    pub fn renew_all(&mut self, potential: &[f64]) {
        self.floors = self.tree.floors(potential);
        let task = |(lists, rows): (&mut [Shortlist], &[PaddedPoint])| {
            checkpoint();
            let (mut found, mut last_width) = (NearestColumns::default(), 0.0);
            for (list, x) in lists.iter_mut().zip(rows) {
                list.renew(&self.tree, x, (potential, &self.floors), &mut last_width, &mut found);
            }
            found.work
        };
        let tasks = self.lists.par_chunks_mut(TASK_POINTS).zip(self.rows.par_chunks(TASK_POINTS));
        self.found.work += tasks.map(task).sum::<usize>();
        self.work_at_floors = self.found.work;
    }
}
