//! Marginal penalties: the φ-divergences. Everything that depends on the kind of penalty is in `entropy.rs`.

mod entropy;

use std::str::FromStr;
use std::sync::Arc;

pub(crate) use self::entropy::Entropy;

use super::cost::split_spec;
use super::measure::check_weights;
use crate::error::{Error, Result, check_each, check_len, invalid};
use crate::numeric::{Real, widen};

/// The price of a marginal `μ` that differs from the weights `α`: `Σ α_i φ(μ_i / α_i)`.
///
/// It parses from `balanced`, `free`, `kl:RHO`, `tv:RHO`, `range:LO:HI`, `berg:RHO`, `hellinger:RHO` and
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
    /// Adds to the Lagrange multiplier of `entropy`, point by point.
    multipliers: Option<Arc<[f64]>>,
}

impl Default for Penalty {
    fn default() -> Self {
        Self::balanced()
    }
}

impl Penalty {
    fn of(entropy: Entropy) -> Self {
        Self { entropy, strengths: None, multipliers: None }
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
        let entropy =
            self.strengths.as_ref().map_or(self.entropy, |strengths| self.entropy.with_rho(strengths[i]));
        self.multipliers.as_ref().map_or(entropy, |multipliers| entropy.plus_multiplier(multipliers[i]))
    }

    /// The entropy of every point, unless ρ or the Lagrange multiplier varies.
    pub(crate) fn uniform(&self) -> Option<Entropy> {
        (self.strengths.is_none() && self.multipliers.is_none()).then_some(self.entropy)
    }

    /// The same penalty with `change` applied to whatever it has per point.
    pub(crate) fn map_strengths(&self, change: impl Fn(&[f64]) -> Vec<f64>) -> Self {
        let [strengths, multipliers] =
            [&self.strengths, &self.multipliers].map(|own| own.as_deref().map(|own| change(own).into()));
        Self { entropy: self.entropy, strengths, multipliers }
    }

    /// The same penalty with a further price per unit of mass.
    pub(crate) fn plus_multiplier(&self, price: f64) -> Self {
        Self { entropy: self.entropy.plus_multiplier(price), ..self.clone() }
    }

    /// The same with a price for each point. It may be given once.
    pub(crate) fn plus_multipliers(&self, prices: Vec<f64>) -> Self {
        match prices[..] {
            [first, ..] if prices.iter().all(|&price| price == first) => self.plus_multiplier(first),
            _ => Self { multipliers: Some(prices.into()), ..self.clone() },
        }
    }

    /// Whether the marginal may be anything, at no cost.
    pub(crate) fn is_free(&self) -> bool {
        self.is_hard() && self.entropy.ratio_bounds() == (0.0, f64::INFINITY)
    }

    /// The same penalty with every ρ multiplied by `factor`.
    pub(crate) fn scaled(&self, factor: f64) -> Self {
        let entropy = self.entropy.rho().map_or(self.entropy, |rho| self.entropy.with_rho(rho * factor));
        Self { entropy, ..self.map_strengths(|rhos| rhos.iter().map(|rho| rho * factor).collect()) }
    }

    /// Whether φ takes only the values 0 and ∞, its Lagrange multiplier aside.
    pub(crate) fn is_hard(&self) -> bool {
        self.entropy.rho().is_none()
    }

    pub(crate) fn check(&self, argument: &'static str, points: usize) -> Result<()> {
        self.entropy.check(argument)?;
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
        let penalty = Self::named(name, &numbers)
            .ok_or_else(|| invalid("penalty", format!("{text:?} is none of {}", entropy::NAMES)))?;
        penalty.check("penalty", 0).map(|()| penalty)
    }
}
