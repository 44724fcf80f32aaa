//! The basis of the network simplex: a forest on the points, whose trees hang from one root.
//!
//! An edge between two points is a pair that may carry mass, and their potentials add up to its cost. An edge to the
//! root is a step of that point's staircase, and sets its potential.

/// The parent of a point that hangs from the root, and the end of a list.
pub(super) const NONE: u32 = u32::MAX;

/// The edge from a point to its parent.
#[derive(Clone, Copy)]
pub(super) struct TreeEdge {
    /// The pair's cost, or the step's potential.
    pub cost: f64,
    /// How much more flow it can take away from the root, and towards it.
    pub room_down: f64,
    pub room_up: f64,
}

impl TreeEdge {
    pub fn reversed(self) -> Self {
        Self { cost: self.cost, room_down: self.room_up, room_up: self.room_down }
    }

    /// It holds a tree at a potential, and takes no flow.
    pub fn floating(potential: f64) -> Self {
        Self { cost: potential, room_down: 0.0, room_up: 0.0 }
    }

    /// The mass on a pair's edge.
    pub fn flow(self) -> f64 {
        self.room_down.min(self.room_up)
    }

    pub fn send_down(&mut self, flow: f64) {
        self.room_down -= flow;
        self.room_up += flow;
    }
}

#[derive(Clone, Copy)]
pub(super) struct TreeNode {
    pub edge: TreeEdge,
    /// A bound on the rounding of its potential.
    pub error: f64,
    pub parent: u32,
    pub depth: u32,
    first_child: u32,
    next_sibling: u32,
    previous_sibling: u32,
}

pub(super) struct Tree {
    pub nodes: Vec<TreeNode>,
    /// Apart from the nodes, as pricing reads nothing else.
    pub potentials: Vec<f64>,
    /// The points that an update has yet to visit.
    pending: Vec<u32>,
}

impl Tree {
    /// Every point hangs from the root.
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

    /// Cuts the edge above `cut`, and hangs that subtree from `parent` by its point `top`, with `edge`. The edges on the
    /// way from `top` to `cut` turn round.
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

    pub fn top_of(&self, mut point: u32) -> u32 {
        while self.nodes[point as usize].parent != NONE {
            point = self.nodes[point as usize].parent;
        }
        point
    }

    pub fn is_alone(&self, point: u32) -> bool {
        self.nodes[point as usize].parent == NONE && self.nodes[point as usize].first_child == NONE
    }

    /// The points of a tree, each after its parent, with that one's place in the list.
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

    /// Computes the potentials and depths from `top` down, and calls `changed` with each point, its old potential and
    /// its new one. A potential comes from its parent's and not from a shift, so rounding does not build up over pivots.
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
