//! A pair of potentials, and how far it is from optimal.

use crate::model::{Constraint, Entropy, Side};
use crate::numeric::exponentiate;
use crate::numeric::statistics::{dot, highest};

/// Potentials with their softmins: all that the marginals and the dual value depend on.
#[derive(Clone)]
pub(crate) struct Iterate {
    pub epsilon: f64,
    pub potentials: [Vec<f64>; 2],
    /// At each side's points, of the other side's potential.
    pub softmins: [Vec<f64>; 2],
}

/// One side's distance from its optimality condition.
pub(crate) struct MarginalError {
    /// Σ|marginal − target| / Σ target, with the most that skipped pairs could add.
    pub residual: f64,
    /// log Σ target, as the mass may underflow.
    pub log_target: f64,
    /// Σ marginal
    pub mass: f64,
    /// Each point's share of Σ target.
    pub shares: Vec<f64>,
}

impl Iterate {
    #[inline]
    pub fn log_marginal(&self, sides: &[Constraint; 2], side: Side, i: usize) -> f64 {
        match sides[side].log_weights[i] {
            f64::NEG_INFINITY => f64::NEG_INFINITY,
            log_weight => log_weight + (self.potentials[side][i] - self.softmins[side][i]) / self.epsilon,
        }
    }

    pub fn marginal(&self, sides: &[Constraint; 2], side: Side) -> Vec<f64> {
        (0..sides[side].len()).map(|i| self.log_marginal(sides, side, i).exp()).collect()
    }

    /// `potential + ε log weight` of each side.
    pub fn biases(&self, sides: &[Constraint; 2]) -> [Vec<f64>; 2] {
        Side::BOTH.map(|side| self.bias(sides, side))
    }

    /// The bias of `side`, for a pass whose rows are the other side's points.
    pub fn bias(&self, sides: &[Constraint; 2], side: Side) -> Vec<f64> {
        sides[side].bias(&self.potentials[side], self.epsilon)
    }

    /// Multiplies the plan by e^`log_factor`.
    pub fn scale_plan(&mut self, log_factor: f64) {
        let shift = self.epsilon * log_factor / 2.0;
        self.potentials.iter_mut().flatten().for_each(|potential| *potential += shift);
        self.softmins.iter_mut().flatten().for_each(|softmin| *softmin -= shift);
    }

    /// Gives each point without weight the potential that a vanishing weight would have.
    pub fn extend_to_weightless(&mut self, sides: &[Constraint; 2]) {
        for side in Side::BOTH {
            for i in (0..sides[side].len()).filter(|&i| sides[side].weights[i] == 0.0) {
                self.potentials[side][i] =
                    sides[side].penalty.at(i).update(self.softmins[side][i], self.epsilon);
            }
        }
    }

    /// The dual objective, less its constant part, given the plan's mass.
    pub fn dual(&self, sides: &[Constraint; 2], mass: f64) -> f64 {
        let penalty = |side: Side| {
            let constraint = &sides[side];
            let term = |i: usize, entropy: Entropy| {
                if constraint.weights[i] > 0.0 { entropy.dual(self.potentials[side][i]) } else { 0.0 }
            };
            dot(&constraint.weights, &constraint.map(term))
        };
        penalty(Side::A) + penalty(Side::B) - self.epsilon * mass
    }

    /// `truncation_tolerance` is the share of each marginal that its pass may have left out.
    pub fn marginal_error(
        &self,
        sides: &[Constraint; 2],
        side: Side,
        truncation_tolerance: f64,
    ) -> MarginalError {
        let constraint = &sides[side];
        let (potential, softmin, epsilon) =
            (&self.potentials[side][..], &self.softmins[side][..], self.epsilon);
        let weighted = |log_weight: f64, log_ratio: f64| {
            if log_weight == f64::NEG_INFINITY { log_weight } else { log_weight + log_ratio }
        };
        let mut shares = constraint.map(|i, entropy| {
            weighted(constraint.log_weights[i], entropy.log_target_ratio(potential[i], softmin[i], epsilon))
        });
        let top = highest(&shares);
        if top == f64::NEG_INFINITY {
            let residual = if constraint.support().next().is_none() { 0.0 } else { f64::MAX };
            return MarginalError { residual, log_target: top, mass: 0.0, shares: vec![0.0; shares.len()] };
        }
        let points = constraint.log_weights.iter().zip(potential).zip(softmin);
        let mut marginal: Vec<f64> =
            points.map(|((&log_weight, f), s)| weighted(log_weight, (f - s) / epsilon)).collect();
        let has_nan = marginal.iter().any(|log| log.is_nan());
        exponentiate(&mut marginal, top);
        exponentiate(&mut shares, top);
        let (mut difference, mut mass, mut total) = (0.0, 0.0, 0.0);
        for (marginal, target) in marginal.iter().zip(&shares) {
            difference += (marginal - target).abs();
            mass += marginal;
            total += target;
        }
        difference +=
            if has_nan { f64::INFINITY } else { mass * truncation_tolerance / (1.0 - truncation_tolerance) };
        shares.iter_mut().for_each(|target| *target *= 1.0 / total);
        // `min` also turns a NaN into the largest residual.
        MarginalError {
            residual: (difference / total).min(f64::MAX),
            log_target: top + total.ln(),
            mass: mass * top.exp(),
            shares,
        }
    }
}
