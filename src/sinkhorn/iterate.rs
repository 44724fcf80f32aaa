//! A pair of potentials, and how far it is from optimal.

use crate::model::{Constraint, Entropy, Side};

/// Potentials with their softmins: all that the marginals and the dual value depend on.
#[derive(Clone)]
pub(crate) struct Iterate {
    pub epsilon: f64,
    pub potentials: [Vec<f64>; 2],
    /// At each side's points, of the other side's potential.
    pub softmins: [Vec<f64>; 2],
}

/// One side's distance from its optimality condition.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    /// Σ|marginal − target| / Σ target
    pub residual: f64,
    /// log Σ target, as the mass may underflow.
    pub log_target: f64,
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

    /// The dual objective, less its constant part.
    pub fn dual(&self, sides: &[Constraint; 2]) -> f64 {
        let penalty = |side: Side| {
            let constraint = &sides[side];
            let term =
                |i: usize| constraint.weights[i] * constraint.penalty.at(i).dual(self.potentials[side][i]);
            constraint.support().map(term).sum::<f64>()
        };
        let mass: f64 = sides[Side::A].support().map(|i| self.log_marginal(sides, Side::A, i).exp()).sum();
        penalty(Side::A) + penalty(Side::B) - self.epsilon * mass
    }

    pub(super) fn gap(&self, sides: &[Constraint; 2], side: Side) -> Gap {
        let constraint = &sides[side];
        let logs = constraint.support().map(|i| {
            let (potential, softmin) = (self.potentials[side][i], self.softmins[side][i]);
            let target = log_target_ratio(constraint.penalty.at(i), potential, softmin, self.epsilon);
            [self.log_marginal(sides, side, i), constraint.log_weights[i] + target]
        });
        let logs: Vec<[f64; 2]> = logs.collect();
        let top = logs.iter().map(|pair| pair[1]).fold(f64::NEG_INFINITY, f64::max);
        if top == f64::NEG_INFINITY {
            return Gap { residual: if logs.is_empty() { 0.0 } else { f64::MAX }, log_target: top };
        }
        let (mut difference, mut total) = (0.0, 0.0);
        for [marginal, target] in logs {
            let target = (target - top).exp();
            difference += ((marginal - top).exp() - target).abs();
            total += target;
        }
        // `min` also turns a NaN into the largest residual.
        Gap { residual: (difference / total).min(f64::MAX), log_target: top + total.ln() }
    }
}

/// log(target / weight) at one point.
fn log_target_ratio(entropy: Entropy, potential: f64, softmin: f64, epsilon: f64) -> f64 {
    match entropy {
        // φ* has kinks, so the target is the marginal after an exact update.
        Entropy::Tv { .. } | Entropy::Range { .. } => (entropy.update(softmin, epsilon) - softmin) / epsilon,
        // φ*′ is infinitely steep where 1 + f/ρt is 0, so there it takes every value within a rounding of f.
        Entropy::Power { rho, s } if potential * (1.0 - s) < -0.999 * rho => {
            let rounding = 4.0 * f64::EPSILON * potential.abs();
            let (low, high) =
                (entropy.log_ratio(potential + rounding), entropy.log_ratio(potential - rounding));
            ((potential - softmin) / epsilon).max(low).min(high)
        }
        _ => entropy.log_ratio(potential),
    }
}
