//! One side of a problem as the iterations see it.

use super::penalty::{Entropy, Penalty};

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

    /// `value(i, entropy at i)` for each point.
    #[inline(always)]
    pub fn map(&self, value: impl Fn(usize, Entropy) -> f64) -> Vec<f64> {
        match self.penalty.uniform() {
            Some(entropy) => entropy.map_points(self.len(), value),
            None => (0..self.len()).map(|i| value(i, self.penalty.at(i))).collect(),
        }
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
