//! One side of a problem as the iterations see it.

use super::{Entropy, Penalty};

/// The weights that a marginal is held to, and the penalty that holds it.
#[derive(Clone, Debug)]
pub(crate) struct Constraint {
    pub weights: Vec<f64>,
    /// −∞ where the weight is 0.
    pub log_weights: Vec<f64>,
    pub penalty: Penalty,
}

impl Constraint {
    pub fn new(weights: Vec<f64>, penalty: Penalty) -> Self {
        Self { log_weights: weights.iter().map(|w| w.ln()).collect(), weights, penalty }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn mass(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// The points that have weight.
    pub fn support(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        (0..self.len()).filter(|&i| self.weights[i] > 0.0)
    }

    /// `value(i, entropy at i)` for each point. The commonest penalties get loops of their own, with no branch.
    #[inline(always)]
    pub fn map(&self, value: impl Fn(usize, Entropy) -> f64) -> Vec<f64> {
        let mut values = vec![0.0; self.len()];
        let points = values.iter_mut().enumerate();
        match self.penalty.uniform() {
            Some(Entropy::Balanced) => points.for_each(|(i, slot)| *slot = value(i, Entropy::Balanced)),
            Some(Entropy::Kl { rho }) => points.for_each(|(i, slot)| *slot = value(i, Entropy::Kl { rho })),
            _ => points.for_each(|(i, slot)| *slot = value(i, self.penalty.at(i))),
        }
        values
    }

    /// −aprox(−softmin), point by point.
    pub fn update(&self, softmin: &[f64], epsilon: f64) -> Vec<f64> {
        self.map(|i, entropy| entropy.update(softmin[i], epsilon))
    }

    /// f + ε log α: all that the other side's softmin needs to know of this one.
    pub fn bias(&self, potential: &[f64], epsilon: f64) -> Vec<f64> {
        potential.iter().zip(&self.log_weights).map(|(f, log_weight)| f + epsilon * log_weight).collect()
    }
}
