//! Makes a plan feasible, with no pass, when its marginals have only upper limits, as in partial transport.
//!
//! Each row and column that may exceed its limit is scaled down to it, and the removed mass is not put back.
//! It is not known which rows lose the mass removed from a column, so that mass is charged at the steepest
//! slope of any row's duality gap, and vice versa:
//!
//! ```text
//! gap ≤ gap_a + gap_b + slope_a · removed_b + slope_b · removed_a
//! ```
//!
//! The slope is about the Lagrange multiplier of the mass, however far apart the points are.

use super::{CertificateInputs, Gap};
use crate::model::Side;

/// The effect on a certificate's duality gap of making the plan feasible by scaling one side's marginals down
/// to their upper limits.
#[derive(Default)]
struct Clipped {
    /// This side's terms of the duality gap, in cost units, after its own marginals are scaled down to their
    /// upper limits and before the other side's are.
    gap: f64,
    /// An upper bound on the growth of this side's duality gap per unit of mass that its points lose when the
    /// other side's marginals are scaled down to their upper limits.
    slope: f64,
    /// An upper bound on the total mass removed by scaling this side's marginals down to their upper limits.
    removed: f64,
    /// Lower and upper bounds on the total mass that remains after this side's marginals are scaled down to
    /// their upper limits.
    mass: (f64, f64),
}

impl CertificateInputs<'_> {
    /// Returns the duality gap of the plan scaled down to its marginals' upper limits, with lower and upper
    /// bounds on that plan's mass. Returns `None` unless the penalties allow every point to lose all its
    /// mass.
    pub(super) fn clipped(&self, marginals: &[Vec<f64>; 2]) -> Option<(Gap, (f64, f64))> {
        let [a, b] = Side::map_parallel(marginals[0].len().min(marginals[1].len()), |side| {
            self.clip(side, &marginals[side])
        });
        let (a, b) = (a?, b?);
        let gap = a.gap + b.gap + a.slope * b.removed + b.slope * a.removed;
        Some((Gap::of(gap), (a.mass.0 - b.removed, a.mass.1)))
    }

    /// Bounds the duality gap and the lost mass from scaling one side's `marginal` down to its upper limits.
    /// Returns `None` if a point's penalty forbids a marginal of 0.
    fn clip(&self, side: Side, marginal: &[f64]) -> Option<Clipped> {
        let (own, skipped, mut clipped) = (&self.sides[side], self.log_skipped(), Clipped::default());
        for i in own.support() {
            let (entropy, weight, rounding) = (own.penalty.at(i), own.weights[i], self.rounding_at(side, i));
            let [least, most] =
                [-rounding, rounding + skipped].map(|log_error| marginal[i] / weight * log_error.exp());
            let kept_most = most.min(entropy.ratio_bounds().1);
            let scale = if kept_most < most { kept_most / most } else { 1.0 };
            let kept_least = (scale * least).min(kept_most);
            let [empty, low, high] =
                entropy.duality_gaps(self.iterate.potentials[side][i], [0.0, kept_least, kept_most]);
            if empty == f64::INFINITY {
                return None;
            }
            // Scaling rows by u and columns by v costs `ε KL(uπv | π) ≤ ε Σ π (1 − uv)²`, which is at most
            // `2ε Σ π ((1 − u)² + (1 − v)²)`. This is one point's term of that bound.
            let scaling = 2.0 * self.iterate.epsilon * most * (1.0 - scale).powi(2);
            clipped.gap += weight * (low.max(high) + scaling);
            if empty > low && kept_least > 0.0 {
                // A point's duality gap is convex in its marginal, so the chord from a marginal of 0 to
                // `kept_least` bounds it from above.
                clipped.slope = clipped.slope.max((empty - low) / kept_least);
            }
            clipped.removed += weight * (most - kept_most);
            clipped.mass = (clipped.mass.0 + weight * kept_least, clipped.mass.1 + weight * kept_most);
        }
        Some(clipped)
    }
}
