//! An active-set method for smooth penalties, on the forest of the network simplex.
//!
//! Each tree of the forest determines its potentials up to a translation `(f + t, g − t)`. If the tree's
//! *top* (its child of the root) is on a staircase step, that step fixes `t`. Otherwise the tree *floats*,
//! and `t` balances the marginals that are optimal for the potentials (`curve.rs`):
//!
//! ```text
//! Σ_{i in a} mass_i(f_i + t) = Σ_{j in b} mass_j(g_j − t)
//! ```
//!
//! Those marginals determine the tree's target flows. To *settle* a tree is to move its flows towards the
//! targets in a straight line, which lowers the objective. If a flow reaches 0 first, its edge is cut and
//! both parts are settled in turn. Every pivot is followed by settling, so no forest is visited twice.

use super::Simplex;
use super::tree::{NONE, TreeEdge};
use crate::solve::exact::candidates::Candidates;
use crate::solve::exact::curve::{MASS_FLOOR, MarginalCurve};

/// The approximate number of f64 roundings between evaluating a point's marginal and summing it into a flow.
const MASS_ROUNDINGS: f64 = 8.0;
/// The largest fraction of a marginal that the active-set method's ratio test attributes to rounding error. A
/// potential that is less accurate than that was computed through a huge cost, whose edge must still be cut.
const MAX_NOISE_FRACTION: f64 = 1e-4;
/// A basis tree whose potentials are free to translate is re-rooted if the rounding error of the marginal at
/// its top (its own root) is below this fraction of the largest in the tree. The top absorbs whatever mass
/// the flows leave, so its own rounding error is harmless. It should therefore be the least certain point: a
/// heavy one, or one whose curve is nearly vertical.
const MIN_TOP_UNCERTAINTY: f64 = 1e-2;
/// If the translation `(f + t, g − t)` that balances a basis tree's masses exceeds this many times the size
/// of the resulting potentials, cancellation has cost them precision, and the translation is computed again.
const MAX_CANCELLATION: f64 = 16.0;
/// The limit on active-set steps, per point, in one call to [`Simplex::settle`], which optimises a basis
/// tree's flows under smooth penalties. Each step cuts an edge, re-roots a tree or finishes one.
const MAX_STEPS_PER_POINT: usize = 8;
/// The limit on root-finding steps for the translation `(f + t, g − t)` that balances a basis tree's masses.
/// It is enough to grow a bracket across the range of f64, and then to bisect it to full precision.
const MAX_TRANSLATION_STEPS: usize = 500;
/// In the search for the translation `(f + t, g − t)` that balances a basis tree's masses, the factor by
/// which the step grows until `t` is bracketed.
const BRACKET_GROWTH: f64 = 8.0;
/// The cap on a Newton step for the translation `(f + t, g − t)` that balances a basis tree's masses, in
/// multiples of the search stride, which starts at the penalty's stiffness (ρ under KL). The log of a ratio
/// of two f64 masses is smaller than this, so a longer step can only come from a slope that [`MarginalCurve`]
/// has clamped to 0.
const MAX_NEWTON_STRIDES: f64 = 2e3;

/// The working values for one point of a tree of the simplex's basis, during an active-set step on that tree.
#[derive(Clone, Copy)]
struct TreePoint {
    point: u32,
    /// The index of this point's parent in the list of the tree's points.
    parent: u32,
    /// At first, the marginal that is optimal for the point's potential. After `sum_flows`, the flow that
    /// those marginals require on the edge to its parent.
    mass: f64,
    /// `−d marginal / d potential` at this point. It is 0 under a piecewise linear penalty.
    slope: f64,
    /// A bound on the rounding error of the flow that an active-set step aims for on the edge to this point's
    /// parent.
    noise: f64,
    /// The largest rounding error of a marginal among the smooth-penalty points in this subtree, and the
    /// point that has it. The subtree is re-rooted there if it is cut off.
    noisiest: (f64, u32),
}

/// The constraint that stops an active-set step before a basis tree's flows reach their optimum.
enum BlockingConstraint {
    /// The flow reaches 0 on the edge above the point with this index in the list of the tree's points.
    Edge(usize),
    /// The marginal of the tree's top (its own root) reaches a breakpoint of its piecewise linear penalty:
    /// the start of the piece with this index.
    Corner(u32),
}

impl Simplex {
    /// Switches the simplex to the active-set method for smooth penalties, in which `curves` give those
    /// points' marginals from their potentials. `set_staircases` must then be called again, with no finite
    /// step for those points.
    pub fn follow(&mut self, curves: Vec<Option<MarginalCurve>>) {
        self.curves = curves;
    }

    /// Returns the optimal marginal of `point` as a smooth function of its potential, or `None` if the
    /// simplex models its penalty as piecewise linear.
    #[inline]
    pub fn curve(&self, point: u32) -> Option<&MarginalCurve> {
        self.curves.get(point as usize)?.as_ref()
    }

    /// Returns whether some point's potential is so far below its smooth penalty's domain that the penalty
    /// would create unlimited mass.
    pub(super) fn has_unbounded_mass(&self) -> bool {
        let mut points = self.curves.iter().zip(&self.tree.potentials);
        points.any(|(curve, &potential)| curve.is_some_and(|curve| curve.is_unbounded_at(potential)))
    }

    /// If there are smooth penalties, moves the flows of every tree of the basis to their optimum with
    /// [`settle`](Self::settle). Returns `false` if interrupted.
    pub(super) fn settle_all(&mut self, candidates: &Candidates, is_interrupted: &impl Fn() -> bool) -> bool {
        // A point with a smooth penalty and no partner could be balanced only at an infinite potential, so it
        // is first attached to its candidate of least reduced cost.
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

    /// Returns the tree edge from `point` up to a parent on the other side, for a pair with this `cost` and
    /// `flow`.
    fn pair_edge(&self, point: u32, cost: f64, flow: f64) -> TreeEdge {
        let towards_b = TreeEdge { cost, capacity_down: f64::INFINITY, capacity_up: flow };
        if point < self.len_a { towards_b.reversed() } else { towards_b }
    }

    /// Moves the flows of the tree under `top` to their optimum for the smooth penalties, cutting edges whose
    /// flow reaches 0 and repeating on the parts. Returns `false` if interrupted.
    pub(super) fn settle(&mut self, top: u32, is_interrupted: impl Fn() -> bool) -> bool {
        let mut tops = vec![top];
        // Only rounding error could need more steps than this, and the final duality gap would then reveal
        // it.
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

    /// Takes one active-set step on the tree under `top`: moves its flows towards their optimum until a
    /// constraint blocks. Pushes onto `unsettled` the top of each resulting tree that needs another step.
    fn step_towards_curves(&mut self, top: u32, unsettled: &mut Vec<u32>) {
        let member = |(point, parent): (u32, u32)| {
            let mass = self.stairs.corners(self.steps[point as usize])[0].max(0.0);
            TreePoint { point, parent, mass, slope: 0.0, noise: 0.0, noisiest: (0.0, NONE) }
        };
        let mut members: Vec<TreePoint> = self.tree.list(top).into_iter().map(member).collect();
        let is_floating = self.curve(top).is_some();
        let mut translation = 0.0;
        if !is_floating {
            self.evaluate_marginals(&mut members, 0.0);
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
            let size =
                self.tree.potentials[top as usize].abs() + self.curve(top).map_or(0.0, MarginalCurve::scale);
            if translation.abs() > MAX_CANCELLATION * size {
                return unsettled.push(top);
            }
        }

        let top_mass = members[0].mass;
        let top_noise = self.uncertainty(&members[0]);
        self.sum_flows(&mut members, translation);
        let (most_noise, noisiest) = members[0].noisiest;
        if is_floating && top_noise < MIN_TOP_UNCERTAINTY * most_noise {
            return unsettled.push(self.float(top, noisiest));
        }
        // If the tree's top point is on a linear piece of its penalty, its marginal is free, and is the sum
        // of the flows that its children require.
        let top_marginal = top_mass - members[0].mass;
        let (fraction, block) = self.longest_step(&members, (!is_floating).then_some(top_marginal));
        let mut marginal = 0.0;
        for member in &members[1..] {
            let edge = self.tree.nodes[member.point as usize].edge;
            let flow = if fraction == 1.0 {
                member.mass
            } else {
                edge.flow() + fraction * (member.mass - edge.flow())
            }
            .max(0.0);
            self.tree.nodes[member.point as usize].edge = self.pair_edge(member.point, edge.cost, flow);
            marginal += if member.parent == 0 { flow } else { 0.0 };
        }
        if !is_floating {
            let ([begin, end], cost) =
                (self.stairs.corners(self.steps[top as usize]), self.tree.potentials[top as usize]);
            let edge = TreeEdge {
                cost,
                capacity_down: (end - marginal).max(0.0),
                capacity_up: (marginal - begin).max(0.0),
            };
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

    /// Cuts the edge above `cut`, and re-roots that subtree at `top`, a point with a smooth penalty, so that
    /// its potentials are free to translate. Returns `top`.
    fn float(&mut self, cut: u32, top: u32) -> u32 {
        self.tree.rehang(cut, top, NONE, TreeEdge::floating(self.tree.potentials[top as usize]));
        self.update_from(top);
        top
    }

    /// Returns the point at which to re-root a basis tree whose masses no translation `(f + t, g − t)` can
    /// balance, because all its points with piecewise linear penalties have zero marginals. It is the one
    /// whose potential is closest to a step at which it would take mass. Returns `None` if any such point has
    /// mass, or none has such a step.
    fn idle_point(&self, members: &[TreePoint]) -> Option<u32> {
        let linear = || members.iter().filter(|member| self.curve(member.point).is_none());
        let slack = |point: &u32| self.tree.potentials[*point as usize] - self.floors[*point as usize];
        if linear().any(|member| member.mass > 4.0 * MASS_FLOOR * members.len() as f64) {
            return None;
        }
        linear()
            .map(|member| member.point)
            .filter(|point| slack(point).is_finite())
            .min_by(|x, y| slack(x).total_cmp(&slack(y)))
    }

    /// Sets the optimal marginal and its slope at each of a basis tree's `members` that has a smooth penalty,
    /// with a's potentials raised and b's lowered by `translation`. Returns each side's total marginal and
    /// total `−d marginal / d potential`.
    fn evaluate_marginals(&self, members: &mut [TreePoint], translation: f64) -> [(f64, f64); 2] {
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

    /// Returns the translation `t` of a basis tree's potentials, `(f + t, g − t)`, at which its two sides
    /// have equal total marginals. It uses Newton's method on the log of their ratio, safeguarded by
    /// bisection. Under KL that log is affine, so one step is enough.
    fn balance(&self, members: &mut [TreePoint]) -> f64 {
        let rounding = MASS_ROUNDINGS * f64::EPSILON * (members.len() as f64).sqrt();
        let size = self.tree.potentials[members[0].point as usize].abs();
        let mut stride = self.curve(members[0].point).map_or(1.0, MarginalCurve::scale);
        let (mut translation, mut low, mut high, mut last_excess) =
            (0.0, f64::NEG_INFINITY, f64::INFINITY, f64::INFINITY);
        for _ in 0..MAX_TRANSLATION_STEPS {
            let [(mass_a, slope_a), (mass_b, slope_b)] = self.evaluate_marginals(members, translation);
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
            // The step is at least `resolution`, because where a curve is nearly vertical Newton's step would
            // be too small to change the potential.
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

    /// Returns the rounding error of a point's marginal, in units of `f64::EPSILON`, assuming that its
    /// potential is rounded only once. It is 0 for a point without a smooth penalty.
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

    /// Replaces the marginals of a basis tree's `members` by the flows that would produce them, with error
    /// bounds. From the leaves up, a point's flow to its parent is its marginal minus its children's flows.
    fn sum_flows(&self, members: &mut [TreePoint], translation: f64) {
        for member in members.iter_mut() {
            let potential_error = self.error(member.point as usize) + f64::EPSILON * translation.abs();
            let noise = MASS_ROUNDINGS * (f64::EPSILON * member.mass + member.slope * potential_error);
            member.noise = noise.min(MAX_NOISE_FRACTION * member.mass);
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

    /// The active-set ratio test: returns the fraction of the way to their optimum that a tree's flows can
    /// move, and the constraint that blocks them, if any. `top_marginal` is the marginal that the tree's top
    /// point would reach, or `None` if that point has a smooth penalty. A constraint violated only by
    /// rounding error is ignored, or its edge could leave and re-enter for ever.
    fn longest_step(
        &self,
        members: &[TreePoint],
        top_marginal: Option<f64>,
    ) -> (f64, Option<BlockingConstraint>) {
        let (mut fraction, mut block) = (1.0, None);
        for (at, member) in
            members.iter().enumerate().skip(1).filter(|(_, member)| member.mass < -member.noise)
        {
            let flow = self.tree.nodes[member.point as usize].edge.flow();
            if flow / (flow - member.mass) <= fraction {
                (fraction, block) = (flow / (flow - member.mass), Some(BlockingConstraint::Edge(at)));
            }
        }
        if let Some(wanted) = top_marginal {
            let (top, noise) = (members[0].point, members[0].noise);
            let (step, edge) = (self.steps[top as usize], self.tree.nodes[top as usize].edge);
            let ([begin, end], edge) =
                (self.stairs.corners(step), if top < self.len_a { edge } else { edge.reversed() });
            for (capacity, overshoot, corner) in
                [(edge.capacity_down, wanted - end, step + 1), (edge.capacity_up, begin - wanted, step)]
            {
                if overshoot > noise && capacity / (capacity + overshoot) <= fraction {
                    (fraction, block) =
                        (capacity / (capacity + overshoot), Some(BlockingConstraint::Corner(corner)));
                }
            }
        }
        (fraction, block)
    }
}
