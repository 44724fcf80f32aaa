//! Entropy functions φ, their conjugates φ*, and the Sinkhorn update that each one gives.

/// The penalty at one point, with its strength ρ folded in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Entropy {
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

use Entropy::{Balanced, Kl, Power, Range, Tv};

impl Entropy {
    /// The same entropy when costs are measured in `unit`.
    pub fn in_units_of(self, unit: f64) -> Self {
        match self {
            Kl { rho } => Kl { rho: rho / unit },
            Tv { rho } => Tv { rho: rho / unit },
            Power { rho, s } => Power { rho: rho / unit, s },
            Balanced | Range { .. } => self,
        }
    }

    /// φ(p), for a ratio of masses `p ≥ 0`.
    pub fn phi(self, p: f64) -> f64 {
        match self {
            Balanced | Range { .. } => {
                let (low, high) = self.ratio_bounds();
                if (low..=high).contains(&p) { 0.0 } else { f64::INFINITY }
            }
            Kl { rho } if p == 0.0 => rho,
            Kl { rho } => rho * (p * p.ln() - (p - 1.0)),
            Tv { rho } => rho * (p - 1.0).abs(),
            Power { rho, s: 0.0 } => rho * (p - 1.0 - p.ln()),
            Power { rho, s } => rho * ((s * p.ln()).exp_m1() - s * (p - 1.0)) / (s * (s - 1.0)),
        }
    }

    /// The limit of φ(p)/p: the price of mass where the reference has none.
    pub fn recession(self) -> f64 {
        match self {
            Tv { rho } => rho,
            Power { rho, s } if s < 1.0 => rho / (1.0 - s),
            _ => f64::INFINITY,
        }
    }

    /// The closure of the ratios at which φ is finite.
    pub fn ratio_bounds(self) -> (f64, f64) {
        match self {
            Balanced => (1.0, 1.0),
            Range { low, high } => (low, high),
            _ => (0.0, f64::INFINITY),
        }
    }

    /// The lowest potential `f` at which φ*(−f) is finite.
    #[inline]
    pub fn lowest_potential(self) -> f64 {
        match self {
            Tv { rho } => -rho,
            Range { high: f64::INFINITY, .. } => 0.0,
            Power { rho, s } if s < 1.0 => -rho / (1.0 - s) * (1.0 - 2.0 * f64::EPSILON),
            _ => f64::NEG_INFINITY,
        }
    }

    /// −φ*(−f): a point's share of the dual objective, per unit of weight.
    #[inline]
    pub fn dual(self, f: f64) -> f64 {
        match self {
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
        match self {
            Balanced => 0.0,
            Kl { rho } => -f / rho,
            Tv { rho } if f < rho => 0.0,
            Tv { .. } => f64::NEG_INFINITY,
            Range { low, high } => if f < 0.0 { high } else { low }.ln(),
            Power { rho, s } => log_base(f, rho, s) / (s - 1.0),
        }
    }

    /// How far `f` must rise for the ratio to fall by a factor e, near `f`. NaN for TV and range, whose
    /// ratio only jumps.
    #[inline]
    pub fn stiffness(self, f: f64) -> f64 {
        match self {
            Balanced => f64::INFINITY,
            Kl { rho } => rho,
            Power { rho, s } => rho + f * (1.0 - s),
            Tv { .. } | Range { .. } => f64::NAN,
        }
    }

    /// Brings an extrapolated potential back among those that `update` can give, near the `updated` one.
    #[inline]
    pub fn confine(self, f: f64, updated: f64) -> f64 {
        match self {
            Balanced | Kl { .. } => f,
            Tv { rho } => f.clamp(-rho, rho),
            Range { low, .. } => {
                f.max(self.lowest_potential()).min(if low == 0.0 { 0.0 } else { f64::INFINITY })
            }
            // The dual is infinitely steep at the lowest potential.
            Power { s, .. } if s < 1.0 => f.max(0.9 * self.lowest_potential() + 0.1 * updated),
            Power { rho, s } => f.min(rho / (s - 1.0)),
        }
    }

    /// −aprox(−softmin): the potential that maximises the dual while the other side is fixed.
    #[inline(always)]
    pub fn update(self, softmin: f64, epsilon: f64) -> f64 {
        if softmin == f64::INFINITY {
            return self.stranded_potential().min(1e300);
        }
        match self {
            Balanced => softmin,
            Kl { rho } => softmin * (rho / (rho + epsilon)),
            Tv { rho } => softmin.clamp(-rho, rho),
            Range { low, high } => 0f64.max(softmin + epsilon * low.ln()).min(softmin + epsilon * high.ln()),
            Power { rho, s } => {
                let t = 1.0 / (1.0 - s);
                let y = log_omega_ratio(rho / epsilon, softmin / (epsilon * t));
                (rho * t * y.exp_m1()).max(self.lowest_potential())
            }
        }
    }

    /// A finite potential for a point that reaches nothing: one that asks for no mass, if any does.
    fn stranded_potential(self) -> f64 {
        match self {
            Balanced | Range { .. } => 0.0,
            // e^−750 is 0 in f64.
            Kl { rho } => 750.0 * rho,
            Tv { rho } => rho,
            Power { rho, s } if s > 1.0 => rho / (s - 1.0),
            Power { rho, s } => 1e30 * rho / (1.0 - s),
        }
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
        [Kl { rho }, Tv { rho }, Range { low: 0.5, high: 2.0 }].into_iter().chain(powers).collect()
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
