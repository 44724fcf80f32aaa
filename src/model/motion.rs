//! The derivatives of a cost, and of its gradient, as both of its points move.

use super::cost::Cost;
use crate::numeric::statistics::dot;

/// A point and the direction that it moves in.
#[derive(Clone, Copy)]
pub(crate) struct MovingPoint<'a> {
    pub position: &'a [f64],
    pub velocity: &'a [f64],
}

impl MovingPoint<'_> {
    /// For each coordinate, `x − y` and `δx − δy`.
    fn gaps_to(self, y: Self) -> impl Iterator<Item = (f64, f64)> {
        (0..self.position.len())
            .map(move |k| (self.position[k] - y.position[k], self.velocity[k] - y.velocity[k]))
    }

    /// `δ|x − y|²`
    pub fn squared_distance_change(self, y: Self) -> f64 {
        2.0 * self.gaps_to(y).map(|(gap, change)| gap * change).sum::<f64>()
    }

    /// Adds `mass · δ∇ₓ c(|x − y|²)` to `sum`, given c′ and c″ there.
    pub fn add_radial_change(self, y: Self, [slope, curvature]: [f64; 2], mass: f64, sum: &mut [f64]) {
        let slope_change = curvature * self.squared_distance_change(y);
        for (sum, (gap, change)) in sum.iter_mut().zip(self.gaps_to(y)) {
            *sum += 2.0 * mass * (slope * change + slope_change * gap);
        }
    }

    /// `|x|`, and the change of its log.
    fn length(self) -> (f64, f64) {
        let squared = dot(self.position, self.position);
        (squared.sqrt(), dot(self.position, self.velocity) / squared)
    }
}

impl Cost {
    /// `δC(x, y)`. A corner adds nothing.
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

    /// Adds `mass · δ∇ₓC(x, y)` to `sum`. A corner adds nothing.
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
            // The slope is tan θ / 2δr at the distance r = 2δθ, and (tan θ)′ = 1 + tan² θ.
            Cost::Wfr(delta) => {
                [slope, (0.25 / (delta * delta) + slope * slope * squared - slope) / (2.0 * squared)]
            }
        };
        x.add_radial_change(y, derivatives, mass, sum);
    }
}

/// `∇ₓ(1 − cos) = cos · x / |x|² − y / |x||y|`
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
