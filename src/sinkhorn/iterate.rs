//! A pair of potentials, and how far it is from optimal.

use crate::backend::exponentiate;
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
pub(super) struct Gap {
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

    /// The dual objective, less its constant part, given the plan's mass.
    pub fn dual(&self, sides: &[Constraint; 2], mass: f64) -> f64 {
        let penalty = |side: Side| {
            let constraint = &sides[side];
            let term =
                |i: usize| constraint.weights[i] * constraint.penalty.at(i).dual(self.potentials[side][i]);
            constraint.support().map(term).sum::<f64>()
        };
        penalty(Side::A) + penalty(Side::B) - self.epsilon * mass
    }

    /// `slack` is the share of each marginal that its pass may have left out.
    pub(super) fn gap(&self, sides: &[Constraint; 2], side: Side, slack: f64) -> Gap {
        let constraint = &sides[side];
        let log_target = |i: usize| match constraint.log_weights[i] {
            f64::NEG_INFINITY => f64::NEG_INFINITY,
            log_weight => {
                log_weight
                    + log_target_ratio(
                        constraint.penalty.at(i),
                        self.potentials[side][i],
                        self.softmins[side][i],
                        self.epsilon,
                    )
            }
        };
        let mut shares: Vec<f64> = (0..constraint.len()).map(log_target).collect();
        let top = shares.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        if top == f64::NEG_INFINITY {
            let residual = if constraint.support().next().is_none() { 0.0 } else { f64::MAX };
            return Gap { residual, log_target: top, mass: 0.0, shares: vec![0.0; shares.len()] };
        }
        let mut marginal: Vec<f64> =
            (0..constraint.len()).map(|i| self.log_marginal(sides, side, i)).collect();
        let is_broken = marginal.iter().any(|log| log.is_nan());
        exponentiate(&mut marginal, top);
        exponentiate(&mut shares, top);
        let (mut difference, mut mass, mut total) = (0.0, 0.0, 0.0);
        for (marginal, target) in marginal.iter().zip(&shares) {
            difference += (marginal - target).abs();
            mass += marginal;
            total += target;
        }
        difference += if is_broken { f64::INFINITY } else { mass * slack / (1.0 - slack) };
        shares.iter_mut().for_each(|target| *target *= 1.0 / total);
        // `min` also turns a NaN into the largest residual.
        Gap {
            residual: (difference / total).min(f64::MAX),
            log_target: top + total.ln(),
            mass: mass * top.exp(),
            shares,
        }
    }
}

/// log(target / weight) at one point.
#[inline]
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
