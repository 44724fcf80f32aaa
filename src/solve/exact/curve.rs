//! The marginal that a point under a smooth penalty asks for, as a function of its potential.

use super::candidates::scatter;
use crate::model::Entropy;

/// Every point asks for about this much mass at least, so that those whose mass underflows still have a best partner.
pub(super) const LEAST_MASS: f64 = 1e-280;
/// None asks for more than this, which leaves room for sums.
pub(super) const MOST_MASS: f64 = 1e280;
/// Some curves rise to infinity at a lowest potential. From this share above it they go on as a steep line, as f64 could
/// not follow them.
const KNEE: f64 = 2e-7;
/// Others end at a highest potential, and from this share under it they decay exponentially instead.
const TAIL: f64 = 1e-9;
/// A potential that ends this share under its lowest has a mass that nothing bounds.
const MAX_OVERSHOOT: f64 = 1e-3;

#[derive(Clone, Copy)]
pub(super) struct Curve {
    entropy: Entropy,
    weight: f64,
    least_mass: f64,
    /// The potential at which the line begins, and its least slope.
    knee: f64,
    line_slope: f64,
    /// The potential at which the decay begins.
    tail: f64,
}

impl Curve {
    /// `total_weight` is that of the whole problem, which the line reaches before the lowest potential.
    pub fn new(point: usize, entropy: Entropy, weight: f64, total_weight: f64) -> Self {
        // Unequal, so that the points with no mass have no ties.
        let least_mass = LEAST_MASS * (1.0 + (scatter(point, 0) % 4_096) as f64 / 4_096.0);
        let lowest = entropy.lowest_potential();
        Self {
            tail: entropy.highest_potential() * (1.0 - TAIL),
            entropy,
            weight,
            least_mass,
            knee: lowest * (1.0 - KNEE),
            line_slope: total_weight / (KNEE * -lowest),
        }
    }

    /// The mass, and how fast it falls with the potential.
    #[inline]
    pub fn at(&self, potential: f64) -> (f64, f64) {
        let on_curve = potential.max(self.knee).min(self.tail);
        let mut mass = self.weight * self.entropy.log_ratio(on_curve).exp();
        let mut slope = mass / self.entropy.stiffness(on_curve);
        if potential < self.knee {
            slope = slope.max(self.line_slope);
            mass += slope * (self.knee - potential);
        } else if potential > self.tail {
            mass *= ((self.tail - potential) / (TAIL * self.tail)).exp();
            slope = mass / (TAIL * self.tail);
        }
        if self.least_mass < mass && mass < MOST_MASS {
            (mass, slope)
        } else {
            (mass.clamp(self.least_mass, MOST_MASS), 0.0)
        }
    }

    /// The change of potential over which the mass changes by a factor of order 1.
    pub fn scale(&self) -> f64 {
        self.entropy.stiffness(0.0)
    }

    pub fn is_steep_at(&self, potential: f64) -> bool {
        potential < self.knee
    }

    pub fn steep_slope(&self) -> f64 {
        self.at(self.knee.next_down()).1
    }

    pub fn is_unbounded_at(&self, potential: f64) -> bool {
        potential < self.knee * (1.0 + MAX_OVERSHOOT)
    }
}
