//! The loss ℓ(d, d′) that Gromov-Wasserstein charges for matching a distance d in a with a distance d′ in b.

use crate::model::Side;

/// Added to a distance inside the KL loss's logarithms, as POT does, so that the loss is finite at a distance
/// of 0.
const LOG_FLOOR: f64 = 1e-18;

/// The loss between a distance d in the space a and a distance d′ in the space b.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mismatch {
    /// The loss `|d − d′|^p`, with its exponent p.
    Power(f64),
    /// The loss `d log(d / d′) − d + d′`.
    KullbackLeibler,
}

/// Returns `|gap|^exponent`, avoiding `powf` for the common exponent 2.
pub(crate) fn power(gap: f64, exponent: f64) -> f64 {
    if exponent == 2.0 { gap * gap } else { gap.abs().powf(exponent) }
}

impl Mismatch {
    /// Returns the loss between the distance `d` in a and the distance `other` in b.
    pub fn of(self, d: f64, other: f64) -> f64 {
        match self {
            Mismatch::Power(exponent) => power(d - other, exponent),
            _ => self.own_term(Side::A, d) + self.own_term(Side::B, other) - d * self.factor(Side::B, other),
        }
    }

    /// Returns the weight w for which the loss factors as
    /// `own_term(A, d) + own_term(B, d′) − w · factor(A, d) · factor(B, d′)`. Returns `None` if the loss does
    /// not factor, which is for exponents other than 2.
    pub fn product_weight(self) -> Option<f64> {
        match self {
            Mismatch::Power(exponent) => (exponent == 2.0).then_some(2.0),
            Mismatch::KullbackLeibler => Some(1.0),
        }
    }

    /// Returns the term of the expanded loss that depends only on the distance `d` on `side`, such as `d²` in
    /// `(d − d′)²`. See [`product_weight`](Self::product_weight).
    pub fn own_term(self, side: Side, d: f64) -> f64 {
        match (self, side) {
            (Mismatch::Power(_), _) => d * d,
            (_, Side::A) => d * (d + LOG_FLOOR).ln() - d,
            (_, Side::B) => d,
        }
    }

    /// Returns what the distance `d` on `side` contributes to the expanded loss's product term, such as
    /// `−2 d d′` in `(d − d′)²`. That is `log d` for side b under the KL loss, and otherwise `d`.
    pub fn factor(self, side: Side, d: f64) -> f64 {
        if (self, side) == (Mismatch::KullbackLeibler, Side::B) { (d + LOG_FLOOR).ln() } else { d }
    }

    /// Returns the derivatives in the distance `d` of its two parts in the expanded loss: the term in `d`
    /// alone ([`own_term`](Self::own_term)), and its [`factor`](Self::factor) in the product with the other
    /// side's.
    pub fn slopes(self, side: Side, d: f64) -> (f64, f64) {
        match (self, side) {
            (Mismatch::Power(_), _) => (2.0 * d, 1.0),
            (_, Side::A) => ((d + LOG_FLOOR).ln(), 1.0),
            (_, Side::B) => (1.0, 1.0 / (d + LOG_FLOOR)),
        }
    }
}
