//! Gradients of the value, by the envelope theorem: the potentials are held at their optimum.

use super::wide;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::ops::{Entry, Features, Pass, Prepared, Uploaded};
use crate::plan::{Iterate, PlanEntry};
use crate::solve::exact::Optimum;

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
        // The entropy against the counting measure does not depend on the weights.
        let ratio = if setup.problem.counts_entropy { 0.0 } else { ((potential - softmin) / epsilon).exp() };
        sides[side].penalty.at(i).dual(*potential) - epsilon * ratio
    };
    let weights =
        iterate.potentials[side].iter().zip(&iterate.softmins[side]).enumerate().map(weight).collect();
    let bias = sides[side.other()].bias(&iterate.potentials[side.other()], epsilon);
    let pass = Pass { side, epsilon, bias: &bias, truncation_tolerance };
    let (problem, masses) = (&setup.problem, iterate.marginal(sides, side));
    let points = match &setup.on_points {
        Some(given) => {
            setup.record("gradient from the stored costs", problem.geometry.pairs());
            wide::point_gradient(&problem.geometry, &given.geometry, pass, &masses)
        }
        None => point_gradient(&setup.operators, &setup.prepared, pass, &masses)?,
    };
    Ok(Gradient { points, weights })
}

/// The gradient of an exact value. Where the plan or the potentials are not unique, it is one of the subgradients.
pub(super) fn exact_gradient(geometry: &Geometry, optimum: &Optimum, side: Side) -> Gradient {
    let weights = optimum.sides[side].map(|i, entropy| entropy.dual(optimum.potentials[side][i]));
    let Geometry::Clouds { points, cost } = geometry else {
        return Gradient { points: Matrix::new(weights.len(), 0, Vec::new()), weights };
    };
    let (x, y, dimension) = (&points[side], &points[side.other()], points[side].ncols());
    let mut sums = vec![0.0; x.nrows() * dimension];
    for PlanEntry { row, column, mass } in optimum.plan.entries(side) {
        cost.add_gradient(x.row(row), y.row(column), mass, &mut sums[row * dimension..][..dimension]);
    }
    Gradient { points: Matrix::new(x.nrows(), dimension, sums), weights }
}

/// `masses_i Σ_j P_ij ∇ₓC(x_i, y_j)` for the rows of a pass.
pub(crate) fn point_gradient(
    operators: &Uploaded,
    prepared: &Prepared,
    pass: Pass,
    masses: &[f64],
) -> Result<Matrix> {
    let (Geometry::Clouds { points, cost }, Some(clouds)) = (&prepared.geometry, &prepared.clouds) else {
        return Ok(Matrix::new(masses.len(), 0, Vec::new()));
    };
    let (x, y, dimension) = (&points[pass.side], &points[pass.side.other()], points[0].ncols());
    if *cost == Cost::Cityblock {
        // Its gradient is no mean of the columns' features, so the host sums it over the pairs that count.
        let (softmin, truncation_tolerance) =
            (operators.softmin(pass)?, pass.truncation_tolerance.max(operators.roundoff()));
        let depth = pass.epsilon * (y.nrows() as f64 / truncation_tolerance).ln();
        let floors: Vec<f64> = softmin.iter().map(|softmin| -softmin - depth).collect();
        let mut sums = vec![0.0; x.nrows() * dimension];
        operators.entries(
            Pass { truncation_tolerance, ..pass },
            &floors,
            &mut |Entry { row, column, score }| {
                let mass = masses[row] * ((score + softmin[row]) / pass.epsilon).exp();
                cost.add_gradient(x.row(row), y.row(column), mass, &mut sums[row * dimension..][..dimension]);
                Ok(())
            },
        )?;
        return Ok(Matrix::new(x.nrows(), dimension, sums));
    }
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
    let centre = &clouds.spread.centre;
    let sloped = !matches!(cost, Cost::SqEuclidean | Cost::Power(2.0));
    let value = |j: usize, k: usize| if k < dimension { y[(j, k)] - centre[k] } else { 1.0 };
    let means = operators
        .average(pass, Features { count: dimension + usize::from(sloped), value: &value, sloped })?;
    Ok(Matrix::from_fn(x.nrows(), dimension, |i, k| {
        let slope = if sloped { means[(i, dimension)] } else { 1.0 };
        2.0 * masses[i] * (slope * (x[(i, k)] - centre[k]) - means[(i, k)])
    }))
}
