//! One damped Newton step on the dual of a pair list, with a backtracking (Armijo) line search, followed by
//! Sinkhorn iterations.
//!
//! In the unknowns `x = (−δf/ε, δg/ε)`, the negated Hessian is the Laplacian `L` of the bipartite graph whose
//! edge weights are the plan's entries, plus the penalties' curvature on the diagonal. The step solves
//!
//! ```text
//! (L + diag(curvature) + diag(|gradient|) / R) x = gradient
//! ```
//!
//! By the maximum principle, the last term keeps every unknown within `R`. It is a trust region that costs
//! nothing and vanishes at the solution. A potential that is pinned at a kink of its penalty is not an
//! unknown, and the weights of its pairs go on its partners' diagonal entries (they *ground* the partners).

use crate::model::{Constraint, Side};
use crate::numeric::forest::Edge;
use crate::numeric::laplacian::{Laplacian, LaplacianSolver};
use crate::numeric::statistics::{dot, highest, weighted_sum};
use crate::ops::pair_list::PairList;
use crate::plan::{Iterate, MarginalError};
use crate::solve::translation::translated_update;

/// The initial trust radius: the largest change of any potential in one Newton step, in units of ε.
const FIRST_RADIUS: f64 = 30.0;
/// The smallest value to which the line search shrinks the trust radius of a Newton step, in units of ε.
const MIN_RADIUS: f64 = 2.0;
/// The cap on the trust radius, which limits any potential's change in one Newton step, in units of ε.
const MAX_RADIUS: f64 = 1e12;
/// The factor by which the trust radius grows after a Newton step that needed no backtracking and used a
/// large part of the radius.
const RADIUS_GROWTH: f64 = 3.0;
/// The trust radius grows only after a Newton step whose largest component exceeded this fraction of it.
const BINDING_SHARE: f64 = 0.2;
/// The factor by which the line search shortens a rejected Newton step.
const BACKTRACKING: f64 = 0.3;
/// The most times that the line search shortens a Newton step before it abandons the step.
const MAX_BACKTRACKS: i32 = 6;
/// The Armijo constant: a step is accepted if the dual gains this fraction of the gain that its slope
/// predicts.
const SUFFICIENT_GAIN: f64 = 0.05;
/// The number of Sinkhorn iterations after each Newton step. They remove the step's linearisation error,
/// which is local.
const SMOOTHING_ITERATIONS: usize = 2;
/// The fraction of each point's marginal that is added to its diagonal entry of the Newton system. It keeps
/// the system nonsingular, because a constant shift of the potentials may have no curvature.
const MIN_GROUND: f64 = 1e-13;
/// A point with less than this fraction of the total mass is left out of the Newton system, and only Sinkhorn
/// iterations update it.
const MIN_MARGINAL: f64 = 1e-100;
/// A point is left out of the Newton system if the derivative of its Sinkhorn update with respect to its
/// softmin is below this, as at a kink of its penalty.
const MIN_SLOPE: f64 = 1e-9;
/// A pair is dropped from Newton's Hessian if its mass is below this fraction of both its points' marginals,
/// because f64 would round its contribution away.
const MIN_PAIR_SHARE: f64 = 1e-15;
/// The assumed rounding error of the dual objective, in multiples of `f64::EPSILON` times the magnitude of
/// its terms.
const DUAL_ROUNDINGS: f64 = 8.0;

/// Improves an iterate by Newton steps and Sinkhorn iterations on a list of the pairs that hold mass. The
/// potential of a is always the exact Sinkhorn update for the potential of b, so only b's is a free variable.
pub(super) struct NewtonStepper<'a> {
    sides: &'a [Constraint; 2],
    pub pairs: PairList,
    pub iterate: Iterate,
    /// The trust radius: the largest change of any potential in one Newton step, in units of ε.
    radius: f64,
    /// The longest Newton step so far at the current ε (maximum norm, in units of ε), or the initial trust
    /// radius if that is more. It is used to detect steps that keep doubling.
    longest_step: f64,
    /// Whether the last Newton step was over twice as long as every earlier one at the current ε. A flat
    /// residual then does not count as a plateau.
    is_accelerating: bool,
    solver: LaplacianSolver,
}

/// Returns the iterate for `potential_b` on the listed pairs: a's exact Sinkhorn update, and both sides'
/// softmins.
fn evaluate(sides: &[Constraint; 2], pairs: &PairList, potential_b: Vec<f64>, epsilon: f64) -> Iterate {
    let softmin_a = pairs.softmin(Side::A, epsilon, &sides[Side::B].bias(&potential_b, epsilon));
    let potential_a = sides[Side::A].update(&softmin_a, epsilon);
    let softmin_b = pairs.softmin(Side::B, epsilon, &sides[Side::A].bias(&potential_a, epsilon));
    Iterate { epsilon, potentials: [potential_a, potential_b], softmins: [softmin_a, softmin_b] }
}

impl<'a> NewtonStepper<'a> {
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

    /// Replaces the iterate by the one for `potential_b` at `epsilon`. A change of ε also resets the trust
    /// radius.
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

    /// Moves to `potential_b` if that raises the dual objective, and otherwise keeps the current iterate.
    pub fn try_potential(&mut self, potential_b: Vec<f64>) {
        let trial = evaluate(self.sides, &self.pairs, potential_b, self.iterate.epsilon);
        if self.dual_of(&trial) > self.dual() {
            self.iterate = trial;
        }
    }

    pub fn is_accelerating(&self) -> bool {
        self.is_accelerating
    }

    /// Returns a copy of the current potential of b, with the dual objective there.
    pub fn potential_and_dual(&self) -> (Vec<f64>, f64) {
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

    /// Returns the typical magnitude of the terms in the exponent of a plan entry (1 plus both sides'
    /// mass-weighted means of `|softmin| / ε + |log weight|`), and the plan's total mass. These set the size
    /// of rounding errors.
    fn exponent_size(&self) -> (f64, f64) {
        let (errors, Iterate { softmins, epsilon, .. }) = (self.errors_of(&self.iterate), &self.iterate);
        let size = |side: Side| {
            let own = self.sides[side]
                .map(|i, _| softmins[side][i].abs() / epsilon + self.sides[side].log_weights[i].abs());
            weighted_sum(&errors[side].shares, &own)
        };
        (1.0 + size(Side::A) + size(Side::B), errors[Side::A].mass)
    }

    /// Returns an estimate of the residual that f64 rounding of the plan's exponents causes by itself.
    pub fn rounding(&self) -> f64 {
        f64::EPSILON * self.exponent_size().0
    }

    /// Returns an estimate of the absolute rounding error of the dual objective.
    pub fn dual_rounding(&self) -> f64 {
        let (size, mass) = self.exponent_size();
        DUAL_ROUNDINGS * f64::EPSILON * (self.dual().abs() + self.iterate.epsilon * size * mass)
    }

    /// Returns the mass of each listed pair, with each row of the plan scaled to sum to its entry of
    /// `marginal_a`.
    fn masses(&self, marginal_a: &[f64]) -> Vec<f64> {
        let Iterate { epsilon, potentials: [_, potential_b], .. } = &self.iterate;
        self.pairs.masses(*epsilon, &self.sides[Side::B].bias(potential_b, *epsilon), marginal_a)
    }

    pub fn transport_cost(&self) -> f64 {
        let masses = self.masses(&self.iterate.marginal(self.sides, Side::A));
        self.pairs.pairs().zip(masses).map(|(pair, mass)| pair.2 * mass).sum()
    }

    /// Returns the result of one plain Sinkhorn iteration from `iterate`, on the listed pairs.
    fn sinkhorn_iteration(&self, iterate: &Iterate) -> Iterate {
        let potential_b = self.sides[Side::B].update(&iterate.softmins[Side::B], iterate.epsilon);
        evaluate(self.sides, &self.pairs, potential_b, iterate.epsilon)
    }

    /// Runs `SMOOTHING_ITERATIONS` Sinkhorn iterations on the listed pairs, the first with a
    /// translation-invariant update.
    pub fn smooth(&mut self) {
        let Iterate { epsilon, potentials: [potential_a, _], softmins: [_, softmin_b] } = &mut self.iterate;
        let potential_b = translated_update(self.sides, Side::B, potential_a, softmin_b, *epsilon);
        self.restart(potential_b, self.iterate.epsilon);
        for _ in 1..SMOOTHING_ITERATIONS {
            self.iterate = self.sinkhorn_iteration(&self.iterate);
        }
    }

    /// Takes one Newton step with a line search, and then smoothing Sinkhorn iterations. The dual objective
    /// does not decrease beyond rounding error. The Newton step changes no potential by more than
    /// `max_radius · ε`.
    pub fn step(&mut self, max_radius: f64) {
        (self.radius, self.is_accelerating) = (self.radius.min(max_radius), false);
        if let Some((direction, slope)) = self.direction() {
            self.line_search(&direction, slope);
        }
        self.smooth();
    }

    /// Backtracks along `direction` (a change of b's potential, in units of ε) until the Armijo condition
    /// holds, and adapts the trust radius. `slope` is the dual's directional derivative. If no step is
    /// accepted, the iterate stays as it is.
    fn line_search(&mut self, direction: &[f64], slope: f64) {
        let (dual, noise, residual) = (self.dual(), self.dual_rounding(), self.residual());
        let (from, epsilon) = (&self.iterate.potentials[Side::B], self.iterate.epsilon);
        let longest = highest(&direction.iter().map(|change| change.abs()).collect::<Vec<_>>());
        for length in (0..=MAX_BACKTRACKS).map(|backtracks| BACKTRACKING.powi(backtracks)) {
            let moved = self.sides[Side::B]
                .map(|j, entropy| entropy.limit_step(from[j], from[j] + length * epsilon * direction[j]));
            let trial = self.sinkhorn_iteration(&evaluate(self.sides, &self.pairs, moved, epsilon));
            let (gain, wanted) = (self.dual_of(&trial) - dual, SUFFICIENT_GAIN * length * slope);
            // If the dual's gain is within rounding error, accept the step unless it raises the residual by
            // 1% or more.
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

    /// Solves the Newton system. Returns the change of b's potential in units of ε, and the dual's
    /// directional derivative along the step. Returns `None` if the linear solve fails.
    fn direction(&mut self) -> Option<(Vec<f64>, f64)> {
        let (sides, iterate, epsilon) = (self.sides, &self.iterate, self.iterate.epsilon);
        // Work with fractions of the total mass, through its logarithm, because the total itself may
        // underflow.
        let log_mass = iterate.marginal_error(sides, Side::A, 0.0).log_target;
        // The Newton system's vectors have one entry for each point of a and then of b. `marginals` is 0 for
        // a point whose potential is held fixed, and `ground` is the diagonal that is added to the plan's
        // Laplacian.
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
