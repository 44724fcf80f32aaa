//! The basis of the dense network simplex: a vertex of the balanced transport polytope, as a spanning tree on
//! the rows and columns.
//!
//! Nodes are numbered with the columns first, and the root is column 0. The tree is stored in preorder, so a
//! subtree is a slice of one array. It is *strongly feasible*: on every edge with no flow, the child is a
//! row. Together with Cunningham's rule for the leaving edge, that keeps degenerate pivots from cycling.

use std::hint::select_unpredictable;
use std::ops::Range;

use crate::plan::PlanEntry;

const NO_PARENT: u32 = u32::MAX;
/// When the plan is read from the simplex's basis, an edge's flow is dropped as rounding error if it is below
/// this fraction of the total weight of the subtree under the edge.
const FLOW_ROUNDING: f64 = 2.0 * f64::EPSILON;

#[derive(Clone, Copy)]
struct BasisNode {
    parent: u32,
    /// The number of nodes in this node's subtree, including itself.
    size: u32,
    /// The mass on the edge from this node to its parent.
    flow: f64,
}

/// A basis of the dense network simplex: a spanning tree on the columns and rows, with a flow on each edge.
pub(super) struct Basis {
    /// The index of row 0 among the basis tree's nodes. Columns are numbered from 0, and the indices between
    /// the last column and this one are unused padding.
    first_row: usize,
    nodes: Vec<BasisNode>,
    preorder: Vec<u32>,
    /// For each node of the basis tree, its index in the tree's `preorder` listing.
    places: Vec<u32>,
    /// The buffer for the nodes of the subtree that a pivot moves.
    moving: Vec<u32>,
}

impl Basis {
    /// Builds the spanning tree from `entries`, which must form a forest that covers all the points. Each
    /// component without the root is attached by an edge with no flow: `link(row, columns)` chooses the
    /// parent of `row` among the `columns` already in the tree.
    #[inline(always)]
    pub fn new(
        [rows, columns]: [usize; 2],
        first_row: usize,
        entries: &[PlanEntry],
        mut link: impl FnMut(usize, &[u32]) -> usize,
    ) -> Self {
        const END: u32 = u32::MAX;
        let len = first_row + rows;
        // Each node's edges form a linked list. Entry k is link 2k in its column's list, and link 2k + 1 in
        // its row's.
        let (mut heads, mut next) = (vec![END; len], Vec::with_capacity(2 * entries.len()));
        for entry in entries {
            for node in [entry.column, first_row + entry.row] {
                next.push(std::mem::replace(&mut heads[node], next.len() as u32));
            }
        }
        let mut nodes = vec![BasisNode { parent: NO_PARENT, size: 0, flow: 0.0 }; len];
        let (mut reached, mut hung_columns) =
            (Vec::with_capacity(rows + columns), Vec::with_capacity(columns));
        for top in std::iter::once(0).chain(first_row..len) {
            if nodes[top].size > 0 {
                continue;
            }
            let parent = if top == 0 { NO_PARENT } else { link(top - first_row, &hung_columns) as u32 };
            nodes[top] = BasisNode { parent, size: 1, flow: 0.0 };
            let mut read = reached.len();
            reached.push(top as u32);
            while let Some(&node) = reached.get(read) {
                read += 1;
                hung_columns.extend((node < first_row as u32).then_some(node));
                let mut edge = heads[node as usize];
                while edge != END {
                    let entry = entries[edge as usize / 2];
                    let other = if edge % 2 == 0 { first_row + entry.row } else { entry.column };
                    if nodes[other].size == 0 {
                        nodes[other] = BasisNode { parent: node, size: 1, flow: entry.mass };
                        reached.push(other as u32);
                    }
                    edge = next[edge as usize];
                }
            }
        }

        // Parents precede their children in `reached`, so a backward loop sums the subtree sizes and a
        // forward loop assigns the preorder positions.
        for &node in reached[1..].iter().rev() {
            let BasisNode { parent, size, .. } = nodes[node as usize];
            nodes[parent as usize].size += size;
        }
        let (mut places, mut preorder, next_places) = (vec![0; len], vec![0; reached.len()], &mut heads);
        next_places[0] = 1;
        for &node in &reached[1..] {
            let BasisNode { parent, size, .. } = nodes[node as usize];
            let place = next_places[parent as usize];
            next_places[parent as usize] += size;
            (places[node as usize], preorder[place as usize], next_places[node as usize]) =
                (place, node, place + 1);
        }
        Self { first_row, nodes, preorder, places, moving: reached }
    }

    /// Returns the tree's edges in preorder, parents before children. The flag is true if the edge's row is
    /// the child and its column the parent.
    #[inline(always)]
    pub fn edges(&self) -> impl DoubleEndedIterator<Item = (PlanEntry, bool)> {
        self.preorder[1..].iter().map(|&node| {
            let BasisNode { parent, flow, .. } = self.nodes[node as usize];
            let (row, column) = (node.max(parent) as usize - self.first_row, node.min(parent) as usize);
            (PlanEntry { row, column, mass: flow }, node > parent)
        })
    }

    /// Returns the pairs with positive mass, for the weights `a` and `b`. The flows are recomputed from the
    /// leaves up, so they carry no rounding error from the pivots.
    pub fn plan(&self, [a, b]: [&[f64]; 2]) -> Vec<PlanEntry> {
        // For each node: its weight minus its children's flows, and its subtree's total weight, to which the
        // rounding error is proportional.
        let mut sums = vec![(0.0, 0.0); self.nodes.len()];
        b.iter().zip(&mut sums).for_each(|(&weight, sum)| *sum = (weight, weight));
        a.iter().zip(&mut sums[self.first_row..]).for_each(|(&weight, sum)| *sum = (weight, weight));
        let mut entries = Vec::with_capacity(self.preorder.len());
        for (entry, is_row_lower) in self.edges().rev() {
            let ends = [entry.column, self.first_row + entry.row];
            let ((mass, weight), parent) =
                (sums[ends[usize::from(is_row_lower)]], ends[usize::from(!is_row_lower)]);
            sums[parent].1 += weight;
            if mass > FLOW_ROUNDING * weight {
                sums[parent].0 -= mass;
                entries.push(PlanEntry { mass, ..entry });
            }
        }
        entries
    }

    /// Returns the range of `preorder` that holds the subtree of `node`.
    #[inline(always)]
    fn subtree(&self, node: usize) -> Range<usize> {
        let place = self.places[node] as usize;
        place..place + self.nodes[node].size as usize
    }

    /// Performs a simplex pivot in which the pair `(row, column)` enters the tree. Returns the nodes of the
    /// subtree that now hangs from the new edge, and whether `row`, rather than `column`, is in that subtree.
    #[inline(always)]
    pub fn pivot(&mut self, row: usize, column: usize) -> (&[u32], bool) {
        // Flow is pushed round the cycle: from the apex (the lowest common ancestor) down to the row, across
        // the new pair, and from the column back up. It decreases on the parent edges of the first path's
        // rows and of the second path's columns. Of the edges that reach 0 first, the last in that order
        // leaves (Cunningham's rule).
        let (row, column_place) = (self.first_row + row, self.places[column] as usize);
        // Non-negative floats sort like their bits, and integers can be selected without a branch.
        let (mut flow, mut leaving) = (u64::MAX, row);
        let mut apex = row;
        while !self.subtree(apex).contains(&column_place) {
            let node = self.nodes[apex];
            (flow, leaving) = select_unpredictable(
                (apex >= self.first_row) & (node.flow.to_bits() < flow),
                (node.flow.to_bits(), apex),
                (flow, leaving),
            );
            apex = node.parent as usize;
        }
        let mut at = column;
        while at != apex {
            let node = self.nodes[at];
            (flow, leaving) = select_unpredictable(
                (at < self.first_row) & (node.flow.to_bits() <= flow),
                (node.flow.to_bits(), at),
                (flow, leaving),
            );
            at = node.parent as usize;
        }
        let (flow, is_row_cut) = (f64::from_bits(flow), leaving >= self.first_row);
        let (top, parent) = if is_row_cut { (row, column) } else { (column, row) };
        let old_places = self.subtree(leaving);
        let size = old_places.len() as u32;

        // The subtree below the leaving edge is re-rooted at `top`, which reverses the edges on the path from
        // `top` up to `leaving`.
        let sign = |node: usize, start: usize| {
            if (node < self.first_row) == (start < self.first_row) { -flow } else { flow }
        };
        self.moving.clear();
        let (mut at, mut above) = (top, BasisNode { parent: parent as u32, size, flow });
        let mut inner = self.subtree(top).end..self.subtree(top).end;
        loop {
            let (outer, node) = (self.subtree(at), self.nodes[at]);
            self.moving.extend_from_slice(&self.preorder[outer.start..inner.start]);
            self.moving.extend_from_slice(&self.preorder[inner.end..outer.end]);
            self.nodes[at] = above;
            (inner, above) = (
                outer,
                BasisNode { parent: at as u32, size: size - node.size, flow: node.flow + sign(at, top) },
            );
            if std::mem::replace(&mut at, node.parent as usize) == leaving {
                break;
            }
        }
        for (mut at, start, growth) in [(at, top, size.wrapping_neg()), (parent, parent, size)] {
            while at != apex {
                let node = &mut self.nodes[at];
                (node.flow, node.size) = (node.flow + sign(at, start), node.size.wrapping_add(growth));
                at = node.parent as usize;
            }
        }

        // In the preorder, the moved subtree becomes its new parent's first child, and the nodes between its
        // old and new positions are shifted.
        let after_parent = self.places[parent] as usize + 1;
        let (changed, first) = if after_parent <= old_places.start {
            self.preorder.copy_within(after_parent..old_places.start, after_parent + old_places.len());
            (after_parent..old_places.end, after_parent)
        } else {
            self.preorder.copy_within(old_places.end..after_parent, old_places.start);
            (old_places.start..after_parent, after_parent - old_places.len())
        };
        self.preorder[first..][..self.moving.len()].copy_from_slice(&self.moving);
        for (place, &node) in (changed.start as u32..).zip(&self.preorder[changed]) {
            self.places[node as usize] = place;
        }
        (&self.moving, is_row_cut)
    }
}
