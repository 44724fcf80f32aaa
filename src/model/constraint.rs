//! One side's weights and marginal penalty, in the form that the solvers use, and the check that the two
//! sides' total masses are compatible.

use super::measure::MASS_ROUNDING;
use super::penalty::{Entropy, Penalty};
use super::side::Side;
use crate::error::{Error, Result};
use crate::numeric::statistics::compensated_sum;

/// One side's marginal constraint, hard or soft: the side's weights, and the penalty on a marginal that
/// deviates from them.
#[derive(Clone, Debug)]
pub(crate) struct Constraint {
    pub weights: Vec<f64>,
    /// The natural logarithm of each weight, which is −∞ where the weight is 0.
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

    /// Returns the indices of the points whose weight is positive.
    pub fn support(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        (0..self.len()).filter(|&i| self.weights[i] > 0.0)
    }

    /// Returns `value(i, entropy)` for each point `i`, where `entropy` is the penalty's entropy function at
    /// that point.
    #[inline(always)]
    pub fn map(&self, value: impl Fn(usize, Entropy) -> f64) -> Vec<f64> {
        match self.penalty.uniform() {
            Some(entropy) => entropy.map_points(self.len(), value),
            None => (0..self.len()).map(|i| value(i, self.penalty.at(i))).collect(),
        }
    }

    /// Returns this side's potential after a Sinkhorn update: `−aprox(−softmin)` at each point.
    pub fn update(&self, softmin: &[f64], epsilon: f64) -> Vec<f64> {
        self.map(|i, entropy| entropy.update(softmin[i], epsilon))
    }

    /// Sets to 0 the weight of each isolated point (one whose softmin is +∞, as it has no partner at a finite
    /// cost), and returns the total penalty for destroying that mass. Fails if the penalty forbids destroying
    /// it. `side` only labels the error.
    pub fn drop_isolated(&mut self, side: Side, softmin: &[f64]) -> Result<f64> {
        let mut penalty_paid = 0.0;
        for i in (0..self.len()).filter(|&i| softmin[i] == f64::INFINITY) {
            if self.weights[i] > 0.0 {
                penalty_paid += self.weights[i] * self.penalty.at(i).phi(0.0);
            }
            if penalty_paid == f64::INFINITY {
                return Err(Error::Infeasible(format!(
                    "row {i} of {} reaches no mass at a finite cost, and its penalty forbids losing all of \
                     its own mass; use a penalty that allows it, such as kl:RHO or tv:RHO",
                    side.pick("a", "b")
                )));
            }
            (self.weights[i], self.log_weights[i]) = (0.0, f64::NEG_INFINITY);
        }
        Ok(penalty_paid)
    }

    /// Returns the bias `f + ε log α` of each point, from its potential `f` and weight `α`. The bias is all
    /// that the other side's softmin needs from this side. It is −∞ where the weight is 0.
    pub fn bias(&self, potential: &[f64], epsilon: f64) -> Vec<f64> {
        let bias = |(f, &log_weight): (&f64, &f64)| {
            if log_weight == f64::NEG_INFINITY { log_weight } else { f + epsilon * log_weight }
        };
        potential.iter().zip(&self.log_weights).map(bias).collect()
    }
}

/// Checks that some total mass of the plan satisfies the hard constraints of both sides. If they conflict
/// only by rounding (a relative [`MASS_ROUNDING`]), rescales b's weights to remove the conflict. A larger
/// conflict is an error.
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
    // Print ten significant digits, which hides the rounding error of the summed weights.
    let tidy = |mass: f64| format!("{mass:.9e}").parse().unwrap_or(mass);
    let [mass_a, mass_b] = masses.map(tidy);
    let (conflict, cure) = if low_a == high_a && low_b == high_b {
        ("balanced transport needs them equal".into(), "normalise the weights")
    } else {
        let [low_a, high_a, low_b, high_b] = [low_a, high_a, low_b, high_b].map(tidy);
        (
            format!("the plan's mass must be both in [{low_a}, {high_a}] and in [{low_b}, {high_b}]"),
            "widen the range, rescale the weights",
        )
    };
    Err(Error::Infeasible(format!(
        "a has mass {mass_a} and b has mass {mass_b}, but {conflict}; {cure}, or use an unbalanced penalty \
         such as kl:RHO"
    )))
}
