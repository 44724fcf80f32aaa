//! Marginal penalties: the φ-divergences.

use std::str::FromStr;
use std::sync::Arc;

use super::cost::split_spec;
use super::measure::check_weights;
use super::{Entropy, Real, widen};
use crate::error::{Error, Result, check_each, check_len, check_positive, invalid};

/// The price of a marginal `μ` that differs from the weights `α`: `Σ α_i φ(μ_i / α_i)`.
///
/// It parses from `balanced`, `kl:RHO`, `tv:RHO`, `range:LO:HI`, `berg:RHO`, `hellinger:RHO` and
/// `power:RHO:S`. Parameters are checked when the penalty is used.
///
/// ```
/// use ferrot::Penalty;
///
/// assert_eq!(Penalty::tv(2.0).divergence([1.0, 0.5], [0.5, 0.0])?, 2.0);
/// assert_eq!("kl:0.1".parse::<Penalty>()?, Penalty::kl(0.1));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Penalty {
    entropy: Entropy,
    /// Replaces the ρ of `entropy`, point by point.
    strengths: Option<Arc<[f64]>>,
}

impl Default for Penalty {
    fn default() -> Self {
        Self::balanced()
    }
}

impl Penalty {
    fn of(entropy: Entropy) -> Self {
        Self { entropy, strengths: None }
    }

    /// The marginal must equal the weights.
    pub fn balanced() -> Self {
        Self::of(Entropy::Balanced)
    }

    /// Kullback-Leibler: `φ(p) = ρ(p log p − p + 1)`.
    pub fn kl(rho: f64) -> Self {
        Self::of(Entropy::Kl { rho })
    }

    /// Total variation: `φ(p) = ρ|p − 1|`.
    pub fn tv(rho: f64) -> Self {
        Self::of(Entropy::Tv { rho })
    }

    /// The marginal must lie between `low` and `high` times the weights, with `0 ≤ low ≤ 1 ≤ high`.
    pub fn range(low: f64, high: f64) -> Self {
        Self::of(Entropy::Range { low, high })
    }

    /// Power entropy: `φ(p) = ρ(pˢ − s(p − 1) − 1) / (s(s − 1))`. `s = 1` is KL and `s = 0` is Berg.
    pub fn power(rho: f64, s: f64) -> Self {
        if s == 1.0 { Self::kl(rho) } else { Self::of(Entropy::Power { rho, s }) }
    }

    /// Hellinger, the power entropy with `s = ½`: `φ(p) = 2ρ(√p − 1)²`.
    pub fn hellinger(rho: f64) -> Self {
        Self::power(rho, 0.5)
    }

    /// Berg, or reverse KL: `φ(p) = ρ(p − 1 − log p)`.
    pub fn berg(rho: f64) -> Self {
        Self::power(rho, 0.0)
    }

    /// Replaces the constant ρ by one per point. Balanced and range have no ρ to replace.
    ///
    /// ```
    /// let penalty = ferrot::Penalty::tv(1.0).rho_per_point([1.0, 10.0]);
    /// assert_eq!(penalty.divergence([2.0, 2.0], [1.0, 1.0])?, 11.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    #[must_use]
    pub fn rho_per_point(self, rho: impl IntoIterator<Item: Real>) -> Self {
        Self { strengths: Some(widen(rho).into()), ..self }
    }

    /// The φ-divergence `D(weights | reference)` between two weight vectors on one support.
    /// It may be infinite.
    pub fn divergence(
        &self,
        weights: impl IntoIterator<Item: Real>,
        reference: impl IntoIterator<Item: Real>,
    ) -> Result<f64> {
        let (weights, reference) = (widen(weights), widen(reference));
        check_len("weights", weights.len(), reference.len())?;
        check_weights("weights", &weights)?;
        check_weights("reference", &reference)?;
        self.check("penalty", reference.len())?;
        Ok(self.unchecked_divergence(&weights, &reference))
    }

    pub(crate) fn unchecked_divergence(&self, weights: &[f64], reference: &[f64]) -> f64 {
        let term = |(i, (&mu, &alpha)): (usize, (&f64, &f64))| match mu / alpha {
            _ if mu == 0.0 && alpha == 0.0 => 0.0,
            f64::INFINITY => mu * self.at(i).recession(),
            ratio => alpha * self.at(i).phi(ratio),
        };
        weights.iter().zip(reference).enumerate().map(term).sum()
    }

    /// The entropy at point `i`.
    #[inline]
    pub(crate) fn at(&self, i: usize) -> Entropy {
        let Some(strengths) = &self.strengths else { return self.entropy };
        let rho = strengths[i];
        match self.entropy {
            Entropy::Kl { .. } => Entropy::Kl { rho },
            Entropy::Tv { .. } => Entropy::Tv { rho },
            Entropy::Power { s, .. } => Entropy::Power { rho, s },
            constraint => constraint,
        }
    }

    /// The entropy of every point, unless ρ varies.
    pub(crate) fn uniform(&self) -> Option<Entropy> {
        self.strengths.is_none().then_some(self.entropy)
    }

    /// The same penalty with `change` applied to its ρ per point, if it has one.
    pub(crate) fn map_strengths(&self, change: impl FnOnce(&[f64]) -> Vec<f64>) -> Self {
        Self { entropy: self.entropy, strengths: self.strengths.as_deref().map(|rho| change(rho).into()) }
    }

    /// Whether φ takes only the values 0 and ∞.
    pub(crate) fn is_hard(&self) -> bool {
        matches!(self.entropy, Entropy::Balanced | Entropy::Range { .. })
    }

    pub(crate) fn check(&self, argument: &'static str, points: usize) -> Result<()> {
        match self.entropy {
            Entropy::Range { low, high } if !((0.0..=1.0).contains(&low) && high >= 1.0) => {
                return Err(invalid(argument, format!("a range needs 0 ≤ LO ≤ 1 ≤ HI, not {low} to {high}")));
            }
            Entropy::Power { s, .. } if !s.is_finite() => {
                return Err(invalid(argument, format!("the exponent must be finite, not {s}")));
            }
            Entropy::Kl { rho } | Entropy::Tv { rho } | Entropy::Power { rho, .. } => {
                check_positive("rho", rho).map_err(|error| invalid(argument, error.to_string()))?;
            }
            _ => {}
        }
        let Some(strengths) = &self.strengths else { return Ok(()) };
        if self.is_hard() {
            return Err(invalid(argument, "balanced and range have no rho to set per point"));
        }
        check_len("rho per point", strengths.len(), points)
            .and_then(|()| check_each("rho", strengths, "positive and finite", |r| r > 0.0 && r.is_finite()))
            .map_err(|error| invalid(argument, error.to_string()))
    }
}

impl FromStr for Penalty {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, numbers) = split_spec(text).unwrap_or_default();
        let penalty = match (name, numbers.as_slice()) {
            ("balanced", []) => Self::balanced(),
            ("kl", &[rho]) => Self::kl(rho),
            ("tv", &[rho]) => Self::tv(rho),
            ("range", &[low, high]) => Self::range(low, high),
            ("berg", &[rho]) => Self::berg(rho),
            ("hellinger", &[rho]) => Self::hellinger(rho),
            ("power", &[rho, s]) => Self::power(rho, s),
            _ => {
                let known = "balanced, kl:RHO, tv:RHO, range:LO:HI, berg:RHO, hellinger:RHO, power:RHO:S";
                return Err(invalid("penalty", format!("{text:?} is none of {known}")));
            }
        };
        penalty.check("penalty", 0).map(|()| penalty)
    }
}
