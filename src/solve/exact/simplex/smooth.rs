//! Smooth penalties, by an active-set method on the simplex's forest.
//!
//! A tree fixes its potentials up to a translation. Unless one of its points is on a step, it *floats*: the translation
//! is the one at which its two sides ask for the same mass. The marginals that they then ask for fix the tree's flows. To
//! *settle* a tree, its flows move towards those in a straight line, which lowers the objective. If one reaches 0 first,
//! its edge is cut and both parts settle in turn. Each pivot is followed by that, so the forest never comes back.

use super::Simplex;
use super::tree::{NONE, TreeEdge};
use crate::solve::exact::candidates::Candidates;
use crate::solve::exact::curve::{Curve, LEAST_MASS};

/// A mass is rounded about this many times on its way into a flow.
const MASS_ROUNDINGS: f64 = 8.0;
/// No more than this share of a mass is put down to rounding. A potential that is less certain than that comes through a
/// huge cost, whose edge must still be cut.
const MAX_NOISE_SHARE: f64 = 1e-4;
/// A floating tree's top takes whatever mass its flows leave, so the rounding of its own does no harm. It is the point whose
/// mass is least certain, to within this factor: a heavy one, or one whose curve is nearly vertical.
const MIN_TOP_SHARE: f64 = 1e-2;
/// A translation of this many times the potentials that it leads to has lost their digits, and is found again.
const MAX_CANCELLATION: f64 = 16.0;
/// Each step of a tree that settles cuts an edge, changes its top, or is its last.
const MAX_STEPS_PER_POINT: usize = 8;
/// Enough to grow a bracket over f64's range, and then to halve it over its digits.
const MAX_TRANSLATION_STEPS: usize = 500;
const BRACKET_GROWTH: f64 = 8.0;
/// The log of a ratio of two masses is under this. A longer step comes of a slope that `Curve` has cut off.
const MAX_NEWTON_STRIDES: f64 = 2e3;

/// A point of the tree that is settling.
#[derive(Clone, Copy)]
struct TreePoint {
    point: u32,
    /// Its parent's place in the list.
    parent: u32,
    /// The marginal that it asks for, and then the flow on the edge to its parent.
    mass: f64,
    /// How fast that marginal falls with its potential.
    slope: f64,
    /// A bound on the rounding of the flow.
    noise: f64,
    /// The smooth point in its subtree whose mass is least certain, with that uncertainty.
    noisiest: (f64, u32),
}

/// What stops a tree's flows on their way.
enum BlockingConstraint {
    /// The edge over this member empties.
    Edge(usize),
    /// The top's marginal reaches the corner that begins this step.
    Corner(u32),
}

impl Simplex {
    /// From now on these points follow their curves. Their staircases must be set again, to have no step.
    pub fn follow(&mut self, curves: Vec<Option<Curve>>) {
        self.curves = curves;
    }

    #[inline]
    pub fn curve(&self, point: u32) -> Option<&Curve> {
        self.curves.get(point as usize)?.as_ref()
    }

    /// Whether a settled point's potential is so low that its penalty would make mass without limit.
    pub(super) fn has_left_its_domain(&self) -> bool {
        let mut points = self.curves.iter().zip(&self.tree.potentials);
        points.any(|(curve, &potential)| curve.is_some_and(|curve| curve.is_unbounded_at(potential)))
    }

    /// False after an interrupt.
    pub(super) fn settle_all(&mut self, candidates: &Candidates, is_interrupted: &impl Fn() -> bool) -> bool {
        // A point alone would ask for an infinite potential, so it joins its best partner.
        for point in 0..self.curves.len() as u32 {
            let slack = |&(partner, cost): &(u32, f64)| cost - self.tree.potentials[partner as usize];
            if self.curve(point).is_some()
                && self.tree.is_alone(point)
                && let Some((partner, cost)) =
                    candidates.of(point).min_by(|x, y| slack(x).total_cmp(&slack(y)))
            {
                self.tree.rehang(point, point, partner, self.pair_edge(point, cost, 0.0));
                self.update_from(point);
            }
        }
        let tops: Vec<u32> = (0..self.curves.len() as u32)
            .filter(|&point| self.tree.nodes[point as usize].parent == NONE)
            .collect();
        tops.into_iter().all(|top| self.settle(top, is_interrupted))
    }

    /// The edge from a point to a parent that is its partner.
    fn pair_edge(&self, point: u32, cost: f64, flow: f64) -> TreeEdge {
        let towards_b = TreeEdge { cost, room_down: f64::INFINITY, room_up: flow };
        if point < self.len_a { towards_b.reversed() } else { towards_b }
    }

    /// False after an interrupt.
    pub(super) fn settle(&mut self, top: u32, is_interrupted: impl Fn() -> bool) -> bool {
        let mut tops = vec![top];
        // Only rounding could make more steps than this, and the bounds would then show it.
        for _ in 0..MAX_STEPS_PER_POINT * self.steps.len() {
            let Some(top) = tops.pop() else { break };
            if is_interrupted() {
                return false;
            }
            if !self.tree.is_alone(top) {
                self.step_towards_curves(top, &mut tops);
            }
        }
        true
    }

    /// Moves a tree's flows as far as they go, and adds to `unsettled` what is left to do.
    fn step_towards_curves(&mut self, top: u32, unsettled: &mut Vec<u32>) {
        let member = |(point, parent): (u32, u32)| {
            let mass = self.stairs.corners(self.steps[point as usize])[0].max(0.0);
            TreePoint { point, parent, mass, slope: 0.0, noise: 0.0, noisiest: (0.0, NONE) }
        };
        let mut members: Vec<TreePoint> = self.tree.list(top).into_iter().map(member).collect();
        let is_floating = self.curve(top).is_some();
        let mut translation = 0.0;
        if !is_floating {
            self.ask(&mut members, 0.0);
        } else if let Some(point) = self.idle_point(&members) {
            let edge = self.step_edge(self.steps[point as usize]);
            self.tree.rehang(top, point, NONE, if point < self.len_a { edge } else { edge.reversed() });
            self.update_from(point);
            return unsettled.push(point);
        } else {
            translation = self.balance(&mut members);
            self.tree.nodes[top as usize].edge.cost +=
                if top < self.len_a { translation } else { -translation };
            self.update_from(top);
            let size = self.tree.potentials[top as usize].abs() + self.curve(top).map_or(0.0, Curve::scale);
            if translation.abs() > MAX_CANCELLATION * size {
                return unsettled.push(top);
            }
        }

        let top_mass = members[0].mass;
        let top_noise = self.uncertainty(&members[0]);
        self.sum_flows(&mut members, translation);
        let (most_noise, noisiest) = members[0].noisiest;
        if is_floating && top_noise < MIN_TOP_SHARE * most_noise {
            return unsettled.push(self.float(top, noisiest));
        }
        // On a step, the top takes whatever its partners bring.
        let top_marginal = top_mass - members[0].mass;
        let (share, block) = self.longest_step(&members, (!is_floating).then_some(top_marginal));
        let mut marginal = 0.0;
        for member in &members[1..] {
            let edge = self.tree.nodes[member.point as usize].edge;
            let flow =
                if share == 1.0 { member.mass } else { edge.flow() + share * (member.mass - edge.flow()) }
                    .max(0.0);
            self.tree.nodes[member.point as usize].edge = self.pair_edge(member.point, edge.cost, flow);
            marginal += if member.parent == 0 { flow } else { 0.0 };
        }
        if !is_floating {
            let ([begin, end], cost) =
                (self.stairs.corners(self.steps[top as usize]), self.tree.potentials[top as usize]);
            let edge =
                TreeEdge { cost, room_down: (end - marginal).max(0.0), room_up: (marginal - begin).max(0.0) };
            self.tree.nodes[top as usize].edge = if top < self.len_a { edge } else { edge.reversed() };
        }
        match block {
            Some(BlockingConstraint::Edge(at)) => {
                unsettled.extend([top, self.float(members[at].point, members[at].noisiest.1)])
            }
            Some(BlockingConstraint::Corner(step)) => {
                self.set_step(top, step);
                self.enqueue(top);
                unsettled.push(self.float(top, noisiest));
            }
            None => {}
        }
    }

    /// Cuts the edge over `cut`, and lets that subtree float by its smooth point `top`.
    fn float(&mut self, cut: u32, top: u32) -> u32 {
        self.tree.rehang(cut, top, NONE, TreeEdge::floating(self.tree.potentials[top as usize]));
        self.update_from(top);
        top
    }

    /// If the points under a linear penalty have no mass to give, no translation balances the tree. It then goes as far
    /// as the first of them that would take some.
    fn idle_point(&self, members: &[TreePoint]) -> Option<u32> {
        let linear = || members.iter().filter(|member| self.curve(member.point).is_none());
        let slack = |point: &u32| self.tree.potentials[*point as usize] - self.floors[*point as usize];
        if linear().any(|member| member.mass > 4.0 * LEAST_MASS * members.len() as f64) {
            return None;
        }
        linear()
            .map(|member| member.point)
            .filter(|point| slack(point).is_finite())
            .min_by(|x, y| slack(x).total_cmp(&slack(y)))
    }

    /// Sets the masses that the smooth points ask for once a's potentials rise and b's fall by `translation`. It gives each
    /// side's total, with how fast that falls as its potentials rise.
    fn ask(&self, members: &mut [TreePoint], translation: f64) -> [(f64, f64); 2] {
        let mut totals = [(0.0, 0.0); 2];
        for member in members {
            let is_b = member.point >= self.len_a;
            if let Some(curve) = self.curve(member.point) {
                let potential = self.tree.potentials[member.point as usize];
                (member.mass, member.slope) =
                    curve.at(potential + if is_b { -translation } else { translation });
            }
            let (mass, slope) = &mut totals[usize::from(is_b)];
            (*mass, *slope) = (*mass + member.mass, *slope + member.slope);
        }
        totals
    }

    /// The translation at which both sides ask for the same mass, by Newton's method on the log of their ratio. Under KL
    /// that is affine, so one step does it.
    fn balance(&self, members: &mut [TreePoint]) -> f64 {
        let rounding = MASS_ROUNDINGS * f64::EPSILON * (members.len() as f64).sqrt();
        let size = self.tree.potentials[members[0].point as usize].abs();
        let mut stride = self.curve(members[0].point).map_or(1.0, Curve::scale);
        let (mut translation, mut low, mut high, mut last_excess) =
            (0.0, f64::NEG_INFINITY, f64::INFINITY, f64::INFINITY);
        for _ in 0..MAX_TRANSLATION_STEPS {
            let [(mass_a, slope_a), (mass_b, slope_b)] = self.ask(members, translation);
            let excess = if (0.5..2.0).contains(&(mass_a / mass_b)) {
                (mass_a / mass_b).ln()
            } else {
                mass_a.ln() - mass_b.ln()
            };
            let (newton, resolution) =
                (excess / (slope_a / mass_a + slope_b / mass_b), f64::EPSILON * (size + translation.abs()));
            *(if excess > 0.0 { &mut low } else { &mut high }) = translation;
            if excess.abs() <= rounding || high - low <= 2.0 * resolution {
                break;
            }
            // Where a curve is infinitely steep, Newton's step would not move the potential.
            let next =
                translation + newton.abs().min(MAX_NEWTON_STRIDES * stride).max(resolution).copysign(excess);
            translation = if low < next && next < high && excess.abs() < last_excess / 2.0 {
                next
            } else if (high - low).is_finite() {
                low.midpoint(high)
            } else {
                stride *= BRACKET_GROWTH;
                translation + stride.copysign(excess)
            };
            last_excess = excess.abs();
        }
        translation
    }

    /// That of a smooth point's mass, in roundings, if its potential were rounded only once.
    fn uncertainty(&self, member: &TreePoint) -> f64 {
        let (potential, error) =
            (self.tree.potentials[member.point as usize], self.error(member.point as usize));
        self.curve(member.point).map_or(0.0, |curve| {
            let slope = if curve.is_steep_at(potential - MASS_ROUNDINGS * error) {
                curve.steep_slope()
            } else {
                member.slope
            };
            member.mass + slope * potential.abs().min(curve.scale())
        })
    }

    /// From the leaves up, a point's flow to its parent is its marginal less those of its children.
    fn sum_flows(&self, members: &mut [TreePoint], translation: f64) {
        for member in members.iter_mut() {
            let potential_error = self.error(member.point as usize) + f64::EPSILON * translation.abs();
            let noise = MASS_ROUNDINGS * (f64::EPSILON * member.mass + member.slope * potential_error);
            member.noise = noise.min(MAX_NOISE_SHARE * member.mass);
            if self.curve(member.point).is_some() {
                member.noisiest = (self.uncertainty(member), member.point);
            }
        }
        for at in (1..members.len()).rev() {
            let TreePoint { parent, mass, noise, noisiest, .. } = members[at];
            let parent = &mut members[parent as usize];
            (parent.mass, parent.noise) = (parent.mass - mass, parent.noise + noise);
            if noisiest.0 > parent.noisiest.0 {
                parent.noisiest = noisiest;
            }
        }
    }

    /// The share of the way that the flows can go. A bound that is missed only by rounding does not stop them, or its edge
    /// could leave and enter for ever.
    fn longest_step(
        &self,
        members: &[TreePoint],
        top_marginal: Option<f64>,
    ) -> (f64, Option<BlockingConstraint>) {
        let (mut share, mut block) = (1.0, None);
        for (at, member) in
            members.iter().enumerate().skip(1).filter(|(_, member)| member.mass < -member.noise)
        {
            let flow = self.tree.nodes[member.point as usize].edge.flow();
            if flow / (flow - member.mass) <= share {
                (share, block) = (flow / (flow - member.mass), Some(BlockingConstraint::Edge(at)));
            }
        }
        if let Some(wanted) = top_marginal {
            let (top, noise) = (members[0].point, members[0].noise);
            let (step, edge) = (self.steps[top as usize], self.tree.nodes[top as usize].edge);
            let ([begin, end], edge) =
                (self.stairs.corners(step), if top < self.len_a { edge } else { edge.reversed() });
            for (room, overshoot, corner) in
                [(edge.room_down, wanted - end, step + 1), (edge.room_up, begin - wanted, step)]
            {
                if overshoot > noise && room / (room + overshoot) <= share {
                    (share, block) = (room / (room + overshoot), Some(BlockingConstraint::Corner(corner)));
                }
            }
        }
        (share, block)
    }
}
