//! The price of matching a distance d in a to a distance d′ in b.

use crate::model::Side;

/// Added to d′ under its logarithm, as POT does, so that a distance of 0 has a finite price.
const LOG_FLOOR: f64 = 1e-18;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mismatch {
    /// `|d − d′|^p`
    Power(f64),
    /// `d log(d / d′) − d + d′`
    KullbackLeibler,
}

pub(crate) fn power(gap: f64, exponent: f64) -> f64 {
    if exponent == 2.0 { gap * gap } else { gap.abs().powf(exponent) }
}

impl Mismatch {
    pub fn of(self, d: f64, other: f64) -> f64 {
        match self {
            Mismatch::Power(exponent) => power(d - other, exponent),
            _ => self.own_term(Side::A, d) + self.own_term(Side::B, other) - d * self.factor(Side::B, other),
        }
    }

    /// If it is `own_term(d) + own_term(d′) − weight · factor(d) · factor(d′)`, that weight.
    pub fn product_weight(self) -> Option<f64> {
        match self {
            Mismatch::Power(exponent) => (exponent == 2.0).then_some(2.0),
            Mismatch::KullbackLeibler => Some(1.0),
        }
    }

    pub fn own_term(self, side: Side, d: f64) -> f64 {
        match (self, side) {
            (Mismatch::Power(_), _) => d * d,
            (_, Side::A) => d * (d + LOG_FLOOR).ln() - d,
            (_, Side::B) => d,
        }
    }

    pub fn factor(self, side: Side, d: f64) -> f64 {
        if (self, side) == (Mismatch::KullbackLeibler, Side::B) { (d + LOG_FLOOR).ln() } else { d }
    }

    /// The derivatives of the own term and of the factor.
    pub fn slopes(self, side: Side, d: f64) -> (f64, f64) {
        match (self, side) {
            (Mismatch::Power(_), _) => (2.0 * d, 1.0),
            (_, Side::A) => ((d + LOG_FLOOR).ln(), 1.0),
            (_, Side::B) => (1.0, 1.0 / (d + LOG_FLOOR)),
        }
    }
}
