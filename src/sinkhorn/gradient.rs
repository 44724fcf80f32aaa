//! Gradients of the value, by the envelope theorem: the potentials are held at their optimum.

use super::setup::Setup;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side, Spread};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::ops::{Features, Operators, Pass};
use crate::plan::Iterate;

/// The gradient of a loss in the points and the weights of one measure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gradient {
    /// A row per point. A point's gradient is proportional to its weight. With a cost matrix there are no
    /// points, so it has no columns.
    pub points: Matrix,
    /// One per point. Where a penalty fixes the total mass, only changes that keep it are meaningful.
    pub weights: Vec<f64>,
}

impl Gradient {
    /// `self + factor · other`
    pub(crate) fn add(self, factor: f64, other: &Gradient) -> Self {
        let weights =
            self.weights.iter().zip(&other.weights).map(|(own, other)| own + factor * other).collect();
        Self { points: self.points.map(|i, k, own| own + factor * other.points[(i, k)]), weights }
    }
}

/// The gradient of the value less its term ε m(α) m(β).
pub(crate) fn gradient(
    setup: &Setup,
    iterate: &Iterate,
    side: Side,
    truncation_tolerance: f64,
) -> Result<Gradient> {
    let (sides, epsilon) = (&setup.sides, iterate.epsilon);
    let weight = |(i, (potential, softmin)): (usize, (&f64, &f64))| {
        sides[side].penalty.at(i).dual(*potential) - epsilon * ((potential - softmin) / epsilon).exp()
    };
    let weights =
        iterate.potentials[side].iter().zip(&iterate.softmins[side]).enumerate().map(weight).collect();
    let bias = sides[side.other()].bias(&iterate.potentials[side.other()], epsilon);
    let pass = Pass { side, epsilon, bias: &bias, truncation_tolerance };
    let points = point_gradient(
        &*setup.operators,
        &setup.problem.geometry,
        setup.problem.weights(),
        pass,
        &iterate.marginal(sides, side),
    )?;
    Ok(Gradient { points, weights })
}

/// `masses_i Σ_j P_ij ∇ₓC(x_i, y_j)` for the rows of a pass.
pub(crate) fn point_gradient(
    operators: &dyn Operators,
    geometry: &Geometry,
    weights: [&[f64]; 2],
    pass: Pass,
    masses: &[f64],
) -> Result<Matrix> {
    let Geometry::Clouds { points, cost } = geometry else {
        return Ok(Matrix::new(masses.len(), 0, Vec::new()));
    };
    let (x, y, dimension) = (&points[pass.side], &points[pass.side.other()], points[0].ncols());
    if *cost == Cost::Cosine {
        // ∇ₓ(1 − x̂·ŷ) = ((x̂·ŷ) x̂ − ŷ) / |x|
        let [x_lengths, y_lengths] = [x, y].map(|cloud| {
            (0..cloud.nrows()).map(|i| dot(cloud.row(i), cloud.row(i)).sqrt()).collect::<Vec<_>>()
        });
        let means = operators.average(pass, Features::new(dimension, &|j, k| y[(j, k)] / y_lengths[j]))?;
        let cosines: Vec<f64> = (0..x.nrows()).map(|i| dot(x.row(i), means.row(i)) / x_lengths[i]).collect();
        return Ok(
            means.map(|i, k, mean| masses[i] * (cosines[i] * x[(i, k)] / x_lengths[i] - mean) / x_lengths[i])
        );
    }

    // ∇ₓC = 2 C′ (x − y), where C′ is the derivative in |x − y|². Centring keeps f32 from losing x − y.
    let centre = Spread::new(points, weights).centre;
    let sloped = !matches!(cost, Cost::SqEuclidean | Cost::Power(2.0));
    let value = |j: usize, k: usize| if k < dimension { y[(j, k)] - centre[k] } else { 1.0 };
    let means = operators
        .average(pass, Features { count: dimension + usize::from(sloped), value: &value, sloped })?;
    Ok(Matrix::from_fn(x.nrows(), dimension, |i, k| {
        let slope = if sloped { means[(i, dimension)] } else { 1.0 };
        2.0 * masses[i] * (slope * (x[(i, k)] - centre[k]) - means[(i, k)])
    }))
}
