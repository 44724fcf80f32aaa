//! Ground costs between points.

use std::f64::consts::FRAC_PI_2;
use std::fmt;
use std::str::FromStr;

use crate::error::{Error, Result, check_positive, invalid};
use crate::numeric::Matrix;

/// The largest `|coordinate|^p` that input points may have, where `p` is the cost's exponent, or 2 if that is
/// larger. It is far enough below `f64::MAX` that sums over dimensions and pairs cannot overflow.
const MAX_COORDINATE_POWER: f64 = 1e280;
/// An upper bound on the finite values of the Wasserstein-Fisher-Rao cost in f64. The cost approaches it when
/// the distance is one rounding error short of the cut-off `πδ`.
const MAX_FINITE_WFR: f64 = 75.0;

/// The ground cost: the cost of moving a unit of mass from the point `x` to the point `y`.
///
/// It parses from, and displays as, `sqeuclidean`, `euclidean`, `cityblock`, `power:P`, `cosine` and
/// `wfr:DELTA`. Parsing fails on any other text, and on a parameter that is not positive and finite.
///
/// ```
/// use ferrot::{Cost, Device, Measure, Problem, Sinkhorn};
///
/// let (a, b) = (Measure::uniform([[0.0, 0.0]])?, Measure::uniform([[3.0, 4.0]])?);
/// for (cost, expected) in [(Cost::SqEuclidean, 25.0), (Cost::Euclidean, 5.0), (Cost::Cityblock, 7.0)] {
///     let problem = Problem::new(&a, &b).cost(cost).epsilon(0.0);
///     let solution = Sinkhorn::default().solve(&Device::auto(), &problem)?;
///     assert!((solution.value() - expected).abs() < 1e-9);
/// }
/// assert_eq!("power:1.5".parse::<Cost>()?, Cost::Power(1.5));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Cost {
    /// The squared Euclidean distance `|x − y|²`, with no factor ½.
    #[default]
    SqEuclidean,
    /// The Euclidean distance `|x − y|`.
    Euclidean,
    /// A power of the Euclidean distance, `|x − y|^p`. The parameter is `p > 0`.
    Power(f64),
    /// One minus the cosine of the angle between `x` and `y`. No point may be the zero vector.
    Cosine,
    /// The Wasserstein-Fisher-Rao cost `−log cos²(|x − y| / 2δ)`, which is infinite at distances of `πδ` or
    /// more. The parameter is the length scale `δ > 0`.
    Wfr(f64),
    /// The L1 (Manhattan) distance `Σ_k |x_k − y_k|`.
    Cityblock,
}

#[inline]
pub(super) fn squared_distance(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| (x - y) * (x - y)).sum()
}

impl Cost {
    /// Returns the cost between two points, evaluated directly from its definition in f64. `x` and `y` must
    /// have the same number of coordinates.
    #[inline]
    pub(crate) fn between(self, x: &[f64], y: &[f64]) -> f64 {
        let squared = || squared_distance(x, y);
        match self {
            Cost::SqEuclidean => squared(),
            Cost::Euclidean => squared().sqrt(),
            Cost::Cityblock => x.iter().zip(y).map(|(x, y)| (x - y).abs()).sum(),
            Cost::Power(p) => squared().powf(p / 2.0),
            Cost::Cosine => {
                // 1 − cos = ½|x̂ − ŷ|² for the unit vectors x̂ and ŷ. This form avoids cancellation at small
                // angles.
                let (nx, ny) = (norm(x), norm(y));
                x.iter().zip(y).map(|(x, y)| (x / nx - y / ny).powi(2)).sum::<f64>() / 2.0
            }
            Cost::Wfr(delta) => match squared().sqrt() / (2.0 * delta) {
                // −log cos² = log(1 + tan²). This form avoids cancellation at small angles.
                angle if angle < FRAC_PI_2 => angle.tan().powi(2).ln_1p(),
                _ => f64::INFINITY,
            },
        }
    }

    /// Returns `dC / d(|x − y|²)` for a cost `C` that is a function of the Euclidean distance. At `x = y` it
    /// returns 0, except for the squared Euclidean cost, whose slope is always 1. Cosine and cityblock are
    /// not such functions, and return 1.
    pub(crate) fn slope(self, x: &[f64], y: &[f64]) -> f64 {
        match (self, Cost::Euclidean.between(x, y)) {
            (Cost::SqEuclidean | Cost::Cosine | Cost::Cityblock, _) => 1.0,
            (_, 0.0) => 0.0,
            (Cost::Euclidean, distance) => 0.5 / distance,
            (Cost::Power(p), distance) => p / 2.0 * distance.powf(p - 2.0),
            (Cost::Wfr(delta), distance) => (distance / (2.0 * delta)).tan() / (2.0 * delta * distance),
        }
    }

    /// Adds `mass · ∇ₓC(x, y)` to `sum`. Where the cost is not differentiable, as the distance is at `x = y`,
    /// it uses the subgradient 0.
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

    /// Returns `h(x)` for a separable upper bound on the cost: `C(x, y) ≤ h(x) + h(y)` wherever `C` is
    /// finite. `h(x)` shrinks as `x` approaches `centre`, which must be the same for both points. The
    /// certificate uses it to bound the cost of routing a plan's missing mass.
    pub(crate) fn envelope(self, x: &[f64], centre: &[f64]) -> f64 {
        match self {
            // C(x, y) ≤ 2C(x, centre) + 2C(y, centre), by the triangle inequality through `centre` and then
            // `(u + v)² ≤ 2u² + 2v²`.
            Cost::SqEuclidean | Cost::Cosine => 2.0 * self.between(x, centre),
            Cost::Euclidean | Cost::Cityblock => self.between(x, centre),
            Cost::Power(p) => (p - 1.0).max(0.0).exp2() * self.between(x, centre),
            Cost::Wfr(delta) => Cost::Wfr(delta / 2.0).between(x, centre).min(2.0 * MAX_FINITE_WFR) / 2.0,
        }
    }

    /// Checks that the cost's parameter, if it has one, is positive and finite.
    pub(crate) fn check(self) -> Result<()> {
        match self {
            Cost::Power(p) => check_positive("the cost's exponent", p),
            Cost::Wfr(delta) => check_positive("the cost's delta", delta),
            _ => Ok(()),
        }
    }

    /// Checks that the cost is defined and cannot overflow at `points`. `argument` names them in the error.
    pub(crate) fn check_points(self, argument: &'static str, points: &Matrix) -> Result<()> {
        let exponent = if let Cost::Power(p) = self { p.max(2.0) } else { 2.0 };
        let limit = MAX_COORDINATE_POWER.powf(1.0 / exponent);
        points.check(argument, &format!("within ±{limit:.0e} for this cost"), |x| x.abs() <= limit)?;
        if self == Cost::Cosine
            && let Some(row) = (0..points.nrows()).find(|&i| norm(points.row(i)) == 0.0)
        {
            return Err(invalid(
                argument,
                format!(
                    "row {row} has length 0, so its cosine cost is undefined; remove it or use another cost"
                ),
            ));
        }
        Ok(())
    }
}

fn norm(x: &[f64]) -> f64 {
    x.iter().map(|x| x * x).sum::<f64>().sqrt()
}

/// Splits the text of a cost, penalty or kernel, such as `range:0.5:2`, into its name and its numbers.
/// Returns `None` if a part after the name is not a number.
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
