//! The entropy function φ of each kind of penalty, its convex conjugate φ*, and its anisotropic proximity
//! operator (aprox), as in Séjourné, Peyré and Vialard, *Unbalanced Optimal Transport, from Theory to
//! Numerics*.
//!
//! ```text
//! p        = marginal / weight, the mass ratio at a point
//! φ*(q)    = sup over p ≥ 0 of (p q − φ(p))
//! aprox(x) = argmin over q of (ε exp((x − q) / ε) + φ*(q))
//! f        ← −aprox(−softmin), the Sinkhorn update of a potential
//! ```
//!
//! [`EntropyKind`] is private to this file, so adding a penalty takes changes here and one file in
//! `shaders/aprox/`.

use std::fmt;

use super::Penalty;
use crate::error::{Result, check_positive, invalid};

/// The list of penalty names and their parameters, for the error message when parsing fails.
pub(super) const NAMES: &str =
    "balanced, free, kl:RHO, tv:RHO, range:LO:HI, berg:RHO, hellinger:RHO, power:RHO:S";

/// The entropy function φ of a marginal penalty at one point, scaled by its strength ρ.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Entropy {
    kind: EntropyKind,
    /// The Lagrange multiplier λ: a price per unit of mass that adds `λ p` to φ(p). The conjugate and the
    /// formulas derived from it are therefore evaluated at `f + λ` instead of the potential `f`.
    multiplier: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum EntropyKind {
    Balanced,
    Kl {
        rho: f64,
    },
    Tv {
        rho: f64,
    },
    Range {
        low: f64,
        high: f64,
    },
    /// The power entropy with exponent `s ≠ 1`, which is Berg's entropy at `s = 0`. Formulas in this file
    /// write `t = 1/(1 − s)`.
    Power {
        rho: f64,
        s: f64,
    },
}

use EntropyKind::{Balanced, Kl, Power, Range, Tv};

impl Penalty {
    /// Returns the hard constraint that the marginal equals the weights.
    ///
    /// ```
    /// let penalty = ferrot::Penalty::balanced();
    /// assert_eq!(penalty.divergence([1.0], [1.0])?, 0.0);
    /// assert_eq!(penalty.divergence([0.9], [1.0])?, f64::INFINITY);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn balanced() -> Self {
        Self::of(Entropy::of(Balanced))
    }

    /// Returns the penalty that allows any marginal at no cost. It equals the [`range`](Self::range) from 0
    /// to ∞.
    ///
    /// ```
    /// assert_eq!(ferrot::Penalty::free().divergence([0.0, 7.0], [1.0, 1.0])?, 0.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn free() -> Self {
        Self::range(0.0, f64::INFINITY)
    }

    /// Returns the Kullback-Leibler penalty of strength `rho > 0`: `φ(p) = ρ(p log p − p + 1)`.
    ///
    /// ```
    /// // Destroying a unit of mass costs φ(0) = ρ.
    /// assert_eq!(ferrot::Penalty::kl(0.5).divergence([0.0], [1.0])?, 0.5);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn kl(rho: f64) -> Self {
        Self::of(Entropy::of(Kl { rho }))
    }

    /// Returns the total variation penalty of strength `rho > 0`: `φ(p) = ρ|p − 1|`.
    ///
    /// ```
    /// // Each unit of mass that is created or destroyed costs ρ.
    /// assert_eq!(ferrot::Penalty::tv(0.5).divergence([4.0], [1.0])?, 1.5);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn tv(rho: f64) -> Self {
        Self::of(Entropy::of(Tv { rho }))
    }

    /// Returns the hard constraint that the marginal lies between `low` and `high` times the weights, with
    /// `0 ≤ low ≤ 1 ≤ high`.
    ///
    /// ```
    /// let penalty = ferrot::Penalty::range(0.5, 2.0);
    /// assert_eq!(penalty.divergence([1.5], [1.0])?, 0.0);
    /// assert_eq!(penalty.divergence([3.0], [1.0])?, f64::INFINITY);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn range(low: f64, high: f64) -> Self {
        Self::of(Entropy::of(Range { low, high }))
    }

    /// Returns the power entropy of strength `rho > 0` and exponent `s`:
    /// `φ(p) = ρ(pˢ − s(p − 1) − 1) / (s(s − 1))`. `s = 1` gives [`kl`](Self::kl), and `s = 0` gives
    /// [`berg`](Self::berg).
    ///
    /// ```
    /// // With s = 2, φ(p) = ρ(p − 1)² / 2.
    /// let divergence = ferrot::Penalty::power(1.0, 2.0).divergence([3.0], [1.0])?;
    /// assert!((divergence - 2.0).abs() < 1e-12);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn power(rho: f64, s: f64) -> Self {
        if s == 1.0 { Self::kl(rho) } else { Self::of(Entropy::of(Power { rho, s })) }
    }

    /// Returns the Hellinger penalty of strength `rho > 0`, which is the power entropy with `s = ½`:
    /// `φ(p) = 2ρ(√p − 1)²`.
    ///
    /// ```
    /// let divergence = ferrot::Penalty::hellinger(1.0).divergence([4.0], [1.0])?;
    /// assert!((divergence - 2.0).abs() < 1e-12);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn hellinger(rho: f64) -> Self {
        Self::power(rho, 0.5)
    }

    /// Returns the Berg (reverse Kullback-Leibler) penalty of strength `rho > 0`: `φ(p) = ρ(p − 1 − log p)`.
    ///
    /// ```
    /// // No point may lose all of its mass.
    /// assert_eq!(ferrot::Penalty::berg(1.0).divergence([0.0], [1.0])?, f64::INFINITY);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn berg(rho: f64) -> Self {
        Self::power(rho, 0.0)
    }

    /// Returns the penalty for the parts of a text such as `range:0.5:2`, or `None` if the name is unknown or
    /// has the wrong number of parameters.
    pub(super) fn named(name: &str, numbers: &[f64]) -> Option<Self> {
        Some(match (name, numbers) {
            ("balanced", []) => Self::balanced(),
            ("free", []) => Self::free(),
            ("kl", &[rho]) => Self::kl(rho),
            ("tv", &[rho]) => Self::tv(rho),
            ("range", &[low, high]) => Self::range(low, high),
            ("berg", &[rho]) => Self::berg(rho),
            ("hellinger", &[rho]) => Self::hellinger(rho),
            ("power", &[rho, s]) => Self::power(rho, s),
            _ => return None,
        })
    }
}

impl Entropy {
    const fn of(kind: EntropyKind) -> Self {
        Self { kind, multiplier: 0.0 }
    }

    /// Returns a copy with `price` added to the Lagrange multiplier, which adds `price · p` to φ(p).
    #[inline]
    pub fn plus_multiplier(self, price: f64) -> Self {
        Self { multiplier: self.multiplier + price, ..self }
    }

    /// One entropy of each kind, so that tests can cover every aprox shader.
    #[cfg(test)]
    pub const EXAMPLES: [Self; 5] = [
        Self::of(Balanced),
        Self::of(Kl { rho: 1.0 }),
        Self::of(Tv { rho: 1.0 }),
        Self::of(Range { low: 0.5, high: 2.0 }),
        Self::of(Power { rho: 1.0, s: 0.5 }),
    ];

    pub(super) fn check(self, argument: &'static str) -> Result<()> {
        match self.kind {
            Range { low, high } if !((0.0..=1.0).contains(&low) && high >= 1.0) => {
                Err(invalid(argument, format!("a range needs 0 ≤ LO ≤ 1 ≤ HI, not {low} to {high}")))
            }
            Power { s, .. } if !s.is_finite() => {
                Err(invalid(argument, format!("the exponent must be finite, not {s}")))
            }
            Kl { rho } | Tv { rho } | Power { rho, .. } => {
                check_positive("rho", rho).map_err(|error| invalid(argument, error.to_string()))
            }
            Balanced | Range { .. } => Ok(()),
        }
    }

    /// Returns the strength ρ, or `None` for a hard constraint (balanced or a range).
    #[inline]
    pub fn rho(self) -> Option<f64> {
        match self.kind {
            Kl { rho } | Tv { rho } | Power { rho, .. } => Some(rho),
            Balanced | Range { .. } => None,
        }
    }

    /// Returns a copy with the penalty's strength set to `rho`. A hard constraint has no strength, and is
    /// returned unchanged.
    #[inline]
    pub fn with_rho(self, rho: f64) -> Self {
        let kind = match self.kind {
            Kl { .. } => Kl { rho },
            Tv { .. } => Tv { rho },
            Power { s, .. } => Power { rho, s },
            hard @ (Balanced | Range { .. }) => hard,
        };
        Self { kind, ..self }
    }

    /// Returns the penalty's entropy function for costs that have been divided by `unit`: ρ and the Lagrange
    /// multiplier are divided by `unit` too.
    pub fn in_units_of(self, unit: f64) -> Self {
        Self {
            multiplier: self.multiplier / unit,
            ..self.rho().map_or(self, |rho| self.with_rho(rho / unit))
        }
    }

    /// Returns ρ for KL with no Lagrange multiplier, ∞ for a balanced constraint (KL's limit as ρ → ∞), and
    /// `None` otherwise. In those two cases the aprox operator is linear.
    pub fn kl_rho(self) -> Option<f64> {
        match self.kind {
            Balanced => Some(f64::INFINITY),
            Kl { rho } if self.multiplier == 0.0 => Some(rho),
            _ => None,
        }
    }

    /// Returns ρ for Berg's entropy (reverse KL), and `None` for any other.
    pub fn berg_rho(self) -> Option<f64> {
        if let Power { rho, s: 0.0 } = self.kind { Some(rho) } else { None }
    }

    /// Returns `value(i, self)` for each of the `len` points `i` that share this penalty. Balanced and KL,
    /// the commonest penalties, get separate loops in which the kind of penalty is a constant, so that the
    /// compiler can remove the branch on it and vectorise.
    #[inline(always)]
    pub fn map_points(self, len: usize, value: impl Fn(usize, Self) -> f64) -> Vec<f64> {
        let mut values = vec![0.0; len];
        let points = values.iter_mut().enumerate();
        match self.kind {
            Balanced => points.for_each(|(i, slot)| *slot = value(i, Self { kind: Balanced, ..self })),
            Kl { rho } => points.for_each(|(i, slot)| *slot = value(i, Self { kind: Kl { rho }, ..self })),
            _ => points.for_each(|(i, slot)| *slot = value(i, self)),
        }
        values
    }

    /// Returns φ(p), the penalty per unit of weight at the ratio `p = marginal / weight ≥ 0`, including the
    /// Lagrange multiplier's term.
    pub fn phi(self, p: f64) -> f64 {
        let without_multiplier = match self.kind {
            Balanced | Range { .. } => {
                let (low, high) = self.ratio_bounds();
                if (low..=high).contains(&p) { 0.0 } else { f64::INFINITY }
            }
            Kl { rho } if p == 0.0 => rho,
            Kl { rho } => rho * (p * p.ln() - (p - 1.0)),
            Tv { rho } => rho * (p - 1.0).abs(),
            Power { rho, s: 0.0 } => rho * (p - 1.0 - p.ln()),
            Power { rho, s } => rho * ((s * p.ln()).exp_m1() - s * (p - 1.0)) / (s * (s - 1.0)),
        };
        if self.multiplier == 0.0 { without_multiplier } else { without_multiplier + self.multiplier * p }
    }

    /// Returns the recession constant, the limit of φ(p)/p as p → ∞. It is the penalty per unit of marginal
    /// mass at a point whose weight is 0.
    pub fn recession(self) -> f64 {
        self.multiplier
            + match self.kind {
                Tv { rho } => rho,
                Range { high: f64::INFINITY, .. } => 0.0,
                Power { rho, s } if s < 1.0 => rho / (1.0 - s),
                _ => f64::INFINITY,
            }
    }

    /// Returns the lowest and the highest ratio `p = marginal / weight` that the penalty allows: the ends of
    /// the interval on which φ is finite. φ may be infinite at an end itself.
    pub fn ratio_bounds(self) -> (f64, f64) {
        match self.kind {
            Balanced => (1.0, 1.0),
            Range { low, high } => (low, high),
            _ => (0.0, f64::INFINITY),
        }
    }

    /// Returns the lowest potential `f` at which the dual term −φ*(−f) is finite, or −∞ if there is no such
    /// limit.
    #[inline]
    pub fn lowest_potential(self) -> f64 {
        let without_multiplier = match self.kind {
            Tv { rho } => -rho,
            Range { high: f64::INFINITY, .. } => 0.0,
            Power { rho, s } if s < 1.0 => -rho / (1.0 - s) * (1.0 - 2.0 * f64::EPSILON),
            _ => f64::NEG_INFINITY,
        };
        // Round up if needed, so that `lowest + multiplier` is still in the domain of the conjugate.
        let lowest = without_multiplier - self.multiplier;
        if lowest + self.multiplier < without_multiplier { lowest.next_up() } else { lowest }
    }

    /// Returns the potential above which the point's optimal marginal is 0, or +∞ if it is positive at every
    /// potential.
    pub fn highest_potential(self) -> f64 {
        0.0 - self.multiplier
            + match self.kind {
                Tv { rho } => rho,
                Range { low: 0.0, .. } => 0.0,
                Power { rho, s } if s > 1.0 => rho / (s - 1.0),
                _ => f64::INFINITY,
            }
    }

    /// For a piecewise linear φ (balanced, TV or range), returns the optimal ratio marginal/weight as a step
    /// function of the potential. Each entry is `(potential, ratio just below that potential)`, in descending
    /// order of potential, starting at +∞. Unused entries have the potential −∞. Returns `None` for a smooth
    /// φ.
    pub fn steps(self) -> Option<[(f64, f64); 3]> {
        let none = (f64::NEG_INFINITY, 0.0);
        let steps = match self.kind {
            Balanced => [(f64::INFINITY, 1.0), none, none],
            Tv { rho } => [(f64::INFINITY, 0.0), (rho, 1.0), (-rho, f64::INFINITY)],
            Range { low, high } => [(f64::INFINITY, low), (0.0, high), none],
            Kl { .. } | Power { .. } => return None,
        };
        Some(steps.map(|(potential, ratio)| (potential - self.multiplier, ratio)))
    }

    /// Returns −φ*(−f): the term of the dual objective for a point with potential `f`, per unit of weight.
    #[inline]
    pub fn dual(self, f: f64) -> f64 {
        let f = f + self.multiplier;
        match self.kind {
            Balanced => f,
            Kl { rho } => -rho * (-f / rho).exp_m1(),
            Tv { rho } => f.min(rho),
            Range { low, high } => f * if f < 0.0 { high } else { low },
            Power { rho, s: 0.0 } => rho * (f / rho).ln_1p(),
            Power { rho, s } => -rho / s * (s / (s - 1.0) * log_base(f, rho, s)).exp_m1(),
        }
    }

    /// Returns log φ*′(−f): the log of the ratio marginal/weight that is optimal at the potential `f`. At the
    /// kinks of TV and range it returns the limit from above `f`.
    #[inline]
    pub fn log_ratio(self, f: f64) -> f64 {
        let f = f + self.multiplier;
        match self.kind {
            Balanced => 0.0,
            Kl { rho } => -f / rho,
            Tv { rho } if f < rho => 0.0,
            Tv { .. } => f64::NEG_INFINITY,
            Range { low, high } => if f < 0.0 { high } else { low }.ln(),
            Power { rho, s } => log_base(f, rho, s) / (s - 1.0),
        }
    }

    /// For a piecewise linear penalty (balanced, TV or range), returns the ratio marginal/weight that is
    /// optimal just above the potential `f`. Returns 0 for a smooth penalty.
    pub fn piecewise_ratio(self, f: f64) -> f64 {
        self.steps().into_iter().flatten().rfind(|step| step.0 > f).map_or(0.0, |step| step.1)
    }

    /// Returns log(target / weight) at a point with potential `f`. The target is the marginal that optimality
    /// requires there, which the residual compares with the plan's marginal.
    #[inline(always)]
    pub fn log_target_ratio(self, f: f64, softmin: f64, epsilon: f64) -> f64 {
        match self.kind {
            // φ* has kinks, where its derivative is not unique, so the target is the marginal after an exact
            // Sinkhorn update.
            Tv { .. } | Range { .. } => (self.update(softmin, epsilon) - softmin) / epsilon,
            // log φ*′ is infinitely steep where 1 + f/ρt = 0, so near there the rounding of f spans a wide
            // interval of ratios. The target is the ratio in that interval that is nearest to the plan's.
            Power { rho, s } if (f + self.multiplier) * (1.0 - s) < -0.999 * rho => {
                let rounding = 4.0 * f64::EPSILON * (f.abs() + self.multiplier.abs());
                let (low, high) = (self.log_ratio(f + rounding), self.log_ratio(f - rounding));
                ((f - softmin) / epsilon).max(low).min(high)
            }
            _ => self.log_ratio(f),
        }
    }

    /// Returns the local stiffness `−1 / (d log ratio / df)`, in cost units: the rise of the potential `f`
    /// that divides the optimal ratio marginal/weight by e. It is ρ for KL, ∞ if balanced, and NaN for TV and
    /// range, whose ratio is a step function.
    #[inline]
    pub fn stiffness(self, f: f64) -> f64 {
        match self.kind {
            Balanced => f64::INFINITY,
            Kl { rho } => rho,
            Power { rho, s } => rho + (f + self.multiplier) * (1.0 - s),
            Tv { .. } | Range { .. } => f64::NAN,
        }
    }

    /// Returns the Fenchel-Young gap `φ(p) + f·p + φ*(−f) ≥ 0`: the duality gap per unit of weight at a point
    /// with potential `f` and ratio `p = marginal / weight`.
    #[inline]
    pub fn duality_gap(self, f: f64, p: f64) -> f64 {
        self.duality_gaps(f, [p])[0]
    }

    /// Returns the Fenchel-Young gap `φ(p) + f·p + φ*(−f)` for each `p` in `ratios`, evaluating the conjugate
    /// only once. A gap that is NaN becomes +∞.
    #[inline]
    pub fn duality_gaps<const N: usize>(self, f: f64, ratios: [f64; N]) -> [f64; N] {
        let dual = self.dual(f);
        ratios.map(|p| self.phi(p) + (f * p - dual)).map(|gap| if gap.is_nan() { f64::INFINITY } else { gap })
    }

    /// Returns log(marginal / weight) at a point just after its potential has had an exact Sinkhorn update
    /// from `softmin`.
    #[inline]
    pub fn log_updated_ratio(self, softmin: f64, epsilon: f64) -> f64 {
        let shifted = softmin + self.multiplier;
        match self.kind {
            Balanced => 0.0,
            Kl { rho } => -shifted / (rho + epsilon),
            Range { low, high } => (-shifted / epsilon).clamp(low.ln(), high.ln()),
            Tv { .. } | Power { .. } => (self.update(softmin, epsilon) - softmin) / epsilon,
        }
    }

    /// Returns the derivative of the updated potential ([`update`](Self::update)) with respect to `softmin`.
    /// It is 0 where the potential is pinned at a kink of φ*.
    #[inline]
    pub fn update_slope(self, softmin: f64, epsilon: f64) -> f64 {
        let shifted = softmin + self.multiplier;
        match self.kind {
            Balanced => 1.0,
            Tv { rho } => f64::from(shifted.abs() < rho),
            Range { low, high } => {
                f64::from(!(low.ln() < -shifted / epsilon && -shifted / epsilon < high.ln()))
            }
            Kl { .. } | Power { .. } => {
                1.0 / (1.0 + epsilon / self.stiffness(self.update(softmin, epsilon)).max(0.0))
            }
        }
    }

    /// Returns where a step (such as Newton's) of one point's potential from `from` to `to` should end: at
    /// the first kink of the penalty's conjugate φ* that it would cross, short of the edge of φ*'s domain, or
    /// else at `to`.
    #[inline]
    pub fn limit_step(self, from: f64, to: f64) -> f64 {
        match self.kind {
            Range { low, high } if low < high && (from + self.multiplier) * (to + self.multiplier) < 0.0 => {
                0.0 - self.multiplier
            }
            _ => self.confine(to, from),
        }
    }

    /// Clamps a potential `f`, extrapolated by Anderson acceleration or a Newton step, to the range of values
    /// that a Sinkhorn [`update`](Self::update) can return. `updated` is a valid potential, such as the plain
    /// update. Under a power entropy with `s < 1`, the result goes at most 90% of the way from `updated` to
    /// the lower end of that range.
    #[inline]
    pub fn confine(self, f: f64, updated: f64) -> f64 {
        match self.kind {
            Balanced | Kl { .. } => f,
            // The dual is infinitely steep at the lowest potential, so stop short of it.
            Power { s, .. } if s < 1.0 => f.max(0.9 * self.lowest_potential() + 0.1 * updated),
            _ => f.max(self.lowest_potential()).min(self.highest_potential()),
        }
    }

    /// Returns the Sinkhorn update `−aprox(−softmin)`: the potential that maximises the dual at one point
    /// while the other side's potential is fixed. The result is finite even for a softmin of +∞.
    #[inline(always)]
    pub fn update(self, softmin: f64, epsilon: f64) -> f64 {
        if softmin == f64::INFINITY {
            return self.isolated_potential().min(1e300) - self.multiplier;
        }
        if epsilon == 0.0 {
            return softmin.min(self.highest_potential()).max(self.lowest_potential());
        }
        let softmin = softmin + self.multiplier;
        match self.kind {
            Balanced => softmin - self.multiplier,
            Kl { rho } => softmin * (rho / (rho + epsilon)) - self.multiplier,
            Tv { rho } => softmin.clamp(-rho, rho) - self.multiplier,
            Range { low, high } => {
                0f64.max(softmin + epsilon * low.ln()).min(softmin + epsilon * high.ln()) - self.multiplier
            }
            Power { rho, s } => {
                let t = 1.0 / (1.0 - s);
                let y = log_omega_ratio(rho / epsilon, softmin / (epsilon * t));
                // The two formulas for the potential are mathematically equal. When the softmin dwarfs ε,
                // only the first preserves the small difference between softmin and potential, which
                // determines the marginal.
                let drop = epsilon * t * y;
                let potential = if y > 1.0 && drop.abs() < softmin.abs() / 2.0 {
                    softmin - drop
                } else {
                    rho * t * y.exp_m1()
                };
                (potential - self.multiplier).max(self.lowest_potential())
            }
        }
    }

    /// Returns the dual term −φ*(−f) computed from `log_ratio` = log(marginal / weight) instead of from the
    /// potential `f`. It applies to a power entropy at a ratio so large that `f` has rounded to the edge of
    /// its domain, where [`dual`](Self::dual) is inaccurate. Returns `None` in every other case.
    pub fn dual_at_edge(self, log_ratio: f64) -> Option<f64> {
        /// Under a power entropy, above this log(marginal / weight), f64 keeps under five digits of the
        /// distance from the potential to the lowest value that the penalty allows.
        const MAX_LOG_RATIO: f64 = 25.0;
        match self.kind {
            Power { rho, s } if log_ratio > MAX_LOG_RATIO && s < 1.0 && self.multiplier == 0.0 => {
                Some(if s == 0.0 { -rho * log_ratio } else { -rho * (s * log_ratio).exp_m1() / s })
            }
            _ => None,
        }
    }

    /// Returns the WGSL source of this kind of penalty's aprox operator, for Sinkhorn updates on the GPU.
    /// `shaders/aprox/common.wgsl` describes what each such file defines.
    pub fn aprox_shader(self) -> &'static str {
        match self.kind {
            Balanced | Kl { .. } => include_str!("../../../shaders/aprox/kl.wgsl"),
            Tv { .. } => include_str!("../../../shaders/aprox/tv.wgsl"),
            Range { .. } => include_str!("../../../shaders/aprox/range.wgsl"),
            Power { .. } => include_str!("../../../shaders/aprox/power.wgsl"),
        }
    }

    /// Returns the two per-point parameters of the aprox shader's `entropy` function. The shader stores
    /// potentials relative to `origin`, so `origin` and the Lagrange multiplier are folded into the
    /// parameters in f64.
    #[inline]
    pub fn shader_parameters(self, origin: f64) -> [f64; 2] {
        let origin = origin + self.multiplier;
        match self.kind {
            Balanced => [0.0, 0.0],
            Kl { rho } => [origin / rho, 1.0 / rho],
            Tv { rho } => [-rho - origin, rho - origin],
            Range { .. } => [-origin, 0.0],
            Power { rho, s } => [origin * (1.0 - s) / rho, (1.0 - s) / rho],
        }
    }

    /// Returns the aprox shader's two parameters that are the same at every point: the logs of a range's
    /// bounds, or `1/(1 − s)` and 0 for a power entropy of exponent s. Other kinds give zeros.
    pub fn shader_constants(self) -> [f64; 2] {
        match self.kind {
            Range { low, high } => [low, high].map(|bound| bound.ln().clamp(-1e15, 1e15)),
            Power { s, .. } => [1.0 / (1.0 - s), 0.0],
            Balanced | Kl { .. } | Tv { .. } => [0.0; 2],
        }
    }

    /// Returns a finite stand-in for the potential of an isolated point (one with no partner at a finite
    /// cost). If the penalty allows it, the optimal marginal at that potential is 0.
    fn isolated_potential(self) -> f64 {
        match self.kind {
            Balanced | Range { .. } => 0.0,
            // The optimal ratio exp(−f/ρ) is then e^−750, which underflows to 0 in f64.
            Kl { rho } => 750.0 * rho,
            Tv { rho } => rho,
            Power { rho, s } if s > 1.0 => rho / (s - 1.0),
            Power { rho, s } => 1e30 * rho / (1.0 - s),
        }
    }
}

impl fmt::Debug for Entropy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)
    }
}

/// Returns `log max(1 + f/ρt, 0)` with `t = 1/(1 − s)`: the log of the base that is raised to a power in the
/// power entropy's conjugate.
fn log_base(f: f64, rho: f64, s: f64) -> f64 {
    (f * (1.0 - s) / rho).max(-1.0).ln_1p()
}

/// Solves `κ(e^y − 1) + y = c` for `y` by Newton's method, for the power entropy's aprox. The root is
/// `log(ω(z)/κ)`, where ω is the Wright omega function and `z = log κ + κ + c`.
///
/// Solving for `y` rather than ω avoids both the overflow of `e^z` and, when κ ≫ 1, the cancellation in the
/// potential `εt·ω − ρt`.
fn log_omega_ratio(kappa: f64, c: f64) -> f64 {
    let z = kappa.ln() + kappa + c;
    let mut y = if c.abs() < 0.5 * kappa {
        c / (1.0 + kappa)
    } else if z > 1.0 {
        ((z - z.ln()) / kappa).ln()
    } else {
        kappa + c - z.exp() / (1.0 + z.exp())
    };
    // The initial guess of `y` is within 0.35 of the root, and each Newton step at least squares the error.
    for _ in 0..6 {
        let growth = y.exp_m1();
        let step = (kappa * growth + y - c) / (kappa * (growth + 1.0) + 1.0);
        y -= step;
        if step.abs() < 1e-9 * y.abs().min(1.0) {
            break;
        }
    }
    y
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entropies(rho: f64) -> Vec<Entropy> {
        let powers = [-3.0, -1.0, 0.0, 0.5, 0.99, 1.01, 2.0, 5.0].map(|s| Power { rho, s });
        [Kl { rho }, Tv { rho }, Range { low: 0.5, high: 2.0 }]
            .into_iter()
            .chain(powers)
            .map(Entropy::of)
            .flat_map(|entropy| [entropy, entropy.plus_multiplier(0.03)])
            .collect()
    }

    #[test]
    fn dual_is_the_legendre_transform_of_phi() {
        for entropy in entropies(0.7) {
            for f in [-0.1, 0.0, 0.05, 0.4, 1.5] {
                let ratios = (0..=80_000).map(|k| f64::from(k) / 10_000.0);
                let brute = ratios.map(|p| entropy.phi(p) + p * f).fold(f64::INFINITY, f64::min);
                assert!((entropy.dual(f) - brute).abs() < 1e-6, "{entropy:?} at {f}");
            }
        }
    }

    #[test]
    fn update_maximises_the_dual_of_one_point() {
        for (rho, epsilon) in [(1.0, 1.0), (0.01, 1.0), (1.0, 0.01), (1e3, 1e-3)] {
            for entropy in entropies(rho) {
                for softmin in [-3.0, -0.4, -1e-3, 0.0, 1e-3, 0.7, 50.0] {
                    let f = entropy.update(softmin, epsilon);
                    let objective = |f: f64| entropy.dual(f) - epsilon * ((f - softmin) / epsilon).exp();
                    for nearby in [f - 1e-3 * epsilon, f + 1e-3 * epsilon] {
                        let gain = objective(nearby.max(entropy.lowest_potential())) - objective(f);
                        assert!(gain <= 1e-14 * objective(f).abs(), "{entropy:?}, {epsilon}, {softmin}");
                    }
                }
            }
        }
    }

    #[test]
    fn the_slope_and_the_ratio_follow_from_the_update() {
        for entropy in entropies(0.7) {
            for softmin in [-3.0, -0.4, -0.01, 0.02, 0.3, 2.0] {
                let update = |softmin| entropy.update(softmin, 0.1);
                let slope = (update(softmin + 1e-6) - update(softmin - 1e-6)) / 2e-6;
                assert!(
                    (entropy.update_slope(softmin, 0.1) - slope).abs() < 1e-6,
                    "{entropy:?} at {softmin}"
                );
                let log_ratio = entropy.log_updated_ratio(softmin, 0.1);
                assert!(
                    (log_ratio - (update(softmin) - softmin) / 0.1).abs() < 1e-12,
                    "{entropy:?} at {softmin}"
                );
            }
        }
    }

    #[test]
    fn omega_is_exact_at_every_scale() {
        // With κ = 1 and c = −1, z is 0, and Wright's ω(0) is the omega constant 0.567….
        assert!((log_omega_ratio(1.0, -1.0).exp() - 0.567_143_290_409_783_8).abs() < 1e-15);
        for kappa in [1e-6, 1e-2, 1.0, 30.0, 1e6, 1e12] {
            for y in [-1e4, -30.0, -8.0, -0.69, -1e-9, 1e-12, 0.4, 0.5, 3.0, 200.0] {
                let c = kappa * f64::exp_m1(y) + y;
                let conditioning = c.abs() / (kappa * y.exp() + 1.0) + y.abs();
                assert!((log_omega_ratio(kappa, c) - y).abs() <= 1e-15 * conditioning, "{kappa}, {y}");
            }
        }
    }
}
