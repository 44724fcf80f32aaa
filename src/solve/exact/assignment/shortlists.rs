//! Each row's few best columns, with a lower bound on the reduced cost of every other.
//!
//! While potentials only fall a bound stays valid, so a row searches the tree again only when its shortlist no longer beats it.

use std::hint::select_unpredictable;

use rayon::prelude::*;

use super::tree::{CellTree, Floors, NearestColumns, PaddedPoint, TASK_POINTS, squared_distance};
use crate::numeric::checkpoint;
use crate::solve::exact::auction::BestColumn;

/// The columns of a shortlist.
pub(super) const SHORTLIST: usize = 16;
/// A search reaches this many times as far as the last shortlist did, so that it seldom finds too few columns.
const OVERREACH: f64 = 1.3;
/// A search with no width to go by first reaches this share of the least reduced cost.
const FIRST_REACH: f64 = 1e-9;

#[derive(Clone, Copy)]
pub(super) struct Shortlist {
    pub costs: [f64; SHORTLIST],
    pub columns: [u32; SHORTLIST],
    /// No other column has a lower reduced cost. It is −∞ until the row has searched.
    pub bound: f64,
    /// How far that was above the row's least reduced cost when it searched.
    pub width: f64,
}

impl Shortlist {
    const EMPTY: Self =
        Self { costs: [0.0; SHORTLIST], columns: [0; SHORTLIST], bound: f64::NEG_INFINITY, width: 0.0 };

    /// The best of its own columns.
    #[inline(always)]
    fn choose(&self, potential: &[f64]) -> BestColumn {
        let (mut least, mut second, mut best) = (f64::INFINITY, f64::INFINITY, 0);
        for (cost, &column) in self.costs.iter().zip(&self.columns) {
            // Comparisons, as `f64::min` takes more instructions for the sake of NaN.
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

    /// Finds the best columns for `x`. `last_width` is that of the last shortlist that was renewed, which is a neighbour's.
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
        let mut reach = (OVERREACH * width).max(FIRST_REACH * least.abs()).max(f64::MIN_POSITIVE);
        tree.within(x, prices, least + reach, found);
        while found.columns.len() < SHORTLIST {
            reach *= (OVERREACH * SHORTLIST as f64 / found.columns.len() as f64).min(SHORTLIST as f64);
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

/// The shortlists of all the rows, and the tree of the columns that they come from.
pub(super) struct Shortlists<'a> {
    pub rows: &'a [PaddedPoint],
    pub tree: CellTree<'a>,
    pub floors: Floors,
    pub lists: Vec<Shortlist>,
    /// For the searches of single rows. Its count of work includes all the others.
    pub found: NearestColumns,
    /// That count when the floors were computed.
    work_at_floors: usize,
    last_width: f64,
}

impl<'a> Shortlists<'a> {
    /// No row has searched yet, and none may before the floors are set.
    pub fn new(rows: &'a [PaddedPoint], tree: CellTree<'a>) -> Self {
        let (lists, found) = (vec![Shortlist::EMPTY; rows.len()], NearestColumns::default());
        Self { rows, tree, floors: Floors::default(), lists, found, work_at_floors: 0, last_width: 0.0 }
    }

    #[inline]
    pub fn cost(&self, row: usize, column: usize) -> f64 {
        squared_distance(&self.rows[row], &self.tree.points[column])
    }

    pub fn set_floors(&mut self, potential: &[f64]) {
        (self.floors, self.work_at_floors) = (self.tree.floors(potential), self.found.work);
    }

    /// A row's best column of all.
    #[inline]
    pub fn choose(&mut self, row: usize, potential: &[f64]) -> BestColumn {
        let mut choice = self.lists[row].choose(potential);
        if choice.least > self.lists[row].bound {
            self.renew(row, potential);
            choice = self.lists[row].choose(potential);
        }
        BestColumn { second: choice.second.min(self.lists[row].bound).max(choice.least), ..choice }
    }

    #[inline(never)]
    pub fn renew(&mut self, row: usize, potential: &[f64]) {
        // Floors loosen as the potential falls, so they are computed again once the searches have taken as long as that does.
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

    /// Renews every shortlist, in parallel. The potential may have risen.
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
