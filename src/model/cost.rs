//! Ground costs between points.

use std::f64::consts::FRAC_PI_2;
use std::fmt;
use std::str::FromStr;

use crate::error::{Error, Result, check_positive, invalid};
use crate::numeric::Matrix;

/// The largest power of a coordinate that a cost may hold. It leaves room in f64 for sums over dimensions and pairs.
const MAX_COORDINATE_POWER: f64 = 1e280;
/// The WFR cost within a rounding of its cut-off.
const MAX_FINITE_WFR: f64 = 75.0;

/// The cost of moving a unit of mass from `x` to `y`.
///
/// It parses from, and displays as, `sqeuclidean`, `euclidean`, `cityblock`, `power:P`, `cosine` and `wfr:DELTA`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Cost {
    /// `|x − y|²`, with no factor ½.
    #[default]
    SqEuclidean,
    /// `|x − y|`.
    Euclidean,
    /// `|x − y|^p`, for `p > 0`.
    Power(f64),
    /// `1 − cos(x, y)`. No point may be 0.
    Cosine,
    /// Wasserstein-Fisher-Rao with length scale `δ`: `−log cos²(|x − y| / 2δ)`, infinite from `πδ` on.
    Wfr(f64),
    /// `Σ_k |x_k − y_k|`.
    Cityblock,
}

#[inline]
pub(super) fn squared_distance(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| (x - y) * (x - y)).sum()
}

impl Cost {
    /// The cost between two points of one dimension, by its definition.
    #[inline]
    pub(crate) fn between(self, x: &[f64], y: &[f64]) -> f64 {
        let squared = || squared_distance(x, y);
        match self {
            Cost::SqEuclidean => squared(),
            Cost::Euclidean => squared().sqrt(),
            Cost::Cityblock => x.iter().zip(y).map(|(x, y)| (x - y).abs()).sum(),
            Cost::Power(p) => squared().powf(p / 2.0),
            Cost::Cosine => {
                // ½|x̂ − ŷ|², which does not cancel at small angles.
                let (nx, ny) = (norm(x), norm(y));
                x.iter().zip(y).map(|(x, y)| (x / nx - y / ny).powi(2)).sum::<f64>() / 2.0
            }
            Cost::Wfr(delta) => match squared().sqrt() / (2.0 * delta) {
                // −log cos² = log(1 + tan²), which does not cancel at small angles either.
                angle if angle < FRAC_PI_2 => angle.tan().powi(2).ln_1p(),
                _ => f64::INFINITY,
            },
        }
    }

    /// The derivative in `|x − y|²` of a cost of the distance. It is 0 where the points meet.
    pub(crate) fn slope(self, x: &[f64], y: &[f64]) -> f64 {
        match (self, Cost::Euclidean.between(x, y)) {
            (Cost::SqEuclidean | Cost::Cosine | Cost::Cityblock, _) => 1.0,
            (_, 0.0) => 0.0,
            (Cost::Euclidean, distance) => 0.5 / distance,
            (Cost::Power(p), distance) => p / 2.0 * distance.powf(p - 2.0),
            (Cost::Wfr(delta), distance) => (distance / (2.0 * delta)).tan() / (2.0 * delta * distance),
        }
    }

    /// Adds `mass · ∇ₓC(x, y)` to `sum`. A cost with a corner has the subgradient 0 there.
    pub(crate) fn add_gradient(self, x: &[f64], y: &[f64], mass: f64, sum: &mut [f64]) {
        let coordinates = sum.iter_mut().zip(x.iter().zip(y));
        match self {
            Cost::Cityblock => {
                coordinates.for_each(|(sum, (x, y))| *sum += mass * (f64::from(x > y) - f64::from(x < y)));
            }
            Cost::Cosine => {
                let (nx, ny, cosine) = (norm(x), norm(y), 1.0 - self.between(x, y));
                coordinates.for_each(|(sum, (x, y))| *sum += mass * (cosine * x / nx - y / ny) / nx);
            }
            _ => {
                let factor = 2.0 * mass * self.slope(x, y);
                coordinates.for_each(|(sum, (x, y))| *sum += factor * (x - y));
            }
        }
    }

    /// A term for `x` such that the terms of any two points add up to at least their cost, if that is finite. It is
    /// the smaller, the nearer that `x` is to `centre`.
    pub(crate) fn envelope(self, x: &[f64], centre: &[f64]) -> f64 {
        match self {
            // The triangle inequality, and then convexity.
            Cost::SqEuclidean | Cost::Cosine => 2.0 * self.between(x, centre),
            Cost::Euclidean | Cost::Cityblock => self.between(x, centre),
            Cost::Power(p) => (p - 1.0).max(0.0).exp2() * self.between(x, centre),
            Cost::Wfr(delta) => Cost::Wfr(delta / 2.0).between(x, centre).min(2.0 * MAX_FINITE_WFR) / 2.0,
        }
    }

    pub(crate) fn check(self) -> Result<()> {
        match self {
            Cost::Power(p) => check_positive("the cost's exponent", p),
            Cost::Wfr(delta) => check_positive("the cost's delta", delta),
            _ => Ok(()),
        }
    }

    /// Refuses points at which the cost is undefined or overflows.
    pub(crate) fn check_points(self, argument: &'static str, points: &Matrix) -> Result<()> {
        let exponent = if let Cost::Power(p) = self { p.max(2.0) } else { 2.0 };
        let limit = MAX_COORDINATE_POWER.powf(1.0 / exponent);
        points.check(argument, &format!("within ±{limit:.0e} for this cost"), |x| x.abs() <= limit)?;
        if self == Cost::Cosine
            && let Some(row) = (0..points.nrows()).find(|&i| norm(points.row(i)) == 0.0)
        {
            return Err(invalid(
                argument,
                format!("row {row} has length 0, so its cosine cost is undefined"),
            ));
        }
        Ok(())
    }
}

fn norm(x: &[f64]) -> f64 {
    x.iter().map(|x| x * x).sum::<f64>().sqrt()
}

/// Splits `name:1:2` into its name and its numbers.
pub(crate) fn split_spec(text: &str) -> Option<(&str, Vec<f64>)> {
    let mut parts = text.split(':');
    Some((parts.next()?, parts.map(|part| part.parse().ok()).collect::<Option<_>>()?))
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Cost::SqEuclidean => f.write_str("sqeuclidean"),
            Cost::Euclidean => f.write_str("euclidean"),
            Cost::Cityblock => f.write_str("cityblock"),
            Cost::Power(p) => write!(f, "power:{p}"),
            Cost::Cosine => f.write_str("cosine"),
            Cost::Wfr(delta) => write!(f, "wfr:{delta}"),
        }
    }
}

impl FromStr for Cost {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, numbers) = split_spec(text).unwrap_or_default();
        let cost = match (name, numbers.as_slice()) {
            ("sqeuclidean", []) => Cost::SqEuclidean,
            ("euclidean", []) => Cost::Euclidean,
            ("cityblock", []) => Cost::Cityblock,
            ("power", &[p]) => Cost::Power(p),
            ("cosine", []) => Cost::Cosine,
            ("wfr", &[delta]) => Cost::Wfr(delta),
            _ => {
                let known = "sqeuclidean, euclidean, cityblock, power:P, cosine, wfr:DELTA";
                return Err(invalid("cost", format!("{text:?} is none of {known}")));
            }
        };
        cost.check().map(|()| cost)
    }
}
