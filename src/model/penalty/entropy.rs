//! Each kind of penalty: its name, its entropy function φ, the conjugate φ*, and the aprox operator.
//!
//! [`EntropyKind`] is private to this file, so a new penalty is written here and in one file of `shaders/aprox/`.

use std::fmt;

use super::Penalty;
use crate::error::{Result, check_positive, invalid};

/// The texts that [`Penalty::named`] reads.
pub(super) const NAMES: &str =
    "balanced, free, kl:RHO, tv:RHO, range:LO:HI, berg:RHO, hellinger:RHO, power:RHO:S";

/// The entropy function φ at one point, with its strength ρ folded in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Entropy {
    kind: EntropyKind,
    /// A price per unit of mass, which adds `multiplier · p` to φ(p), and so moves every function of the potential by `−multiplier`.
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
    /// `s ≠ 1`. Berg is `s = 0`. Formulas use `t = 1/(1 − s)`.
    Power {
        rho: f64,
        s: f64,
    },
}

use EntropyKind::{Balanced, Kl, Power, Range, Tv};

impl Penalty {
    /// The marginal must equal the weights.
    pub fn balanced() -> Self {
        Self::of(Entropy::of(Balanced))
    }

    /// The marginal may be anything, at no cost: the range from 0 to ∞.
    pub fn free() -> Self {
        Self::range(0.0, f64::INFINITY)
    }

    /// Kullback-Leibler: `φ(p) = ρ(p log p − p + 1)`.
    pub fn kl(rho: f64) -> Self {
        Self::of(Entropy::of(Kl { rho }))
    }

    /// Total variation: `φ(p) = ρ|p − 1|`.
    pub fn tv(rho: f64) -> Self {
        Self::of(Entropy::of(Tv { rho }))
    }

    /// The marginal must lie between `low` and `high` times the weights, with `0 ≤ low ≤ 1 ≤ high`.
    pub fn range(low: f64, high: f64) -> Self {
        Self::of(Entropy::of(Range { low, high }))
    }

    /// Power entropy: `φ(p) = ρ(pˢ − s(p − 1) − 1) / (s(s − 1))`. `s = 1` is KL and `s = 0` is Berg.
    pub fn power(rho: f64, s: f64) -> Self {
        if s == 1.0 { Self::kl(rho) } else { Self::of(Entropy::of(Power { rho, s })) }
    }

    /// Hellinger, the power entropy with `s = ½`: `φ(p) = 2ρ(√p − 1)²`.
    pub fn hellinger(rho: f64) -> Self {
        Self::power(rho, 0.5)
    }

    /// Berg, or reverse KL: `φ(p) = ρ(p − 1 − log p)`.
    pub fn berg(rho: f64) -> Self {
        Self::power(rho, 0.0)
    }

    /// The penalty that `name:number:number` stands for.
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

    /// The same with a further price per unit of mass.
    #[inline]
    pub fn plus_multiplier(self, price: f64) -> Self {
        Self { multiplier: self.multiplier + price, ..self }
    }

    /// One entropy of each kind, for the tests that must reach every shader.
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

    /// The strength ρ. A hard constraint has none.
    #[inline]
    pub fn rho(self) -> Option<f64> {
        match self.kind {
            Kl { rho } | Tv { rho } | Power { rho, .. } => Some(rho),
            Balanced | Range { .. } => None,
        }
    }

    /// The same φ at another strength. A hard constraint stays as it is.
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

    /// The same entropy when costs are measured in `unit`.
    pub fn in_units_of(self, unit: f64) -> Self {
        Self {
            multiplier: self.multiplier / unit,
            ..self.rho().map_or(self, |rho| self.with_rho(rho / unit))
        }
    }

    /// ρ if this is KL with no Lagrange multiplier, and ∞ if it is balanced, which is KL's limit. The aprox of these two is linear.
    pub fn kl_rho(self) -> Option<f64> {
        match self.kind {
            Balanced => Some(f64::INFINITY),
            Kl { rho } if self.multiplier == 0.0 => Some(rho),
            _ => None,
        }
    }

    /// ρ if this is Berg's entropy.
    pub fn berg_rho(self) -> Option<f64> {
        if let Power { rho, s: 0.0 } = self.kind { Some(rho) } else { None }
    }

    /// `value(i, self)` for `len` points. The commonest kinds get loops of their own, which have no branch and so
    /// can be vectorised.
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

    /// φ(p), for a ratio of masses `p ≥ 0`.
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

    /// The limit of φ(p)/p: the price of mass where the reference has none.
    pub fn recession(self) -> f64 {
        self.multiplier
            + match self.kind {
                Tv { rho } => rho,
                Range { high: f64::INFINITY, .. } => 0.0,
                Power { rho, s } if s < 1.0 => rho / (1.0 - s),
                _ => f64::INFINITY,
            }
    }

    /// The closure of the ratios at which φ is finite.
    pub fn ratio_bounds(self) -> (f64, f64) {
        match self.kind {
            Balanced => (1.0, 1.0),
            Range { low, high } => (low, high),
            _ => (0.0, f64::INFINITY),
        }
    }

    /// The lowest potential `f` at which φ*(−f) is finite.
    #[inline]
    pub fn lowest_potential(self) -> f64 {
        let without_multiplier = match self.kind {
            Tv { rho } => -rho,
            Range { high: f64::INFINITY, .. } => 0.0,
            Power { rho, s } if s < 1.0 => -rho / (1.0 - s) * (1.0 - 2.0 * f64::EPSILON),
            _ => f64::NEG_INFINITY,
        };
        // Rounded up, so that adding the Lagrange multiplier back stays in the domain.
        let lowest = without_multiplier - self.multiplier;
        if lowest + self.multiplier < without_multiplier { lowest.next_up() } else { lowest }
    }

    /// The potential from which the point asks for no mass, if there is one.
    pub fn highest_potential(self) -> f64 {
        0.0 - self.multiplier
            + match self.kind {
                Tv { rho } => rho,
                Range { low: 0.0, .. } => 0.0,
                Power { rho, s } if s > 1.0 => rho / (s - 1.0),
                _ => f64::INFINITY,
            }
    }

    /// If φ is piecewise linear, each potential at which the ratio jumps, highest first, and the ratio under it. The
    /// first is ∞.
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

    /// −φ*(−f): a point's share of the dual objective, per unit of weight.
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

    /// log φ*′(−f): the log of the ratio marginal/weight that the potential `f` asks for.
    /// At the kinks of TV and range it is the value just above `f`.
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

    /// The ratio that [`steps`](Self::steps) give just above the potential `f`.
    pub fn ratio_on_steps(self, f: f64) -> f64 {
        self.steps().into_iter().flatten().rfind(|step| step.0 > f).map_or(0.0, |step| step.1)
    }

    /// log(target / weight), where the target is the marginal that the residual compares the plan's with.
    #[inline(always)]
    pub fn log_target_ratio(self, f: f64, softmin: f64, epsilon: f64) -> f64 {
        match self.kind {
            // φ* has kinks, so the target is the marginal after an exact update.
            Tv { .. } | Range { .. } => (self.update(softmin, epsilon) - softmin) / epsilon,
            // φ*′ is infinitely steep where 1 + f/ρt is 0, so there it takes every value within a rounding of f.
            Power { rho, s } if (f + self.multiplier) * (1.0 - s) < -0.999 * rho => {
                let rounding = 4.0 * f64::EPSILON * (f.abs() + self.multiplier.abs());
                let (low, high) = (self.log_ratio(f + rounding), self.log_ratio(f - rounding));
                ((f - softmin) / epsilon).max(low).min(high)
            }
            _ => self.log_ratio(f),
        }
    }

    /// How far `f` must rise for the ratio to fall by a factor e, near `f`. NaN for TV and range, whose
    /// ratio only jumps.
    #[inline]
    pub fn stiffness(self, f: f64) -> f64 {
        match self.kind {
            Balanced => f64::INFINITY,
            Kl { rho } => rho,
            Power { rho, s } => rho + (f + self.multiplier) * (1.0 - s),
            Tv { .. } | Range { .. } => f64::NAN,
        }
    }

    /// φ(p) + f·p + φ*(−f) ≥ 0: a point's share of the duality gap per unit of weight, at the ratio `p`.
    #[inline]
    pub fn duality_gap(self, f: f64, p: f64) -> f64 {
        self.duality_gaps(f, [p])[0]
    }

    /// [`duality_gap`](Self::duality_gap) at one potential and several ratios.
    #[inline]
    pub fn duality_gaps<const N: usize>(self, f: f64, ratios: [f64; N]) -> [f64; N] {
        let dual = self.dual(f);
        ratios.map(|p| self.phi(p) + (f * p - dual)).map(|gap| if gap.is_nan() { f64::INFINITY } else { gap })
    }

    /// log(marginal / weight) after an exact update.
    #[inline]
    pub fn log_updated_ratio(self, softmin: f64, epsilon: f64) -> f64 {
        let plus_multiplier = softmin + self.multiplier;
        match self.kind {
            Balanced => 0.0,
            Kl { rho } => -plus_multiplier / (rho + epsilon),
            Range { low, high } => (-plus_multiplier / epsilon).clamp(low.ln(), high.ln()),
            Tv { .. } | Power { .. } => (self.update(softmin, epsilon) - softmin) / epsilon,
        }
    }

    /// The derivative of [`update`](Self::update) in the softmin. It is 0 where a kink of φ* holds the potential.
    #[inline]
    pub fn update_slope(self, softmin: f64, epsilon: f64) -> f64 {
        let plus_multiplier = softmin + self.multiplier;
        match self.kind {
            Balanced => 1.0,
            Tv { rho } => f64::from(plus_multiplier.abs() < rho),
            Range { low, high } => {
                f64::from(!(low.ln() < -plus_multiplier / epsilon && -plus_multiplier / epsilon < high.ln()))
            }
            Kl { .. } | Power { .. } => {
                1.0 / (1.0 + epsilon / self.stiffness(self.update(softmin, epsilon)).max(0.0))
            }
        }
    }

    /// Stops a step of a potential at the first kink of φ* that it would cross, or short of the domain's edge.
    #[inline]
    pub fn limit_step(self, from: f64, to: f64) -> f64 {
        match self.kind {
            Range { low, high } if low < high && (from + self.multiplier) * (to + self.multiplier) < 0.0 => {
                0.0 - self.multiplier
            }
            _ => self.confine(to, from),
        }
    }

    /// Brings an extrapolated potential back among those that `update` can give, near the `updated` one.
    #[inline]
    pub fn confine(self, f: f64, updated: f64) -> f64 {
        match self.kind {
            Balanced | Kl { .. } => f,
            // The dual is infinitely steep at the lowest potential.
            Power { s, .. } if s < 1.0 => f.max(0.9 * self.lowest_potential() + 0.1 * updated),
            _ => f.max(self.lowest_potential()).min(self.highest_potential()),
        }
    }

    /// −aprox(−softmin): the potential that maximises the dual while the other side is fixed.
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
                // Two equal forms. For a softmin that dwarfs ε, only the first keeps its distance from the potential.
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

    /// [`dual`](Self::dual), from the log of the marginal's ratio to its weight, where that ratio is so large that a power
    /// entropy's potential has rounded to the end of its domain. `None` anywhere else.
    pub fn dual_at_edge(self, log_ratio: f64) -> Option<f64> {
        /// From here on, the potential keeps under five digits of its distance from that end.
        const MAX_LOG_RATIO: f64 = 25.0;
        match self.kind {
            Power { rho, s } if log_ratio > MAX_LOG_RATIO && s < 1.0 && self.multiplier == 0.0 => {
                Some(if s == 0.0 { -rho * log_ratio } else { -rho * (s * log_ratio).exp_m1() / s })
            }
            _ => None,
        }
    }

    /// The WGSL twin of these functions. `shaders/aprox/common.wgsl` says what it defines.
    pub fn aprox_shader(self) -> &'static str {
        match self.kind {
            Balanced | Kl { .. } => include_str!("../../../shaders/aprox/kl.wgsl"),
            Tv { .. } => include_str!("../../../shaders/aprox/tv.wgsl"),
            Range { .. } => include_str!("../../../shaders/aprox/range.wgsl"),
            Power { .. } => include_str!("../../../shaders/aprox/power.wgsl"),
        }
    }

    /// The two numbers per point that the shader's `entropy` takes, when potentials are measured from `origin`.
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

    /// The two that all the points share.
    pub fn shader_constants(self) -> [f64; 2] {
        match self.kind {
            Range { low, high } => [low, high].map(|bound| bound.ln().clamp(-1e15, 1e15)),
            Power { s, .. } => [1.0 / (1.0 - s), 0.0],
            Balanced | Kl { .. } | Tv { .. } => [0.0; 2],
        }
    }

    /// A finite potential for a point that reaches nothing: one that asks for no mass, if any does.
    fn isolated_potential(self) -> f64 {
        match self.kind {
            Balanced | Range { .. } => 0.0,
            // e^−750 is 0 in f64.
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

/// log (1 + f/ρt)₊
fn log_base(f: f64, rho: f64, s: f64) -> f64 {
    (f * (1.0 - s) / rho).max(-1.0).ln_1p()
}

/// The root `y` of κ(e^y − 1) + y = c, which is log(ω(z)/κ) for Wright's ω at z = log κ + κ + c.
///
/// Solving for `y` avoids both the overflow of e^z and the cancellation in ρt − εt·ω when κ ≫ 1.
fn log_omega_ratio(kappa: f64, c: f64) -> f64 {
    let z = kappa.ln() + kappa + c;
    let mut y = if c.abs() < 0.5 * kappa {
        c / (1.0 + kappa)
    } else if z > 1.0 {
        ((z - z.ln()) / kappa).ln()
    } else {
        kappa + c - z.exp() / (1.0 + z.exp())
    };
    // The start is within 0.35 of the root, and each Newton step at least squares the error.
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
        // ω(0) is the omega constant.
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
