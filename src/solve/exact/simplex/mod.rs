//! The primal network simplex for transport on a list of pairs, where each marginal has a piecewise linear price.
//!
//! Points are numbered with a's first. Flow runs from a root to a's points, along pairs to b's, and back to the root.
//! The tree stays *strongly feasible*: some flow can go from the root to any point. With Cunningham's choice of the
//! leaving edge, that keeps degenerate pivots from cycling. An edge enters only if its gain exceeds the rounding of its
//! potentials, so ties do not cycle either.
//!
//! `smooth.rs` extends it to an active-set method for smooth penalties.

mod smooth;
mod tree;

use std::collections::VecDeque;

use self::tree::{NONE, Tree, TreeEdge};
use super::candidates::{Candidates, Pair};
use super::curve::Curve;
use super::staircase::Staircases;

/// Pivots between two looks at the interrupt.
const PIVOTS_PER_CHECK: usize = 1 << 8;

/// This many points that have a gaining edge are collected, and the best few of those pivot. That takes about half the
/// pivots of taking each in turn.
const COMPARED_POINTS: usize = 32;
const PIVOTED_POINTS: usize = 8;
/// Under a smooth penalty, more pivots than this many a point mean that they cycle.
const MAX_SMOOTH_PIVOTS: usize = 50;
/// A point with more partners than this is a hub.
const MAX_SCANNED_PARTNERS: usize = 64;

/// Why the pivots ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PivotsEnd {
    Optimal,
    /// A cycle gains without limit.
    Unbounded,
    Interrupted,
    /// Rounding has made the active-set method cycle.
    Exhausted,
}

/// An edge that would lower the objective.
#[derive(Clone, Copy)]
enum Entering {
    Pair {
        partner: u32,
        cost: f64,
    },
    /// The step after the point's corner, which adds to its marginal.
    Raise,
    /// The step before it.
    Lower,
}

pub(super) struct Simplex {
    len_a: u32,
    tree: Tree,
    stairs: Staircases,
    /// For a point that hangs from the root, its step. For any other, the step that begins at its marginal.
    steps: Vec<u32>,
    /// The potential of that step: under it, the point would take more mass.
    floors: Vec<f64>,
    /// The points at which an edge may have become worth entering.
    queue: VecDeque<u32>,
    is_queued: Vec<bool>,
    /// Those of the points under a smooth penalty, once they follow them. Until then it is empty.
    curves: Vec<Option<Curve>>,
}

impl Simplex {
    /// With no mass on any pair.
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

    /// A bound on the rounding of a point's potential.
    pub fn error(&self, point: usize) -> f64 {
        self.tree.nodes[point].error
    }

    /// The pairs that carry mass: a point of a, a point of b, the cost and the mass.
    pub fn flows(&self) -> impl Iterator<Item = (u32, u32, f64, f64)> + Clone {
        let pairs = (0u32..).zip(&self.tree.nodes).filter(|(_, node)| node.parent != NONE);
        pairs
            .map(|(point, node)| {
                (point.min(node.parent), point.max(node.parent), node.edge.cost, node.edge.flow())
            })
            .filter(|flow| flow.3 > 0.0)
    }

    /// Whether a point's potential is that of a step, along which its marginal is free.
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

    /// Keeps the plan, and prices its marginals anew. Each staircase must have a corner at its point's marginal.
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
            // It hangs by the step that has room away from the root. At the top of its stairs a sliver stands for that.
            let is_top = self.stairs.potential(corner) == f64::NEG_INFINITY;
            let (step, edge) = match point < self.len_a {
                true if is_top => {
                    let TreeEdge { cost, room_up, .. } = self.step_edge(corner - 1).reversed();
                    (corner - 1, TreeEdge { cost, room_down: f64::MIN_POSITIVE, room_up })
                }
                true => (corner, self.step_edge(corner)),
                false => (corner - 1, self.step_edge(corner - 1)),
            };
            self.set_step(point, step);
            self.tree.nodes[point as usize].edge = edge;
            self.tree.update_from(point, |_, _, _| {});
        }
    }

    /// A step as an edge with all its room away from the root.
    fn step_edge(&self, step: u32) -> TreeEdge {
        let [begin, end] = self.stairs.corners(step);
        TreeEdge { cost: self.stairs.potential(step), room_down: end - begin, room_up: 0.0 }
    }

    fn set_step(&mut self, point: u32, step: u32) {
        (self.steps[point as usize], self.floors[point as usize]) = (step, self.stairs.potential(step));
    }

    /// Pivots until no edge gains.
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
        if self.has_left_its_domain() { PivotsEnd::Unbounded } else { PivotsEnd::Optimal }
    }

    /// Leaves the edges of a point that has very many to their other ends, so that it is not scanned for each pivot.
    fn queue_partners(&mut self, point: u32, candidates: &Candidates) {
        for (partner, cost) in candidates.of(point) {
            if self.excess((point, partner, cost)) > 0.0 {
                self.enqueue(partner);
            }
        }
    }

    /// By how much a pair's potentials exceed its cost, beyond their rounding.
    #[inline]
    pub fn excess(&self, (i, j, cost): Pair) -> f64 {
        let (i, j) = (i as usize, j as usize);
        self.tree.potentials[i] + self.tree.potentials[j] - cost - 4.0 * (self.error(i) + self.error(j))
    }

    /// The edge at a point that gains most per unit of flow, and that gain.
    #[inline]
    fn best_edge(&self, point: u32, candidates: &Candidates) -> Option<(f64, Entering)> {
        let (nodes, potentials) = (&self.tree.nodes, &self.tree.potentials);
        let (node, potential) = (&nodes[point as usize], potentials[point as usize]);
        let (mut gain, mut best) = (2.0 * node.error, None);
        if node.parent != NONE {
            let ceiling = self.stairs.potential(self.steps[point as usize] - 1);
            if potential - ceiling > gain {
                (gain, best) = (potential - ceiling, Some(Entering::Lower));
            } else if self.floors[point as usize] - potential > gain {
                (gain, best) = (self.floors[point as usize] - potential, Some(Entering::Raise));
            }
        }
        for (partner, cost) in candidates.of(point) {
            let excess = potential + potentials[partner as usize] - cost;
            if excess > gain && excess > 2.0 * (node.error + nodes[partner as usize].error) {
                (gain, best) = (excess, Some(Entering::Pair { partner, cost }));
            }
        }
        best.map(|entering| (gain, entering))
    }

    /// Sends flow round the cycle that an edge closes, and swaps it for the edge that fills. False if none does.
    fn pivot(&mut self, point: u32, entering: Entering) -> bool {
        // The flow goes down the tree to `tail`, along the new edge to `head`, and up the tree.
        let (step, is_a) = (self.steps[point as usize], point < self.len_a);
        let (tail, head, mut edge) = match entering {
            Entering::Pair { partner, cost } => (
                point.min(partner),
                point.max(partner),
                TreeEdge { cost, room_down: f64::INFINITY, room_up: 0.0 },
            ),
            Entering::Raise if is_a => (NONE, point, self.step_edge(step)),
            Entering::Raise => (point, NONE, self.step_edge(step)),
            Entering::Lower if is_a => (point, NONE, self.step_edge(step - 1)),
            Entering::Lower => (NONE, point, self.step_edge(step - 1)),
        };
        let Cycle { apex, down, up } = self.cycle(tail, head);
        let flow = down.0.min(up.0).min(edge.room_down);
        if flow == f64::INFINITY {
            return false;
        }
        if flow > 0.0 {
            self.send_down(tail, apex, flow);
            self.send_down(head, apex, -flow);
        }
        // Of the edges that fill, the first from the apex on leaves.
        let is_lower = matches!(entering, Entering::Lower);
        if down.0 > flow && edge.room_down == flow {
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

    /// Computes a subtree's potentials, and queues its points at which an edge may now gain.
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

    /// Walks up from both ends of an entering edge until the two paths meet.
    fn cycle(&self, mut tail: u32, mut head: u32) -> Cycle {
        let nodes = &self.tree.nodes;
        let height = |point: u32| nodes.get(point as usize).map_or(0, |node| node.depth + 1);
        let (mut down, mut up) = ((f64::INFINITY, NONE), (f64::INFINITY, NONE));
        let (mut tail_height, mut head_height) = (height(tail), height(head));
        while tail != head {
            if tail_height >= head_height {
                let node = &nodes[tail as usize];
                if node.edge.room_down <= down.0 {
                    down = (node.edge.room_down, tail);
                }
                (tail, tail_height) = (node.parent, tail_height - 1);
            } else {
                let node = &nodes[head as usize];
                if node.edge.room_up < up.0 {
                    up = (node.edge.room_up, head);
                }
                (head, head_height) = (node.parent, head_height - 1);
            }
        }
        Cycle { apex: tail, down, up }
    }

    fn send_down(&mut self, mut point: u32, apex: u32, flow: f64) {
        while point != apex {
            let node = &mut self.tree.nodes[point as usize];
            node.edge.send_down(flow);
            point = node.parent;
        }
    }
}

/// The cycle that an entering edge closes.
struct Cycle {
    apex: u32,
    /// On the way down from the apex, and on the way back up: the least room, and the point under the first edge that
    /// has so little.
    down: (f64, u32),
    up: (f64, u32),
}
