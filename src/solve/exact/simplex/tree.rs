//! The basis of the sparse network simplex: a forest on the points, whose trees all hang from one artificial
//! root.
//!
//! An edge between two points is a pair that may carry mass, with `f_i + g_j = C_ij`. An edge to the root is
//! a step of that point's staircase (a linear piece of its penalty), and sets its potential. A child of the
//! root is called the *top* of its tree.

/// The null node index. As a parent it means the artificial root, and as a child or sibling it ends a list.
pub(super) const NONE: u32 = u32::MAX;

/// The basis edge from a point to its parent, with its residual capacity in each direction.
#[derive(Clone, Copy)]
pub(super) struct TreeEdge {
    /// The pair's cost or, for an edge to the root, the potential that it gives the point.
    pub cost: f64,
    /// The further flow that the edge can carry from the parent to the child.
    pub capacity_down: f64,
    /// The further flow that the edge can carry from the child to the parent.
    pub capacity_up: f64,
}

impl TreeEdge {
    pub fn reversed(self) -> Self {
        Self { cost: self.cost, capacity_down: self.capacity_up, capacity_up: self.capacity_down }
    }

    /// Returns a basis edge to the artificial root that carries no flow, and only fixes the `potential` of
    /// the point that hangs from it.
    pub fn floating(potential: f64) -> Self {
        Self { cost: potential, capacity_down: 0.0, capacity_up: 0.0 }
    }

    /// Returns the mass on an edge between two points. It equals the finite one of the two residual
    /// capacities.
    pub fn flow(self) -> f64 {
        self.capacity_down.min(self.capacity_up)
    }

    pub fn send_down(&mut self, flow: f64) {
        self.capacity_down -= flow;
        self.capacity_up += flow;
    }
}

#[derive(Clone, Copy)]
pub(super) struct TreeNode {
    pub edge: TreeEdge,
    /// A bound on the absolute rounding error of this point's potential, accumulated along its path from the
    /// root.
    pub error: f64,
    pub parent: u32,
    pub depth: u32,
    first_child: u32,
    next_sibling: u32,
    previous_sibling: u32,
}

/// The basis of the sparse network simplex, as a rooted tree with linked lists of children.
pub(super) struct Tree {
    pub nodes: Vec<TreeNode>,
    /// Each point's potential. It is stored apart from `nodes`, because pricing reads little else.
    pub potentials: Vec<f64>,
    /// The queue for the breadth-first traversal that recomputes a subtree's potentials in
    /// [`update_from`](Self::update_from).
    pending: Vec<u32>,
}

impl Tree {
    /// Creates a tree of `len` points, each a child of the root with potential 0.
    pub fn new(len: usize) -> Self {
        let node = TreeNode {
            edge: TreeEdge::floating(0.0),
            error: 0.0,
            parent: NONE,
            depth: 0,
            first_child: NONE,
            next_sibling: NONE,
            previous_sibling: NONE,
        };
        Self { nodes: vec![node; len], potentials: vec![0.0; len], pending: vec![0; len + 1] }
    }

    /// Cuts the edge above `cut`, re-roots that subtree at its point `top`, and attaches `top` to `parent` by
    /// `edge`. The edges on the path from `top` to `cut` are reversed. Potentials are not updated.
    pub fn rehang(&mut self, cut: u32, top: u32, mut parent: u32, mut edge: TreeEdge) {
        let mut point = top;
        loop {
            let old = self.nodes[point as usize];
            self.unlink(point);
            self.link(point, parent, edge);
            if point == cut {
                return;
            }
            (parent, point, edge) = (point, old.parent, old.edge.reversed());
        }
    }

    /// Returns the child of the root whose subtree contains `point`.
    pub fn top_of(&self, mut point: u32) -> u32 {
        while self.nodes[point as usize].parent != NONE {
            point = self.nodes[point as usize].parent;
        }
        point
    }

    /// Returns whether `point` has no basis edge to another point.
    pub fn is_alone(&self, point: u32) -> bool {
        self.nodes[point as usize].parent == NONE && self.nodes[point as usize].first_child == NONE
    }

    /// Returns the points of the subtree of `top` in breadth-first order, each with its parent's index in the
    /// returned list.
    pub fn list(&self, top: u32) -> Vec<(u32, u32)> {
        let (mut points, mut read) = (vec![(top, NONE)], 0);
        while let Some(&(point, _)) = points.get(read) {
            let mut child = self.nodes[point as usize].first_child;
            while child != NONE {
                points.push((child, read as u32));
                child = self.nodes[child as usize].next_sibling;
            }
            read += 1;
        }
        points
    }

    fn unlink(&mut self, point: u32) {
        let TreeNode { parent, next_sibling, previous_sibling, .. } = self.nodes[point as usize];
        if previous_sibling != NONE {
            self.nodes[previous_sibling as usize].next_sibling = next_sibling;
        } else if parent != NONE {
            self.nodes[parent as usize].first_child = next_sibling;
        }
        if next_sibling != NONE {
            self.nodes[next_sibling as usize].previous_sibling = previous_sibling;
        }
    }

    fn link(&mut self, point: u32, parent: u32, edge: TreeEdge) {
        let mut next_sibling = NONE;
        if parent != NONE {
            next_sibling = std::mem::replace(&mut self.nodes[parent as usize].first_child, point);
        }
        if next_sibling != NONE {
            self.nodes[next_sibling as usize].previous_sibling = point;
        }
        let node = &mut self.nodes[point as usize];
        *node = TreeNode { edge, parent, next_sibling, previous_sibling: NONE, ..*node };
    }

    /// Recomputes the potentials and depths in the subtree of `top`, and calls `changed(point, old, new)`
    /// with each point's potentials. A potential is computed from its parent's rather than shifted, so
    /// rounding error does not accumulate over pivots.
    #[inline]
    pub fn update_from(&mut self, top: u32, mut changed: impl FnMut(u32, f64, f64)) {
        // Breadth first, so that the processor can overlap the loads of several points.
        let (mut read, mut written) = (0, 1);
        self.pending[0] = top;
        while read < written {
            let point = self.pending[read];
            read += 1;
            let TreeNode { edge, parent, first_child, next_sibling, .. } = self.nodes[point as usize];
            let (above, error, depth) = match self.nodes.get(parent as usize) {
                Some(node) => (self.potentials[parent as usize], node.error, node.depth + 1),
                None => (0.0, 0.0, 0),
            };
            let potential = edge.cost - above;
            let node = &mut self.nodes[point as usize];
            (node.error, node.depth) = (error + f64::EPSILON * potential.abs(), depth);
            changed(point, std::mem::replace(&mut self.potentials[point as usize], potential), potential);
            self.pending[written] = first_child;
            written += usize::from(first_child != NONE);
            self.pending[written] = next_sibling;
            written += usize::from(next_sibling != NONE && point != top);
        }
    }
}
