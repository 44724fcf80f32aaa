//! Marginal penalties: Csiszár φ-divergences, `D(μ | α) = Σ α_i φ(μ_i / α_i)`.
//!
//! This file handles what is common to all penalties, including parameters that vary by point. The formulas
//! for each kind of φ are in `entropy.rs`.

mod entropy;

use std::str::FromStr;
use std::sync::Arc;

pub(crate) use self::entropy::Entropy;

use super::cost::split_spec;
use super::measure::check_weights;
use crate::error::{Error, Result, check_each, check_len, invalid};
use crate::numeric::{Real, widen};

/// The penalty on a marginal `μ` of the plan that differs from the weights `α`: the φ-divergence
/// `Σ α_i φ(μ_i / α_i)`.
///
/// The strength ρ of a soft penalty is in the cost's units. A larger ρ keeps the marginal closer to the
/// weights. The default penalty is [`balanced`](Self::balanced).
///
/// It parses from `balanced`, `free`, `kl:RHO`, `tv:RHO`, `range:LO:HI`, `berg:RHO`, `hellinger:RHO` and
/// `power:RHO:S`. The constructors do not check their parameters: parsing or using the penalty does.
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
    /// A penalty strength ρ for each point, which overrides the ρ of `entropy`, or `None` if all points share
    /// that ρ.
    strengths: Option<Arc<[f64]>>,
    /// A Lagrange multiplier (a price per unit of mass) for each point, added to the multiplier of `entropy`.
    /// Only the counting entropy sets it, to `ε log(weight)`.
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

    /// Replaces the constant strength ρ by one for each point. Hard constraints (balanced, free and range)
    /// have no ρ, so using one of them with this setting is an error.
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

    /// Returns the φ-divergence `D(weights | reference)` between two weight vectors on the same points. It
    /// may be infinite.
    ///
    /// Fails if the lengths differ, a weight is negative or not finite, or the penalty's parameters are
    /// invalid.
    ///
    /// ```
    /// // Total variation: ρ (|3 − 1| + |1 − 2|), with ρ = 2.
    /// assert_eq!(ferrot::Penalty::tv(2.0).divergence([3.0, 1.0], [1.0, 2.0])?, 6.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

    /// Returns the entropy function φ at point `i`, with that point's own ρ and Lagrange multiplier.
    #[inline]
    pub(crate) fn at(&self, i: usize) -> Entropy {
        let entropy =
            self.strengths.as_ref().map_or(self.entropy, |strengths| self.entropy.with_rho(strengths[i]));
        self.multipliers.as_ref().map_or(entropy, |multipliers| entropy.plus_multiplier(multipliers[i]))
    }

    /// Returns the entropy function that all points share, or `None` if ρ or the Lagrange multiplier is given
    /// per point.
    pub(crate) fn uniform(&self) -> Option<Entropy> {
        (self.strengths.is_none() && self.multipliers.is_none()).then_some(self.entropy)
    }

    /// Returns a copy with `change` applied to each per-point array that it has (strengths ρ and Lagrange
    /// multipliers), for example to average them over merged points.
    pub(crate) fn map_per_point(&self, change: impl Fn(&[f64]) -> Vec<f64>) -> Self {
        let [strengths, multipliers] =
            [&self.strengths, &self.multipliers].map(|own| own.as_deref().map(|own| change(own).into()));
        Self { entropy: self.entropy, strengths, multipliers }
    }

    /// Returns a copy with `price` added to every point's Lagrange multiplier, so that each unit of marginal
    /// mass costs `price` more. Partial transport uses this to impose the plan's total mass.
    pub(crate) fn plus_multiplier(&self, price: f64) -> Self {
        Self { entropy: self.entropy.plus_multiplier(price), ..self.clone() }
    }

    /// Returns a copy in which each unit of marginal mass at point `i` costs `prices[i]` more. Call it at
    /// most once on a penalty, because per-point multipliers are overwritten, not accumulated.
    pub(crate) fn plus_multipliers(&self, prices: Vec<f64>) -> Self {
        match prices[..] {
            [first, ..] if prices.iter().all(|&price| price == first) => self.plus_multiplier(first),
            _ => Self { multipliers: Some(prices.into()), ..self.clone() },
        }
    }

    /// Returns whether the marginal is unconstrained and unpenalised, as under [`Penalty::free`].
    pub(crate) fn is_free(&self) -> bool {
        self.is_hard() && self.entropy.ratio_bounds() == (0.0, f64::INFINITY)
    }

    /// Returns a copy with every strength ρ multiplied by `factor`.
    pub(crate) fn scaled(&self, factor: f64) -> Self {
        let entropy = self.entropy.rho().map_or(self.entropy, |rho| self.entropy.with_rho(rho * factor));
        Self { entropy, ..self.map_per_point(|rhos| rhos.iter().map(|rho| rho * factor).collect()) }
    }

    /// Returns whether the penalty is a hard constraint (balanced or a range): φ takes only the values 0 and
    /// ∞, apart from its Lagrange multiplier.
    pub(crate) fn is_hard(&self) -> bool {
        self.entropy.rho().is_none()
    }

    /// Checks the penalty's parameters for a side with `points` points. `argument` names the penalty in the
    /// error.
    pub(crate) fn check(&self, argument: &'static str, points: usize) -> Result<()> {
        self.entropy.check(argument)?;
        let Some(strengths) = &self.strengths else { return Ok(()) };
        if self.is_hard() {
            return Err(invalid(
                argument,
                "balanced and range have no rho to set per point; use a penalty such as kl or tv",
            ));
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
