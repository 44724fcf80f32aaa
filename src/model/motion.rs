//! Directional derivatives of a ground cost and of its gradient, for Hessian-vector products.
//!
//! `δ` is the derivative as the points `x` and `y` move with velocities `δx` and `δy`. For a radial cost
//! `C(x, y) = c(|x − y|²)`:
//!
//! ```text
//! δ|x − y|² = 2 (x − y) · (δx − δy)
//! δC        = c′ δ|x − y|²
//! δ∇ₓC      = 2 c′ (δx − δy) + 2 c″ δ|x − y|² (x − y)
//! ```

use super::cost::Cost;
use crate::numeric::statistics::dot;

/// A point `x` with a velocity `δx`, the direction along which a Hessian-vector product differentiates.
#[derive(Clone, Copy)]
pub(crate) struct MovingPoint<'a> {
    pub position: &'a [f64],
    pub velocity: &'a [f64],
}

impl MovingPoint<'_> {
    /// Returns, for each coordinate, the differences of the positions and of the velocities:
    /// `(x − y, δx − δy)`.
    fn gaps_to(self, y: Self) -> impl Iterator<Item = (f64, f64)> {
        (0..self.position.len())
            .map(move |k| (self.position[k] - y.position[k], self.velocity[k] - y.velocity[k]))
    }

    /// Returns the rate of change of `|x − y|²` as both points move: `2 (x − y) · (δx − δy)`.
    pub fn squared_distance_change(self, y: Self) -> f64 {
        2.0 * self.gaps_to(y).map(|(gap, change)| gap * change).sum::<f64>()
    }

    /// Adds to `sum` `mass` times the rate of change of the gradient `∇ₓ c(|x − y|²)` as both points move.
    /// `slope` and `curvature` are `c′` and `c″` at the current squared distance.
    pub fn add_radial_change(self, y: Self, [slope, curvature]: [f64; 2], mass: f64, sum: &mut [f64]) {
        let slope_change = curvature * self.squared_distance_change(y);
        for (sum, (gap, change)) in sum.iter_mut().zip(self.gaps_to(y)) {
            *sum += 2.0 * mass * (slope * change + slope_change * gap);
        }
    }

    /// Returns the norm `|x|` and the rate of change of its logarithm, `x · δx / |x|²`.
    fn length(self) -> (f64, f64) {
        let squared = dot(self.position, self.position);
        (squared.sqrt(), dot(self.position, self.velocity) / squared)
    }
}

impl Cost {
    /// Returns the rate of change of the cost `C(x, y)` as both points move with their velocities. Where the
    /// cost is not differentiable, it uses the subgradient 0.
    pub(crate) fn change(self, x: MovingPoint, y: MovingPoint) -> f64 {
        match self {
            Cost::Cityblock => {
                x.gaps_to(y).map(|(gap, change)| (f64::from(gap > 0.0) - f64::from(gap < 0.0)) * change).sum()
            }
            Cost::Cosine => {
                let ((length_x, growth_x), (length_y, growth_y)) = (x.length(), y.length());
                let product_change = dot(x.velocity, y.position) + dot(x.position, y.velocity);
                (dot(x.position, y.position) * (growth_x + growth_y) - product_change) / (length_x * length_y)
            }
            _ => self.slope(x.position, y.position) * x.squared_distance_change(y),
        }
    }

    /// Adds to `sum` `mass` times the rate of change of the gradient `∇ₓC(x, y)` as both points move with
    /// their velocities. It adds nothing where the cost is not differentiable.
    pub(crate) fn add_gradient_change(self, x: MovingPoint, y: MovingPoint, mass: f64, sum: &mut [f64]) {
        let squared = Cost::SqEuclidean.between(x.position, y.position);
        let slope = self.slope(x.position, y.position);
        let derivatives = match self {
            Cost::Cityblock => return,
            Cost::Cosine => return add_cosine_change(x, y, mass, sum),
            Cost::SqEuclidean | Cost::Power(2.0) => [1.0, 0.0],
            Cost::Wfr(delta) if squared == 0.0 => [0.25 / (delta * delta), 0.0],
            _ if squared == 0.0 => return,
            Cost::Euclidean => [slope, -0.5 * slope / squared],
            Cost::Power(p) => [slope, (p / 2.0 - 1.0) * slope / squared],
            // With r = |x − y| and θ = r / 2δ, the cost's derivative in r² is tan θ / 2δr. The second
            // derivative in r² follows from (tan θ)′ = 1 + tan² θ.
            Cost::Wfr(delta) => {
                [slope, (0.25 / (delta * delta) + slope * slope * squared - slope) / (2.0 * squared)]
            }
        };
        x.add_radial_change(y, derivatives, mass, sum);
    }
}

/// Adds to `sum` `mass` times the rate of change, as both points move, of the cosine cost's gradient
/// `∇ₓ(1 − cos) = cos · x / |x|² − y / (|x| |y|)`.
fn add_cosine_change(x: MovingPoint, y: MovingPoint, mass: f64, sum: &mut [f64]) {
    let ((length_x, growth_x), (length_y, growth_y)) = (x.length(), y.length());
    let (cosine, cosine_change) =
        (1.0 - Cost::Cosine.between(x.position, y.position), -Cost::Cosine.change(x, y));
    for (k, sum) in sum.iter_mut().enumerate() {
        let of_x = (cosine_change - 2.0 * cosine * growth_x) * x.position[k] + cosine * x.velocity[k];
        let of_y = y.velocity[k] - (growth_x + growth_y) * y.position[k];
        *sum += mass * (of_x / length_x - of_y / length_y) / length_x;
    }
}
