//! Repairs a plan whose marginals have only a ceiling, as in partial transport, with no pass.
//!
//! Each row and each column that may be over its ceiling is scaled down to it, and the mass that this removes is not put back. Where a
//! column's loss falls among the rows is not known, so it is charged at the steepest slope of any row's duality gap, and likewise for
//! the rows. That slope is about the price of mass, however far apart the points are.

use super::{Evidence, Gap};
use crate::model::Side;

/// What scaling one side's points to their ceilings does.
#[derive(Default)]
struct Clipped {
    /// This side's terms of the duality gap, before the other side is scaled.
    gap: f64,
    /// The most that those grow for each unit of mass that a point then loses.
    slope: f64,
    /// The most mass that is removed.
    removed: f64,
    /// The least and the most mass that is left.
    mass: (f64, f64),
}

impl Evidence<'_> {
    /// The gap of the clipped plan, with the least and the most of its mass. It is `None` unless every point may lose all its mass.
    pub(super) fn clipped(&self, marginals: &[Vec<f64>; 2]) -> Option<(Gap, (f64, f64))> {
        let [a, b] = Side::both_at_once(marginals[0].len().min(marginals[1].len()), |side| {
            self.clip(side, &marginals[side])
        });
        let (a, b) = (a?, b?);
        let gap = a.gap + b.gap + a.slope * b.removed + b.slope * a.removed;
        Some((Gap::of(gap), (a.mass.0 - b.removed, a.mass.1)))
    }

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
            // ε KL(uπv | π) is at most ε Σ π (1 − uv)², and so at most 2ε Σ π ((1 − u)² + (1 − v)²).
            let scaling = 2.0 * self.iterate.epsilon * most * (1.0 - scale).powi(2);
            clipped.gap += weight * (low.max(high) + scaling);
            if empty > low && kept_least > 0.0 {
                // The gap is convex in the marginal, so it stays under its chord from 0.
                clipped.slope = clipped.slope.max((empty - low) / kept_least);
            }
            clipped.removed += weight * (most - kept_most);
            clipped.mass = (clipped.mass.0 + weight * kept_least, clipped.mass.1 + weight * kept_most);
        }
        Some(clipped)
    }
}
