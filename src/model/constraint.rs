//! One side of a problem as the iterations see it.

use super::measure::MASS_ROUNDING;
use super::penalty::{Entropy, Penalty};
use super::side::Side;
use crate::error::{Error, Result};
use crate::numeric::statistics::compensated_sum;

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
        compensated_sum(&self.weights)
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

    /// Takes the weight off points whose softmin is infinite, and returns the penalty for losing it.
    pub fn drop_isolated(&mut self, side: Side, softmin: &[f64]) -> Result<f64> {
        let mut penalty_paid = 0.0;
        for i in (0..self.len()).filter(|&i| softmin[i] == f64::INFINITY) {
            if self.weights[i] > 0.0 {
                penalty_paid += self.weights[i] * self.penalty.at(i).phi(0.0);
            }
            if penalty_paid == f64::INFINITY {
                return Err(Error::Infeasible(format!(
                    "row {i} of {} reaches no mass at a finite cost, and its penalty forbids losing all of its own; \
                     use one that allows it, such as kl:RHO or tv:RHO",
                    side.pick("a", "b")
                )));
            }
            (self.weights[i], self.log_weights[i]) = (0.0, f64::NEG_INFINITY);
        }
        Ok(penalty_paid)
    }

    /// f + ε log α: all that the other side's softmin needs to know of this one. It is −∞ where there is no weight.
    pub fn bias(&self, potential: &[f64], epsilon: f64) -> Vec<f64> {
        let bias = |(f, &log_weight): (&f64, &f64)| {
            if log_weight == f64::NEG_INFINITY { log_weight } else { f + epsilon * log_weight }
        };
        potential.iter().zip(&self.log_weights).map(bias).collect()
    }
}

/// Checks that some total mass suits both sides, scaling b's weights if it takes only a rounding.
pub(crate) fn reconcile_masses(sides: &mut [Constraint; 2]) -> Result<()> {
    let masses = sides.each_ref().map(Constraint::mass);
    let [(low_a, high_a), (low_b, high_b)] = Side::BOTH.map(|side| {
        let (low, high) = sides[side].penalty.at(0).ratio_bounds();
        (low * masses[side], high * masses[side])
    });
    let scale = if low_a > high_b {
        low_a / high_b
    } else if low_b > high_a {
        high_a / low_b
    } else {
        return Ok(());
    };
    if (scale - 1.0).abs() <= MASS_ROUNDING {
        let b = &sides[Side::B];
        sides[Side::B] = Constraint::new(b.weights.iter().map(|w| w * scale).collect(), b.penalty.clone());
        return Ok(());
    }
    // Ten digits hide the rounding of the sums.
    let tidy = |mass: f64| format!("{mass:.9e}").parse().unwrap_or(mass);
    let [mass_a, mass_b] = masses.map(tidy);
    let (conflict, remedy) = if low_a == high_a && low_b == high_b {
        ("balanced transport needs them equal".into(), "normalise the weights")
    } else {
        let [low_a, high_a, low_b, high_b] = [low_a, high_a, low_b, high_b].map(tidy);
        (
            format!("the plan's must be both in [{low_a}, {high_a}] and in [{low_b}, {high_b}]"),
            "widen the range, rescale the weights",
        )
    };
    Err(Error::Infeasible(format!(
        "a has mass {mass_a} and b has mass {mass_b}, but {conflict}; {remedy}, or use an unbalanced penalty such as kl:RHO"
    )))
}
