//! [`Iterate`]: a pair of dual potentials, with the marginals, dual objective and residual that follow from
//! it.
//!
//! With weights `α`, potential `f` and `softmin_i = −ε log Σ_j β_j exp((g_j − C_ij) / ε)`, and likewise for
//! b:
//!
//! ```text
//! marginal_i = α_i exp((f_i − softmin_i) / ε)
//! residual   = Σ_i |marginal_i − target_i| / Σ_i target_i
//! ```
//!
//! The *target* is the marginal that the penalty's optimality condition requires at `f`. It is `α` in a
//! balanced problem, and `α exp(−f / ρ)` under KL.

use crate::model::{Constraint, Entropy, Side};
use crate::numeric::exponentiate;
use crate::numeric::statistics::{dot, highest};

/// A pair of dual potentials with their softmins, from which the plan's marginals and the dual objective
/// follow in O(N + M).
#[derive(Clone)]
pub(crate) struct Iterate {
    pub epsilon: f64,
    /// The dual potentials `f` and `g`, indexed by side, in cost units.
    pub potentials: [Vec<f64>; 2],
    /// For each side, the softmin of the other side's potential at this side's points. For a it is
    /// `−ε log Σ_j β_j exp((g_j − C_ij) / ε)`.
    pub softmins: [Vec<f64>; 2],
}

/// How far one marginal of the plan is from its *target*, the marginal that the penalty's optimality
/// condition requires at the current potential.
pub(crate) struct MarginalError {
    /// The relative L1 error `Σ |marginal − target| / Σ target`, where `target` is the marginal that the
    /// penalty's optimality condition requires. It includes a bound on the effect of the pairs that the pass
    /// skipped.
    pub residual: f64,
    /// The logarithm of the total mass that the penalty's optimality condition requires on this side. The
    /// mass itself may underflow.
    pub log_target: f64,
    /// The total mass of the plan's marginal on this side.
    pub mass: f64,
    /// The marginal that the penalty's optimality condition requires on this side, normalised to sum to 1.
    pub shares: Vec<f64>,
}

impl Iterate {
    /// Returns the logarithm of the plan's marginal at point `i` of `side`, which is −∞ if the point has no
    /// weight.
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

    /// Returns each side's bias, `potential + ε log weight`.
    pub fn biases(&self, sides: &[Constraint; 2]) -> [Vec<f64>; 2] {
        Side::BOTH.map(|side| self.bias(sides, side))
    }

    /// Returns `potential + ε log weight` at the points of `side`: the bias for a pass in which they are the
    /// columns.
    pub fn bias(&self, sides: &[Constraint; 2], side: Side) -> Vec<f64> {
        sides[side].bias(&self.potentials[side], self.epsilon)
    }

    /// Multiplies the plan by `exp(log_factor)`, by shifting both potentials equally. The softmins are
    /// shifted to match.
    pub fn scale_plan(&mut self, log_factor: f64) {
        let shift = self.epsilon * log_factor / 2.0;
        self.potentials.iter_mut().flatten().for_each(|potential| *potential += shift);
        self.softmins.iter_mut().flatten().for_each(|softmin| *softmin -= shift);
    }

    /// Sets the potential of each point of zero weight to its limit as the weight tends to 0, which is the
    /// Sinkhorn update of its softmin.
    pub fn extend_to_weightless(&mut self, sides: &[Constraint; 2]) {
        for side in Side::BOTH {
            for i in (0..sides[side].len()).filter(|&i| sides[side].weights[i] == 0.0) {
                self.potentials[side][i] =
                    sides[side].penalty.at(i).update(self.softmins[side][i], self.epsilon);
            }
        }
    }

    /// Returns the dual objective without its constant terms: `−Σ α φ*(−f) − Σ β φ*(−g) − ε · mass`, where
    /// `φ*` is the conjugate of each side's penalty and `mass` is the plan's total mass.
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

    /// Measures how far the marginal of `side` is from its optimality condition. `truncation_tolerance` is
    /// the fraction of each point's marginal that the softmin pass may have skipped, and is charged to the
    /// residual.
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
        // `f64::min` ignores a NaN, so a NaN residual becomes `f64::MAX` too.
        MarginalError {
            residual: (difference / total).min(f64::MAX),
            log_target: top + total.ln(),
            mass: mass * top.exp(),
            shares,
        }
    }
}
