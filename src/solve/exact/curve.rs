//! The optimal marginal of a point under a smooth penalty, as a decreasing function of its potential `f`:
//!
//! ```text
//! mass(f) = weight · φ*′(−f)
//! ```
//!
//! where φ* is the convex conjugate of the penalty's entropy function. Both ends are modified to stay
//! positive and finite in f64.

use super::candidates::pseudo_random;
use crate::model::Entropy;

/// The approximate floor that the exact solver puts on a point's marginal under a smooth penalty, so that a
/// point whose mass underflows still has a best partner.
pub(super) const MASS_FLOOR: f64 = 1e-280;
/// The exact solver's cap on a point's marginal under a smooth penalty, low enough that sums of marginals do
/// not overflow.
pub(super) const MASS_CEILING: f64 = 1e280;
/// Under some penalties the marginal tends to infinity at a lowest potential, too steeply for f64 to resolve.
/// Within this relative distance of that potential, the exact solver replaces the marginal's curve by a steep
/// straight line.
const KNEE: f64 = 2e-7;
/// Under some penalties the marginal reaches 0 at a highest potential. From this relative distance below that
/// potential, the exact solver replaces the marginal's curve by an exponential decay, which stays positive.
const TAIL: f64 = 1e-9;
/// If the simplex ends with a potential below the lowest that its smooth penalty allows by more than this
/// fraction, the point's mass is taken to be unbounded.
const MAX_OVERSHOOT: f64 = 1e-3;

/// The optimal marginal of one point under a smooth penalty, as a decreasing function of its potential.
#[derive(Clone, Copy)]
pub(super) struct MarginalCurve {
    entropy: Entropy,
    weight: f64,
    least_mass: f64,
    /// The potential below which the marginal follows a steep straight line, instead of following the
    /// penalty's curve to infinity.
    knee: f64,
    /// The minimum steepness, in mass per unit of potential, of the straight line that the marginal follows
    /// at potentials below `knee`.
    line_slope: f64,
    /// The potential above which the marginal decays exponentially, instead of following the penalty's curve
    /// to 0.
    tail: f64,
}

impl MarginalCurve {
    /// Returns the curve of optimal marginal against potential for the point with index `point`.
    /// `total_weight` is the sum of all the problem's weights: where the curve has a pole, the straight line
    /// that replaces it is steep enough to reach that mass there.
    pub fn new(point: usize, entropy: Entropy, weight: f64, total_weight: f64) -> Self {
        // Each point gets a slightly different least marginal, so that points with no mass are not tied with
        // each other.
        let least_mass = MASS_FLOOR * (1.0 + (pseudo_random(point, 0) % 4_096) as f64 / 4_096.0);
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

    /// Returns the marginal at `potential`, and its slope `−d mass / d potential`. The slope is 0 where the
    /// marginal is clamped.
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
        if self.least_mass < mass && mass < MASS_CEILING {
            (mass, slope)
        } else {
            (mass.clamp(self.least_mass, MASS_CEILING), 0.0)
        }
    }

    /// Returns the change of potential, in cost units, over which the marginal changes by a factor of about e
    /// near a potential of 0. Under KL it is ρ.
    pub fn scale(&self) -> f64 {
        self.entropy.stiffness(0.0)
    }

    /// Returns whether `potential` is on the steep straight line that replaces the marginal's curve near the
    /// potential at which the marginal would be infinite.
    pub fn is_steep_at(&self, potential: f64) -> bool {
        potential < self.knee
    }

    /// Returns `−d mass / d potential` on the steep straight line that replaces the marginal's curve near its
    /// pole.
    pub fn steep_slope(&self) -> f64 {
        self.at(self.knee.next_down()).1
    }

    /// Returns whether `potential` is so far below the penalty's domain that the point's mass is unbounded.
    pub fn is_unbounded_at(&self, potential: f64) -> bool {
        potential < self.knee * (1.0 + MAX_OVERSHOOT)
    }
}
