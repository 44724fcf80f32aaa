//! The translation-invariant update: one side's potential and a constant, optimised together.
//!
//! Adding λ to one potential and taking it from the other leaves the plan as it is, and plain Sinkhorn
//! corrects such a shift only by ε/ρ per iteration. Here the held side moves to `held + λ` and the other to
//! `−aprox(λ − softmin)`. The dual is concave in λ, with its maximum where both sides ask for the same mass.

use crate::model::{Constraint, Entropy, Side};
use crate::numeric::statistics::log_sum_exp;

/// Masses this close in log are equal, as far as sums in f64 can tell.
const EQUAL: f64 = 1e-11;
/// The search ends when its bracket is this share of ε times the first excess, which the next sweep corrects easily,
const RESOLUTION: f64 = 0.01;
/// or when Newton's method has cut the excess by this factor.
const NEWTON_REDUCTION: f64 = 1e-5;
/// The bracket grows by this factor until it holds the root.
const BRACKET_GROWTH: f64 = 8.0;
/// Enough to grow a bracket over f64's digits, and then to halve it over them.
const MAX_SEARCH_STEPS: usize = 100;

/// The new potential of `side`, from its softmin of `other`. Those two are translated first.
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

/// One side's potential, which is held up to a constant, and the side that is about to be updated.
struct Translation<'a> {
    epsilon: f64,
    held: &'a Constraint,
    potential: &'a [f64],
    updated: &'a Constraint,
    /// At the points of `updated`, of `potential`.
    softmin: &'a [f64],
}

impl Translation<'_> {
    /// The best λ, or one between 0 and it.
    fn optimal(&self) -> f64 {
        let shift = self.closed_form().unwrap_or_else(|| self.search());
        if shift.is_finite() { shift } else { 0.0 }
    }

    /// Under KL with a constant ρ, or balanced, both log masses are affine in λ.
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
        Some(if excess.abs() < EQUAL { 0.0 } else { excess / (held_rate + updated_rate) })
    }

    /// log(held side's mass / updated side's mass), which falls with λ, and minus its slope.
    /// The slope is NaN under TV and range.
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

    /// Newton's method inside a bracket. Without a slope, the bracket grows from 0 and is then halved.
    fn search(&self) -> f64 {
        let (first, mut rate) = self.excess(0.0);
        if first.is_nan() || first.abs() < EQUAL {
            return 0.0;
        }
        // The search is over the distance travelled uphill, which the domain of φ* may limit.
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
            if excess.abs() < EQUAL
                || rate.is_finite() && excess.abs() < NEWTON_REDUCTION * first.abs().min(1.0)
            {
                return direction * distance;
            }
            *(if excess > 0.0 { &mut near } else { &mut far }) = distance;
        }
        direction * near
    }
}

/// log Σ mass, and the mean of 1/stiffness by mass. `point` gives log(mass/weight) and the stiffness.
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
