//! Shortest augmenting paths between clouds: Dijkstra's algorithm on the reduced costs `C_ij − g_j`, using
//! each row's shortlist of best columns.
//!
//! All the columns outside a row's shortlist share one queue entry, at the distance given by the shortlist's
//! lower bound. Only if that entry is popped does the row search the k-d tree for more unsettled columns.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::shortlists::Shortlists;
use super::tree::Floors;
use crate::numeric::checkpoint;
use crate::solve::exact::auction::{Matching, UNMATCHED};

/// An entry in Dijkstra's priority queue. Among entries at equal distance a free column sorts first, because
/// it ends the search.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum QueueEntry {
    FreeColumn(u32),
    MatchedColumn(u32),
    /// One entry in Dijkstra's queue for all the columns whose edges from this row have not yet been relaxed.
    RestOfRow(u32),
}

/// The working arrays of Dijkstra's algorithm, reused from one augmenting path to the next.
pub(super) struct PathSearch {
    /// For each column, the length of the shortest path found so far and the row that precedes it on that
    /// path.
    paths: Vec<(f64, u32)>,
    /// For each row that Dijkstra's algorithm has reached, the offset that turns its reduced costs into path
    /// lengths: `length = offset + C_ij − g_j`.
    offsets: Vec<f64>,
    /// The columns' potential, with −∞ at the columns that Dijkstra's algorithm has settled, to exclude them
    /// from the search.
    open_potential: Vec<f64>,
    /// The columns that the current search for an augmenting path has reached, whose distances are reset
    /// after it.
    reached: Vec<u32>,
    /// The columns whose shortest distance is final in the current search for an augmenting path.
    settled: Vec<u32>,
    /// Dijkstra's priority queue, keyed by the bits of the path length, which sort like the non-negative
    /// float.
    queue: BinaryHeap<Reverse<(u64, QueueEntry)>>,
    /// Tighter lower bounds on the reduced costs in each k-d tree cell, which exclude the columns that
    /// Dijkstra's algorithm has settled (`None` until the current search needs them), and the work done since
    /// they were last computed.
    open_floors: (Option<Floors>, usize),
}

impl PathSearch {
    pub fn new(matching: &Matching) -> Self {
        Self {
            paths: vec![(f64::INFINITY, UNMATCHED); matching.len()],
            offsets: vec![0.0; matching.len()],
            open_potential: matching.potential.clone(),
            reached: Vec::new(),
            settled: Vec::new(),
            queue: BinaryHeap::new(),
            open_floors: (None, 0),
        }
    }

    /// Matches `first_row` along a shortest augmenting path, and updates the potential. No matched row's
    /// reduced cost moves further from its minimum, so if every row held a best column before, it still does.
    pub fn match_row(&mut self, lists: &mut Shortlists, matching: &mut Matching, first_row: usize) {
        checkpoint();
        let least = lists.choose(first_row, &matching.potential).least;
        self.extend(lists, matching, first_row, least, 0.0);

        let (column, length) = loop {
            let Reverse((bits, entry)) = self.queue.pop().expect("a free column is in reach of every row");
            let length = f64::from_bits(bits);
            match entry {
                QueueEntry::FreeColumn(column) => break (column, length),
                QueueEntry::MatchedColumn(column)
                    if self.open_potential[column as usize] == f64::NEG_INFINITY => {}
                QueueEntry::MatchedColumn(column) => {
                    self.settled.push(column);
                    let (column, row) = (column as usize, matching.row_of[column as usize] as usize);
                    self.open_potential[column] = f64::NEG_INFINITY;
                    let own = lists.cost(row, column) - matching.potential[column];
                    self.extend(lists, matching, row, own, length);
                }
                QueueEntry::RestOfRow(row) => self.extend_further(lists, matching, row, length),
            }
        };

        for column in self.settled.drain(..).map(|column| column as usize) {
            matching.potential[column] -= length - self.paths[column].0;
            self.open_potential[column] = matching.potential[column];
        }
        matching.augment(column, |column| self.paths[column].1);
        self.reached.drain(..).for_each(|column| self.paths[column as usize].0 = f64::INFINITY);
        self.queue.clear();
        self.open_floors = (None, 0);
    }

    /// Relaxes the edges from `row` to its cached best columns (its shortlist). Dijkstra's algorithm reached
    /// `row` at distance `length`, through a pair whose reduced cost is `own`.
    fn extend(&mut self, lists: &mut Shortlists, matching: &Matching, row: usize, own: f64, length: f64) {
        if lists.lists[row].bound < own {
            lists.renew(row, &matching.potential);
        }
        self.offsets[row] = length - own;
        let mut list = lists.lists[row];
        list.costs
            .iter_mut()
            .zip(list.columns)
            .for_each(|(cost, column)| *cost -= self.open_potential[column as usize]);
        self.relax(matching, row as u32, list.costs.into_iter().zip(list.columns), list.bound, length);
        lists.found.work += list.columns.len();
    }

    /// Relaxes the edges from `row` to its best unsettled columns, found in the k-d tree. It is called when
    /// the search's distance `length` reaches the lower bound on the row's remaining columns.
    fn extend_further(&mut self, lists: &mut Shortlists, matching: &Matching, row: u32, length: f64) {
        let Shortlists { rows, tree, floors, lists, found, .. } = lists;
        if self.open_floors.1 > tree.floors_work() {
            self.open_floors = (Some(tree.floors(&self.open_potential)), 0);
        }
        let prices = (&self.open_potential[..], self.open_floors.0.as_ref().unwrap_or(floors));
        let (x, work_before) = (&rows[row as usize], found.work);
        let bound = tree.best(x, prices, &mut found.work).0 + lists[row as usize].width / 2.0;
        tree.within(x, prices, bound, found);
        self.open_floors.1 += found.work - work_before;
        self.relax(matching, row, found.columns.iter().copied(), bound, length);
    }

    /// Relaxes the edges from `row` to `columns`, each given as (reduced cost, index), and queues one entry
    /// for all other columns at the reduced cost `bound`. Distances are clamped to at least `length`.
    #[inline]
    fn relax(
        &mut self,
        matching: &Matching,
        row: u32,
        columns: impl Iterator<Item = (f64, u32)>,
        bound: f64,
        length: f64,
    ) {
        let offset = self.offsets[row as usize];
        let distance = |reduced: f64| if offset + reduced > length { offset + reduced } else { length };
        for (reduced, column) in columns {
            let (distance, path) = (distance(reduced), &mut self.paths[column as usize]);
            if distance < path.0 {
                self.reached.extend((path.0 == f64::INFINITY).then_some(column));
                *path = (distance, row);
                let is_free = matching.row_of[column as usize] == UNMATCHED;
                let entry =
                    if is_free { QueueEntry::FreeColumn(column) } else { QueueEntry::MatchedColumn(column) };
                self.queue.push(Reverse((distance.to_bits(), entry)));
            }
        }
        self.queue.push(Reverse((distance(bound).to_bits(), QueueEntry::RestOfRow(row))));
    }
}
