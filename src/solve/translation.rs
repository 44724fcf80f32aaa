//! The translation-invariant Sinkhorn update (Séjourné, Vialard and Peyré, 2022), which maximises the dual
//! over one side's potential and a constant shift λ of the other's.
//!
//! Adding λ to one potential and subtracting it from the other leaves the plan unchanged, and plain Sinkhorn
//! removes only a fraction of about ε/ρ of such an error per iteration. Here
//!
//! ```text
//! held ← held + λ        updated ← −aprox(λ − softmin)
//! ```
//!
//! The dual is concave in λ, and is highest where the two sides' target marginals have the same total mass.

use crate::model::{Constraint, Entropy, Side};
use crate::numeric::statistics::log_sum_exp;

/// In the translation-invariant update, the two sides' total masses count as equal, and need no further
/// shift, if their logarithms differ by less than this, which is about the error of their f64 sums.
const EQUAL_LOG_MASSES: f64 = 1e-11;
/// The search for the translation-invariant update's constant shift stops when its bracket is narrower than
/// this fraction of ε times the initial log mass ratio (capped at 1). The next Sinkhorn iteration easily
/// corrects an error that small.
const RESOLUTION: f64 = 0.01;
/// The search for the translation-invariant update's constant shift also stops when Newton steps have reduced
/// the log ratio of the two sides' masses by this factor.
const NEWTON_REDUCTION: f64 = 1e-5;
/// The factor by which the translation-invariant update's trial shift of the potential grows at each step
/// until it brackets the optimum.
const BRACKET_GROWTH: f64 = 8.0;
/// The most steps in the search for the translation-invariant update's constant shift: enough to grow a
/// bracket across f64's 16 digits and then to bisect it to full precision.
const MAX_SEARCH_STEPS: usize = 100;

/// Returns the new potential of `side` by a translation-invariant update. `softmin` is the softmin at its
/// points of `other`, the other side's potential. The optimal constant is first added to `other` and
/// subtracted from `softmin`, in place.
pub(super) fn translated_update(
    sides: &[Constraint; 2],
    side: Side,
    other: &mut [f64],
    softmin: &mut [f64],
    epsilon: f64,
) -> Vec<f64> {
    let (held, updated) = (&sides[side.other()], &sides[side]);
    let shift = Translation { epsilon, held, potential: other, updated, softmin }.optimal();
    if shift != 0.0 {
        for (i, potential) in other.iter_mut().enumerate() {
            *potential = (*potential + shift).max(held.penalty.at(i).lowest_potential());
        }
        softmin.iter_mut().for_each(|softmin| *softmin -= shift);
    }
    updated.update(softmin, epsilon)
}

/// The one-dimensional problem of finding the best constant λ to add to the `held` side's potential before
/// the `updated` side takes its Sinkhorn update.
struct Translation<'a> {
    epsilon: f64,
    held: &'a Constraint,
    potential: &'a [f64],
    updated: &'a Constraint,
    /// The softmin at each point of the side that is about to take its Sinkhorn update, computed from the
    /// other side's `potential` before any shift.
    softmin: &'a [f64],
}

impl Translation<'_> {
    /// Returns the constant λ whose addition to one side's potential maximises the dual, or an approximation
    /// between 0 and that optimum. Returns 0 if the result is not finite.
    fn optimal(&self) -> f64 {
        let shift = self.closed_form().unwrap_or_else(|| self.search());
        if shift.is_finite() { shift } else { 0.0 }
    }

    /// Returns the optimal constant shift λ of the potential in closed form if each side is balanced or KL
    /// with one ρ, where both log masses are affine in λ. Returns `None` for other penalties.
    fn closed_form(&self) -> Option<f64> {
        let rate = |constraint: &Constraint, epsilon: f64| {
            Some(1.0 / (constraint.penalty.uniform()?.kl_rho()? + epsilon))
        };
        let (held_rate, updated_rate) = (rate(self.held, 0.0)?, rate(self.updated, self.epsilon)?);
        if held_rate + updated_rate == 0.0 {
            return Some(0.0);
        }
        let log_mass = |constraint: &Constraint, values: &[f64], rate: f64| {
            log_sum_exp(constraint.support().map(|i| constraint.log_weights[i] - rate * values[i]))
        };
        let excess = log_mass(self.held, self.potential, held_rate)
            - log_mass(self.updated, self.softmin, updated_rate);
        Some(if excess.abs() < EQUAL_LOG_MASSES { 0.0 } else { excess / (held_rate + updated_rate) })
    }

    /// Returns `log(held side's mass / updated side's mass)`, and its negated derivative, when `shift` is
    /// added to the held side's potential and the other side then takes its Sinkhorn update. The log ratio
    /// decreases with `shift` and is 0 at the optimum. The derivative is NaN under TV and range penalties.
    fn excess(&self, shift: f64) -> (f64, f64) {
        let (held, held_rate) = log_mass_and_rate(self.held, |i, entropy| {
            let potential = (self.potential[i] + shift).max(entropy.lowest_potential());
            (entropy.log_ratio(potential), entropy.stiffness(potential))
        });
        let (updated, updated_rate) = log_mass_and_rate(self.updated, |i, entropy| {
            let softmin = self.softmin[i] - shift;
            let potential = entropy.update(softmin, self.epsilon);
            ((potential - softmin) / self.epsilon, entropy.stiffness(potential) + self.epsilon)
        });
        (held - updated, held_rate + updated_rate)
    }

    /// Returns the constant shift of the potential at which the two sides' total masses agree, by Newton's
    /// method safeguarded with a bracket. Where there is no derivative, it grows the bracket from 0 and then
    /// bisects.
    fn search(&self) -> f64 {
        let (first, mut rate) = self.excess(0.0);
        if first.is_nan() || first.abs() < EQUAL_LOG_MASSES {
            return 0.0;
        }
        // Search over the distance |λ| in the direction in which the dual rises. The domain of the conjugate
        // φ* may limit how far the shifted potential can fall.
        let direction = first.signum();
        let room =
            self.held.support().map(|i| self.potential[i] - self.held.penalty.at(i).lowest_potential());
        let limit = if direction > 0.0 { f64::INFINITY } else { room.fold(f64::INFINITY, f64::min) };
        let resolution = RESOLUTION * self.epsilon * first.abs().min(1.0);
        let (mut near, mut far) = (0.0, f64::INFINITY);
        let (mut distance, mut excess) = (0.0, first.abs());
        for _ in 0..MAX_SEARCH_STEPS {
            if near >= limit || far - near <= resolution {
                break;
            }
            distance = match distance + excess / rate {
                newton if newton > near && newton < far => newton,
                _ if far.is_finite() => near.midpoint(far),
                _ => resolution.max(BRACKET_GROWTH * near),
            }
            .min(limit);
            (excess, rate) = self.excess(direction * distance);
            excess *= direction;
            if excess.abs() < EQUAL_LOG_MASSES
                || rate.is_finite() && excess.abs() < NEWTON_REDUCTION * first.abs().min(1.0)
            {
                return direction * distance;
            }
            *(if excess > 0.0 { &mut near } else { &mut far }) = distance;
        }
        direction * near
    }
}

/// Returns the logarithm of one side's total mass, and the rate at which that falls as the potentials rise:
/// the mass-weighted mean of `1 / stiffness`. `point` returns a point's `log(mass / weight)` and its
/// [`Entropy::stiffness`].
fn log_mass_and_rate(constraint: &Constraint, point: impl Fn(usize, Entropy) -> (f64, f64)) -> (f64, f64) {
    let term = |i: usize| {
        let (log_ratio, stiffness) = point(i, constraint.penalty.at(i));
        (constraint.log_weights[i] + log_ratio, stiffness)
    };
    let terms: Vec<(f64, f64)> =
        constraint.support().map(term).filter(|term| term.0 > f64::NEG_INFINITY).collect();
    let top = terms.iter().map(|term| term.0).fold(f64::NEG_INFINITY, f64::max);
    let (mut mass, mut rate) = (0.0, 0.0);
    for (log_mass, stiffness) in terms {
        let share = (log_mass - top).exp();
        mass += share;
        rate += share / stiffness;
    }
    (top + mass.ln(), rate / mass)
}
