//! A damped Newton step on the dual of a list of pairs, between Sinkhorn sweeps.
//!
//! In the unknowns (−δf/ε, δg/ε), minus the Hessian is the Laplacian of the plan's graph, plus the penalties'
//! curvature on the diagonal. A potential that a kink of its penalty holds is no unknown, and its pairs ground its
//! partners. Adding |gradient| / R to each diagonal entry keeps every unknown within R, by the maximum principle: a
//! trust region that costs nothing, and that vanishes at the solution.

use crate::model::{Constraint, Side};
use crate::numeric::forest::Edge;
use crate::numeric::laplacian::{Laplacian, LaplacianSolver};
use crate::numeric::statistics::{dot, highest, weighted_sum};
use crate::ops::pair_list::PairList;
use crate::plan::{Iterate, MarginalError};
use crate::solve::translation::translated_update;

/// The trust radius R, in ε: at first, at least and at most.
const FIRST_RADIUS: f64 = 30.0;
const MIN_RADIUS: f64 = 2.0;
const MAX_RADIUS: f64 = 1e12;
/// It grows by this factor after a whole step that used over this share of it.
const RADIUS_GROWTH: f64 = 3.0;
const BINDING_SHARE: f64 = 0.2;
/// A step is shortened by this factor, at most this many times, until the dual gains this share of what its slope promised.
const BACKTRACKING: f64 = 0.3;
const MAX_BACKTRACKS: i32 = 6;
const SUFFICIENT_GAIN: f64 = 0.05;
/// Sweeps after a step. They remove the error of its linearisation, which is local.
const SWEEPS: usize = 2;
/// Each point is grounded by at least this share of its marginal, as a constant shift may have no curvature at all.
const MIN_GROUND: f64 = 1e-13;
/// A point with under this share of the mass is left to the sweeps,
const MIN_MARGINAL: f64 = 1e-100;
/// and so is one whose update follows its softmin less than this.
const MIN_SLOPE: f64 = 1e-9;
/// A pair with under this share of both its points' marginals adds nothing to the Hessian that f64 would keep.
const MIN_PAIR_SHARE: f64 = 1e-15;
/// Roundings in the dual, relative to the size of its terms.
const DUAL_ROUNDINGS: f64 = 8.0;

/// An iterate in which a's potential is the exact update for b's, and the means to improve it.
pub(super) struct Stepper<'a> {
    sides: &'a [Constraint; 2],
    pub pairs: PairList,
    pub iterate: Iterate,
    radius: f64,
    /// The longest Newton step at this ε, in ε, and whether the last one doubled that.
    longest_step: f64,
    is_accelerating: bool,
    solver: LaplacianSolver,
}

fn evaluate(sides: &[Constraint; 2], pairs: &PairList, potential_b: Vec<f64>, epsilon: f64) -> Iterate {
    let softmin_a = pairs.softmin(Side::A, epsilon, &sides[Side::B].bias(&potential_b, epsilon));
    let potential_a = sides[Side::A].update(&softmin_a, epsilon);
    let softmin_b = pairs.softmin(Side::B, epsilon, &sides[Side::A].bias(&potential_a, epsilon));
    Iterate { epsilon, potentials: [potential_a, potential_b], softmins: [softmin_a, softmin_b] }
}

impl<'a> Stepper<'a> {
    pub fn new(sides: &'a [Constraint; 2], pairs: PairList, potential_b: Vec<f64>, epsilon: f64) -> Self {
        let iterate = evaluate(sides, &pairs, potential_b, epsilon);
        Self {
            sides,
            pairs,
            iterate,
            radius: FIRST_RADIUS,
            longest_step: FIRST_RADIUS,
            is_accelerating: false,
            solver: LaplacianSolver::default(),
        }
    }

    pub fn restart(&mut self, potential_b: Vec<f64>, epsilon: f64) {
        if epsilon != self.iterate.epsilon {
            (self.radius, self.longest_step, self.is_accelerating) = (FIRST_RADIUS, FIRST_RADIUS, false);
        }
        self.iterate = evaluate(self.sides, &self.pairs, potential_b, epsilon);
    }

    pub fn replace_pairs(&mut self, pairs: PairList) {
        self.pairs = pairs;
        self.restart(self.iterate.potentials[Side::B].clone(), self.iterate.epsilon);
    }

    /// Moves to this potential of b if that raises the dual.
    pub fn try_potential(&mut self, potential_b: Vec<f64>) {
        let trial = evaluate(self.sides, &self.pairs, potential_b, self.iterate.epsilon);
        if self.dual_of(&trial) > self.dual() {
            self.iterate = trial;
        }
    }

    pub fn is_accelerating(&self) -> bool {
        self.is_accelerating
    }

    /// b's potential and the dual.
    pub fn mark(&self) -> (Vec<f64>, f64) {
        (self.iterate.potentials[Side::B].clone(), self.dual())
    }

    fn errors_of(&self, iterate: &Iterate) -> [MarginalError; 2] {
        Side::BOTH.map(|side| iterate.marginal_error(self.sides, side, 0.0))
    }

    fn residual_of(&self, iterate: &Iterate) -> f64 {
        let [a, b] = self.errors_of(iterate);
        a.residual.max(b.residual)
    }

    pub fn residual(&self) -> f64 {
        self.residual_of(&self.iterate)
    }

    fn dual_of(&self, iterate: &Iterate) -> f64 {
        iterate.dual(self.sides, iterate.marginal(self.sides, Side::A).iter().sum())
    }

    pub fn dual(&self) -> f64 {
        self.dual_of(&self.iterate)
    }

    /// The mean size of the exponents' terms under the plan, and the plan's mass.
    fn exponent_size(&self) -> (f64, f64) {
        let (errors, Iterate { softmins, epsilon, .. }) = (self.errors_of(&self.iterate), &self.iterate);
        let size = |side: Side| {
            let own = self.sides[side]
                .map(|i, _| softmins[side][i].abs() / epsilon + self.sides[side].log_weights[i].abs());
            weighted_sum(&errors[side].shares, &own)
        };
        (1.0 + size(Side::A) + size(Side::B), errors[Side::A].mass)
    }

    /// About the residual that rounding leaves.
    pub fn rounding(&self) -> f64 {
        f64::EPSILON * self.exponent_size().0
    }

    pub fn dual_rounding(&self) -> f64 {
        let (size, mass) = self.exponent_size();
        DUAL_ROUNDINGS * f64::EPSILON * (self.dual().abs() + self.iterate.epsilon * size * mass)
    }

    fn masses(&self, marginal_a: &[f64]) -> Vec<f64> {
        let Iterate { epsilon, potentials: [_, potential_b], .. } = &self.iterate;
        self.pairs.masses(*epsilon, &self.sides[Side::B].bias(potential_b, *epsilon), marginal_a)
    }

    pub fn transport_cost(&self) -> f64 {
        let masses = self.masses(&self.iterate.marginal(self.sides, Side::A));
        self.pairs.pairs().zip(masses).map(|(pair, mass)| pair.2 * mass).sum()
    }

    fn swept(&self, iterate: &Iterate) -> Iterate {
        let potential_b = self.sides[Side::B].update(&iterate.softmins[Side::B], iterate.epsilon);
        evaluate(self.sides, &self.pairs, potential_b, iterate.epsilon)
    }

    /// Sinkhorn sweeps, the first of which is translation-invariant.
    pub fn relax(&mut self) {
        let Iterate { epsilon, potentials: [potential_a, _], softmins: [_, softmin_b] } = &mut self.iterate;
        let potential_b = translated_update(self.sides, Side::B, potential_a, softmin_b, *epsilon);
        self.restart(potential_b, self.iterate.epsilon);
        for _ in 1..SWEEPS {
            self.iterate = self.swept(&self.iterate);
        }
    }

    /// The dual does not fall. The Newton step moves no potential by more than `max_radius` times ε.
    pub fn step(&mut self, max_radius: f64) {
        (self.radius, self.is_accelerating) = (self.radius.min(max_radius), false);
        if let Some((direction, slope)) = self.direction() {
            self.search_line(&direction, slope);
        }
        self.relax();
    }

    fn search_line(&mut self, direction: &[f64], slope: f64) {
        let (dual, noise, residual) = (self.dual(), self.dual_rounding(), self.residual());
        let (from, epsilon) = (&self.iterate.potentials[Side::B], self.iterate.epsilon);
        let longest = highest(&direction.iter().map(|change| change.abs()).collect::<Vec<_>>());
        for length in (0..=MAX_BACKTRACKS).map(|backtracks| BACKTRACKING.powi(backtracks)) {
            let moved = self.sides[Side::B]
                .map(|j, entropy| entropy.limit_step(from[j], from[j] + length * epsilon * direction[j]));
            let trial = self.swept(&evaluate(self.sides, &self.pairs, moved, epsilon));
            let (gain, wanted) = (self.dual_of(&trial) - dual, SUFFICIENT_GAIN * length * slope);
            // Where the dual cannot tell the two apart, the residual decides.
            if gain > wanted.max(noise)
                || gain >= wanted - noise && self.residual_of(&trial) < 1.01 * residual
            {
                if length < 1.0 {
                    self.radius = (length * longest).max(MIN_RADIUS);
                } else if longest > BINDING_SHARE * self.radius {
                    self.radius = (RADIUS_GROWTH * self.radius).min(MAX_RADIUS);
                }
                self.is_accelerating = length * longest > 2.0 * self.longest_step;
                (self.iterate, self.longest_step) = (trial, self.longest_step.max(length * longest));
                return;
            }
        }
        self.radius = (BACKTRACKING.powi(MAX_BACKTRACKS) * longest).max(MIN_RADIUS);
    }

    /// The change of b's potential over ε, and the dual's slope along it.
    fn direction(&mut self) -> Option<(Vec<f64>, f64)> {
        let (sides, iterate, epsilon) = (self.sides, &self.iterate, self.iterate.epsilon);
        // Masses are shares of the total, which may underflow.
        let log_mass = iterate.marginal_error(sides, Side::A, 0.0).log_target;
        // For each of a's points and then b's: its marginal, or 0 if it is no unknown.
        let (mut marginals, mut ground, mut gradient) = (Vec::new(), Vec::new(), Vec::new());
        for side in Side::BOTH {
            for (i, &softmin) in iterate.softmins[side].iter().enumerate() {
                let entropy = sides[side].penalty.at(i);
                let marginal = (iterate.log_marginal(sides, side, i) - log_mass).exp();
                let slope =
                    if marginal > MIN_MARGINAL { entropy.update_slope(softmin, epsilon) } else { 0.0 };
                let target = (sides[side].log_weights[i] + entropy.log_updated_ratio(softmin, epsilon)
                    - log_mass)
                    .exp();
                let is_unknown = slope > MIN_SLOPE;
                let error = if is_unknown && side == Side::B { (target - marginal) / slope } else { 0.0 };
                marginals.push(if is_unknown { marginal } else { 0.0 });
                ground.push(if is_unknown {
                    marginal * (1.0 / slope - 1.0 + MIN_GROUND) + error.abs() / self.radius
                } else {
                    1.0
                });
                gradient.push(error);
            }
        }
        let first_column = sides[Side::A].len();
        let shares: Vec<f64> =
            (0..first_column).map(|i| (iterate.log_marginal(sides, Side::A, i) - log_mass).exp()).collect();
        let (masses, mut edges) = (self.masses(&shares), Vec::new());
        self.pairs.pairs().zip(masses).for_each(|((i, j, _), weight)| {
            let ends = [i, first_column as u32 + j];
            let lighter = marginals[ends[0] as usize].min(marginals[ends[1] as usize]);
            if lighter == 0.0 {
                ends.into_iter().for_each(|end| ground[end as usize] += weight);
            } else if weight > MIN_PAIR_SHARE * lighter {
                edges.push(Edge { ends, weight });
            }
        });
        let mut solution = self.solver.solve(&Laplacian { edges, ground }, &gradient)?;
        let slope = epsilon * log_mass.exp() * dot(&solution, &gradient);
        let direction = solution.split_off(first_column);
        Some((direction.into_iter().map(|change| change.clamp(-self.radius, self.radius)).collect(), slope))
    }
}
