//! The primal network simplex for transport on a sparse list of pairs, with a convex, piecewise linear
//! penalty on each marginal.
//!
//! Points are numbered with a's first. Flow runs from an artificial root to a's points, along pairs to b's
//! points, and back to the root. The edges between a point and the root are the *steps* of its staircase, one
//! for each linear piece of its penalty (`staircase.rs`). A pair's *gain* is `f_i + g_j − C_ij`, the negative
//! of its reduced cost.
//!
//! The tree stays *strongly feasible*: some flow can be sent from the root to any point. Together with
//! Cunningham's rule for the leaving edge, that keeps degenerate pivots from cycling. An edge enters only if
//! its gain exceeds the rounding error of its potentials, so tied costs do not cause cycling either.
//!
//! `smooth.rs` extends this to an active-set method for smooth penalties.

mod smooth;
mod tree;

use std::collections::VecDeque;

use self::tree::{NONE, Tree, TreeEdge};
use super::candidates::{Candidates, Pair};
use super::curve::MarginalCurve;
use super::staircase::Staircases;

/// The number of pivots between two checks for an interrupt.
const PIVOTS_PER_CHECK: usize = 1 << 8;

/// The size of the candidate list in partial pricing: this many points with an improving edge are collected
/// before the best of them pivot. That needs about half as many pivots as taking each point in turn.
const COMPARED_POINTS: usize = 32;
/// In the simplex's partial pricing, the number of points that pivot out of each [`COMPARED_POINTS`]
/// collected: those whose edges have the most negative reduced costs.
const PIVOTED_POINTS: usize = 8;
/// The limit on simplex pivots per point, in one call to `optimise`, under a smooth penalty. Exceeding it is
/// taken to mean that the pivots are cycling.
const MAX_SMOOTH_PIVOTS: usize = 50;
/// In the network simplex, a point with more candidate partners than this is a hub. Its improving pairs are
/// queued at their other ends, to avoid rescanning its long list for each pivot.
const MAX_SCANNED_PARTNERS: usize = 64;

/// The reason why [`Simplex::optimise`] stopped pivoting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PivotsEnd {
    Optimal,
    /// The objective has no lower bound: flow round some cycle lowers it without limit.
    Unbounded,
    Interrupted,
    /// Rounding error stopped the simplex: the active-set method for smooth penalties cycled until its pivot
    /// limit. The caller also uses this in place of `Unbounded` when no cost is negative.
    Exhausted,
}

/// An edge at a given point that would lower the objective by entering the basis.
#[derive(Clone, Copy)]
enum EnteringEdge {
    Pair {
        partner: u32,
        cost: f64,
    },
    /// The linear piece of the point's penalty that begins at its current marginal. Bringing it into the
    /// simplex's basis increases the marginal.
    Raise,
    /// The linear piece of the point's penalty that ends at its current marginal. Bringing it into the
    /// simplex's basis decreases the marginal.
    Lower,
}

/// The state of the sparse network simplex: the basis tree, each point's position on its staircase (its
/// penalty), and the queue of points to price.
pub(super) struct Simplex {
    len_a: u32,
    tree: Tree,
    stairs: Staircases,
    /// For each point, the index in `stairs` of its current step (linear piece of its penalty). For a child
    /// of the basis tree's root, it is the step that forms its basis edge. For any other point, it is the
    /// step that begins at its marginal.
    steps: Vec<u32>,
    /// For each point, the potential along the current linear piece of its penalty, which `steps` indexes.
    /// Below that potential, increasing the point's marginal lowers the objective.
    floors: Vec<f64>,
    /// The points to price, because one of their edges may have a negative reduced cost.
    queue: VecDeque<u32>,
    is_queued: Vec<bool>,
    /// For each point with a smooth penalty, its optimal marginal as a function of its potential. Empty until
    /// [`follow`](Self::follow) starts the active-set method.
    curves: Vec<Option<MarginalCurve>>,
}

impl Simplex {
    /// Creates a simplex with no flow on any pair. Call `set_staircases` before optimising.
    pub fn new([len_a, len_b]: [usize; 2]) -> Self {
        let len = len_a + len_b;
        Self {
            len_a: len_a as u32,
            tree: Tree::new(len),
            stairs: Staircases::default(),
            steps: vec![0; len],
            floors: vec![0.0; len],
            queue: VecDeque::with_capacity(len),
            is_queued: vec![false; len],
            curves: Vec::new(),
        }
    }

    pub fn potentials(&self) -> &[f64] {
        &self.tree.potentials
    }

    /// Returns a bound on the absolute rounding error of a point's potential.
    pub fn error(&self, point: usize) -> f64 {
        self.tree.nodes[point].error
    }

    /// Returns the pairs that carry mass, as `(node of a, node of b, cost, mass)`.
    pub fn flows(&self) -> impl Iterator<Item = (u32, u32, f64, f64)> + Clone {
        let pairs = (0u32..).zip(&self.tree.nodes).filter(|(_, node)| node.parent != NONE);
        pairs
            .map(|(point, node)| {
                (point.min(node.parent), point.max(node.parent), node.edge.cost, node.edge.flow())
            })
            .filter(|flow| flow.3 > 0.0)
    }

    /// Returns whether a point's potential equals, up to rounding, that of the current linear piece (step) of
    /// its penalty, along which its marginal can vary freely.
    pub fn is_on_step(&self, point: usize) -> bool {
        self.tree.potentials[point] - self.floors[point] <= 4.0 * self.error(point)
    }

    pub fn marginals(&self) -> Vec<f64> {
        let mut marginals = vec![0.0; self.steps.len()];
        for (i, j, _, mass) in self.flows() {
            marginals[i as usize] += mass;
            marginals[j as usize] += mass;
        }
        marginals
    }

    /// Replaces the staircases, the piecewise linear models of the penalties, and keeps the current flows.
    /// Each new staircase must have a breakpoint at its point's current marginal.
    pub fn set_staircases(&mut self, stairs: Staircases) {
        self.stairs = stairs;
        for point in 0..self.steps.len() as u32 {
            let corner = self.stairs.start(point);
            if self.tree.nodes[point as usize].parent != NONE {
                self.set_step(point, corner);
                continue;
            }
            if self.curve(point).is_some() {
                self.set_step(point, corner);
                self.tree.nodes[point as usize].edge =
                    TreeEdge::floating(self.tree.potentials[point as usize]);
                continue;
            }
            // For strong feasibility, attach the point by the step that has spare capacity away from the
            // root. A point of a at its maximum marginal has none, so its last step is given a tiny capacity.
            let is_top = self.stairs.potential(corner) == f64::NEG_INFINITY;
            let (step, edge) = match point < self.len_a {
                true if is_top => {
                    let TreeEdge { cost, capacity_up, .. } = self.step_edge(corner - 1).reversed();
                    (corner - 1, TreeEdge { cost, capacity_down: f64::MIN_POSITIVE, capacity_up })
                }
                true => (corner, self.step_edge(corner)),
                false => (corner - 1, self.step_edge(corner - 1)),
            };
            self.set_step(point, step);
            self.tree.nodes[point as usize].edge = edge;
            self.tree.update_from(point, |_, _, _| {});
        }
    }

    /// Returns a step (linear piece of a point's penalty) as a basis edge between the point and the root,
    /// with its whole width in `capacity_down` and none in `capacity_up`. The caller orients it.
    fn step_edge(&self, step: u32) -> TreeEdge {
        let [begin, end] = self.stairs.corners(step);
        TreeEdge { cost: self.stairs.potential(step), capacity_down: end - begin, capacity_up: 0.0 }
    }

    fn set_step(&mut self, point: u32, step: u32) {
        (self.steps[point as usize], self.floors[point as usize]) = (step, self.stairs.potential(step));
    }

    /// Pivots until no candidate pair or change of a marginal improves the objective, and returns why it
    /// stopped.
    pub fn optimise(&mut self, candidates: &Candidates, is_interrupted: impl Fn() -> bool) -> PivotsEnd {
        self.queue.clear();
        self.queue.extend(0..self.steps.len() as u32);
        self.is_queued.fill(true);
        if !self.settle_all(candidates, &is_interrupted) {
            return PivotsEnd::Interrupted;
        }
        let (mut found, mut pivots) = (Vec::with_capacity(COMPARED_POINTS), 0usize);
        while !self.queue.is_empty() {
            while found.len() < COMPARED_POINTS
                && let Some(point) = self.queue.pop_front()
            {
                if candidates.degree(point) > MAX_SCANNED_PARTNERS {
                    self.queue_partners(point, candidates);
                }
                match self.best_edge(point, candidates) {
                    Some((gain, _)) => found.push((gain, point)),
                    None => self.is_queued[point as usize] = false,
                }
            }
            found.sort_unstable_by(|x, y| y.0.total_cmp(&x.0));
            self.queue.extend(found.iter().map(|&(_, point)| point));
            for (_, point) in found.drain(..).take(PIVOTED_POINTS) {
                let Some((_, entering)) = self.best_edge(point, candidates) else { continue };
                if !self.pivot(point, entering) {
                    return PivotsEnd::Unbounded;
                }
                pivots += 1;
                if pivots.is_multiple_of(PIVOTS_PER_CHECK) && is_interrupted() {
                    return PivotsEnd::Interrupted;
                }
            }
            if !self.curves.is_empty() && pivots > MAX_SMOOTH_PIVOTS * self.steps.len() {
                return PivotsEnd::Exhausted;
            }
        }
        if self.has_unbounded_mass() { PivotsEnd::Unbounded } else { PivotsEnd::Optimal }
    }

    /// Queues the partners with which `point` has an improving pair. A point with very many partners then
    /// need not be rescanned for each pivot.
    fn queue_partners(&mut self, point: u32, candidates: &Candidates) {
        for (partner, cost) in candidates.of(point) {
            if self.excess((point, partner, cost)) > 0.0 {
                self.enqueue(partner);
            }
        }
    }

    /// Returns `f_i + g_j − C_ij` minus a bound on its rounding error. If this is positive, the pair
    /// certainly violates dual feasibility.
    #[inline]
    pub fn excess(&self, (i, j, cost): Pair) -> f64 {
        let (i, j) = (i as usize, j as usize);
        self.tree.potentials[i] + self.tree.potentials[j] - cost - 4.0 * (self.error(i) + self.error(j))
    }

    /// Returns the edge at `point` that lowers the objective most per unit of flow, with that rate. Returns
    /// `None` if no edge does so by more than rounding error.
    #[inline]
    fn best_edge(&self, point: u32, candidates: &Candidates) -> Option<(f64, EnteringEdge)> {
        let (nodes, potentials) = (&self.tree.nodes, &self.tree.potentials);
        let (node, potential) = (&nodes[point as usize], potentials[point as usize]);
        let (mut gain, mut best) = (2.0 * node.error, None);
        if node.parent != NONE {
            let ceiling = self.stairs.potential(self.steps[point as usize] - 1);
            if potential - ceiling > gain {
                (gain, best) = (potential - ceiling, Some(EnteringEdge::Lower));
            } else if self.floors[point as usize] - potential > gain {
                (gain, best) = (self.floors[point as usize] - potential, Some(EnteringEdge::Raise));
            }
        }
        for (partner, cost) in candidates.of(point) {
            let excess = potential + potentials[partner as usize] - cost;
            if excess > gain && excess > 2.0 * (node.error + nodes[partner as usize].error) {
                (gain, best) = (excess, Some(EnteringEdge::Pair { partner, cost }));
            }
        }
        best.map(|entering| (gain, entering))
    }

    /// Sends flow round the cycle that `entering` closes, and swaps that edge into the basis for the one that
    /// saturates. Returns `false` if no edge saturates, which means that the problem is unbounded.
    fn pivot(&mut self, point: u32, entering: EnteringEdge) -> bool {
        // The flow goes down the tree to `tail`, along the new edge to `head`, and back up. `NONE` is the
        // root.
        let (step, is_a) = (self.steps[point as usize], point < self.len_a);
        let (tail, head, mut edge) = match entering {
            EnteringEdge::Pair { partner, cost } => (
                point.min(partner),
                point.max(partner),
                TreeEdge { cost, capacity_down: f64::INFINITY, capacity_up: 0.0 },
            ),
            EnteringEdge::Raise if is_a => (NONE, point, self.step_edge(step)),
            EnteringEdge::Raise => (point, NONE, self.step_edge(step)),
            EnteringEdge::Lower if is_a => (point, NONE, self.step_edge(step - 1)),
            EnteringEdge::Lower => (NONE, point, self.step_edge(step - 1)),
        };
        let Cycle { apex, down, up } = self.cycle(tail, head);
        let flow = down.0.min(up.0).min(edge.capacity_down);
        if flow == f64::INFINITY {
            return false;
        }
        if flow > 0.0 {
            self.send_down(tail, apex, flow);
            self.send_down(head, apex, -flow);
        }
        // Cunningham's rule: of the edges that saturate, the first along the cycle from the apex leaves.
        let is_lower = matches!(entering, EnteringEdge::Lower);
        if down.0 > flow && edge.capacity_down == flow {
            self.set_step(point, if is_lower { step - 1 } else { step + 1 });
            return true;
        }
        edge.send_down(flow);
        let leaves_down = down.0 == flow;
        let (cut, top, parent, edge) =
            if leaves_down { (down.1, tail, head, edge.reversed()) } else { (up.1, head, tail, edge) };
        if self.tree.nodes[cut as usize].parent == NONE
            && leaves_down == (cut < self.len_a)
            && self.curve(cut).is_none()
        {
            self.set_step(cut, self.steps[cut as usize] + 1);
        }
        if is_lower {
            self.set_step(point, step - 1);
        }
        self.tree.rehang(cut, top, parent, edge);
        self.update_from(top);
        self.enqueue(cut);
        if !self.curves.is_empty() {
            self.settle(self.tree.top_of(top), || false);
        }
        true
    }

    /// Recomputes the potentials in the subtree of `top`, and queues the points at which an edge may have
    /// become improving.
    fn update_from(&mut self, top: u32) {
        let (queue, is_queued, floors) = (&mut self.queue, &mut self.is_queued, &self.floors);
        self.tree.update_from(top, |point, old, new| {
            if !is_queued[point as usize] && (new > old || new < floors[point as usize]) {
                is_queued[point as usize] = true;
                queue.push_back(point);
            }
        });
    }

    fn enqueue(&mut self, point: u32) {
        if !std::mem::replace(&mut self.is_queued[point as usize], true) {
            self.queue.push_back(point);
        }
    }

    /// Finds the cycle closed by an entering edge from `tail` to `head`, by walking up the tree from both
    /// ends until the paths meet.
    fn cycle(&self, mut tail: u32, mut head: u32) -> Cycle {
        let nodes = &self.tree.nodes;
        let height = |point: u32| nodes.get(point as usize).map_or(0, |node| node.depth + 1);
        let (mut down, mut up) = ((f64::INFINITY, NONE), (f64::INFINITY, NONE));
        let (mut tail_height, mut head_height) = (height(tail), height(head));
        while tail != head {
            if tail_height >= head_height {
                let node = &nodes[tail as usize];
                if node.edge.capacity_down <= down.0 {
                    down = (node.edge.capacity_down, tail);
                }
                (tail, tail_height) = (node.parent, tail_height - 1);
            } else {
                let node = &nodes[head as usize];
                if node.edge.capacity_up < up.0 {
                    up = (node.edge.capacity_up, head);
                }
                (head, head_height) = (node.parent, head_height - 1);
            }
        }
        Cycle { apex: tail, down, up }
    }

    /// Sends `flow` down the tree path from `apex` to its descendant `point`. A negative flow goes up.
    fn send_down(&mut self, mut point: u32, apex: u32, flow: f64) {
        while point != apex {
            let node = &mut self.tree.nodes[point as usize];
            node.edge.send_down(flow);
            point = node.parent;
        }
    }
}

/// The cycle that an entering edge closes in the basis tree, with its bottlenecks.
struct Cycle {
    /// The lowest common ancestor of the entering edge's two ends. `NONE` is the root.
    apex: u32,
    /// The bottleneck on the path from the apex down to the entering edge: the least spare capacity, and the
    /// child end of the first edge that has it.
    down: (f64, u32),
    /// The bottleneck on the path from the entering edge up to the apex: the least spare capacity, and the
    /// child end of the first edge that has it.
    up: (f64, u32),
}
