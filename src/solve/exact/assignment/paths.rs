//! Shortest augmenting paths between clouds: Dijkstra's algorithm on the rows' shortlists.
//!
//! The columns that a shortlist leaves out are one entry of the queue, at the distance that its bound gives. Only if the search
//! gets that far does the row look for more columns, among those that are not settled.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::shortlists::Shortlists;
use super::tree::Floors;
use crate::numeric::checkpoint;
use crate::solve::exact::auction::{Matching, UNMATCHED};

/// What the queue holds. Of those at one distance, a free column comes first, as it ends the search.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    FreeColumn(u32),
    HeldColumn(u32),
    /// The columns that this row has not yet been extended to.
    RestOfRow(u32),
}

pub(super) struct PathSearch {
    /// For each column, the length of the shortest path so far and the row that it comes from.
    paths: Vec<(f64, u32)>,
    /// For each row that has been reached, what turns its reduced costs into lengths.
    offsets: Vec<f64>,
    /// The potential, with −∞ at the settled columns.
    open_potential: Vec<f64>,
    /// The columns that have a path, and those of them that are settled.
    reached: Vec<u32>,
    settled: Vec<u32>,
    /// By the bits of a length, which order as it does.
    queue: BinaryHeap<Reverse<(u64, Target)>>,
    /// Floors that know of the settled columns, once this search has needed them, and its work since they were computed.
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

    /// Matches one more row. If each matched row holds a best column, that stays so. Otherwise none gets further from it.
    pub fn match_row(&mut self, lists: &mut Shortlists, matching: &mut Matching, first_row: usize) {
        checkpoint();
        let least = lists.choose(first_row, &matching.potential).least;
        self.extend(lists, matching, first_row, least, 0.0);

        let (column, length) = loop {
            let Reverse((bits, target)) = self.queue.pop().expect("a free column is in reach of every row");
            let length = f64::from_bits(bits);
            match target {
                Target::FreeColumn(column) => break (column, length),
                Target::HeldColumn(column) if self.open_potential[column as usize] == f64::NEG_INFINITY => {}
                Target::HeldColumn(column) => {
                    self.settled.push(column);
                    let (column, row) = (column as usize, matching.row_of[column as usize] as usize);
                    self.open_potential[column] = f64::NEG_INFINITY;
                    let own = lists.cost(row, column) - matching.potential[column];
                    self.extend(lists, matching, row, own, length);
                }
                Target::RestOfRow(row) => self.extend_further(lists, matching, row, length),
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

    /// Goes on through a row that is reached at `length`, by a pair of the reduced cost `own`.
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

    /// Goes on through a row to the nearest columns that are not settled, once the search is as far as its bound.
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

    /// Offers paths through `row` to columns of these reduced costs, and to the rest at `bound`. None is shorter than `length`.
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
                let target = if is_free { Target::FreeColumn(column) } else { Target::HeldColumn(column) };
                self.queue.push(Reverse((distance.to_bits(), target)));
            }
        }
        self.queue.push(Reverse((distance(bound).to_bits(), Target::RestOfRow(row))));
    }
}
