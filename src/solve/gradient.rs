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
    let bias = iterate.bias(sides, side.other());
    let pass = Pass { side, epsilon, bias: &bias, truncation_tolerance };
    let (problem, masses) = (&setup.problem, iterate.marginal(sides, side));
    let points = match &setup.on_points {
        Some(given) => {
            setup.record("gradient from the stored costs", problem.geometry.pairs());
            wide::point_gradient(&problem.geometry, &given.geometry, pass, &masses)
        }
        None => point_gradient(&setup.operators, &setup.prepared, pass, &masses)?,
    };
    Ok(Gradient { points, weights: weight_gradient(setup, iterate, side) })
}

/// The part of [`gradient`] that is in the weights. It takes no pass.
pub(super) fn weight_gradient(setup: &Setup, iterate: &Iterate, side: Side) -> Vec<f64> {
    let epsilon = iterate.epsilon;
    let weight = |(i, (potential, softmin)): (usize, (&f64, &f64))| {
        // The entropy against the counting measure does not depend on the weights.
        let ratio = if setup.problem.counts_entropy { 0.0 } else { ((potential - softmin) / epsilon).exp() };
        setup.sides[side].penalty.at(i).dual(*potential) - epsilon * ratio
    };
    iterate.potentials[side].iter().zip(&iterate.softmins[side]).enumerate().map(weight).collect()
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
    if let Some(by_means) = GradientByMeans::new(prepared, pass.side) {
        let means = operators.average(pass, by_means.features())?;
        return Ok(by_means.gradient(means, masses));
    }
    let Geometry::Clouds { points, cost } = &prepared.geometry else {
        return Ok(Matrix::new(masses.len(), 0, Vec::new()));
    };
    // The host sums the gradient over the pairs that count.
    let (x, y, dimension) = (&points[pass.side], &points[pass.side.other()], points[0].ncols());
    let mut sums = vec![0.0; x.nrows() * dimension];
    for_each_share(operators, pass, |row, column, share| {
        cost.add_gradient(
            x.row(row),
            y.row(column),
            masses[row] * share,
            &mut sums[row * dimension..][..dimension],
        );
    })?;
    Ok(Matrix::new(x.nrows(), dimension, sums))
}

/// Calls `visit` with the row, the column and the share of its row, for each pair of a pass that holds mass.
pub(super) fn for_each_share(
    operators: &Uploaded,
    pass: Pass,
    mut visit: impl FnMut(usize, usize, f64),
) -> Result<()> {
    let (softmin, truncation_tolerance) =
        (operators.softmin(pass)?, pass.truncation_tolerance.max(operators.roundoff()));
    let depth = pass.epsilon * (pass.bias.len() as f64 / truncation_tolerance).ln();
    let floors: Vec<f64> = softmin.iter().map(|softmin| -softmin - depth).collect();
    operators.entries(Pass { truncation_tolerance, ..pass }, &floors, &mut |Entry { row, column, score }| {
        visit(row, column, ((score + softmin[row]) / pass.epsilon).exp());
        Ok(())
    })
}

/// A gradient in the points of one side that follows from each row's mean of some features of the columns.
pub(super) struct GradientByMeans<'a> {
    x: &'a Matrix,
    /// What the features are measured from. Under the cosine cost there is none, as they are directions.
    centre: Option<&'a [f64]>,
    sloped: bool,
    feature: Box<dyn Fn(usize, usize) -> f64 + Send + Sync + 'a>,
}

impl<'a> GradientByMeans<'a> {
    /// `None` for a cost matrix, which has no points, and for the cityblock cost, whose gradient is no such mean.
    pub fn new(prepared: &'a Prepared, side: Side) -> Option<Self> {
        let (Geometry::Clouds { points, cost }, Some(clouds)) = (&prepared.geometry, &prepared.clouds) else {
            return None;
        };
        let (x, y, dimension) = (&points[side], &points[side.other()], points[0].ncols());
        match cost {
            Cost::Cityblock => None,
            Cost::Cosine => {
                let lengths = lengths(y);
                Some(Self {
                    x,
                    centre: None,
                    sloped: false,
                    feature: Box::new(move |j, k| y[(j, k)] / lengths[j]),
                })
            }
            _ => {
                // Centring keeps f32 from losing x − y.
                let centre = &clouds.spread.centre[..];
                let feature =
                    move |j: usize, k: usize| if k < dimension { y[(j, k)] - centre[k] } else { 1.0 };
                let sloped = !matches!(cost, Cost::SqEuclidean | Cost::Power(2.0));
                Some(Self { x, centre: Some(centre), sloped, feature: Box::new(feature) })
            }
        }
    }

    pub fn features(&self) -> Features<'_> {
        Features {
            count: self.x.ncols() + usize::from(self.sloped),
            value: &*self.feature,
            sloped: self.sloped,
        }
    }

    /// From the means of the [`features`](Self::features), and the mass of each row.
    pub fn gradient(&self, means: Matrix, masses: &[f64]) -> Matrix {
        let (x, dimension) = (self.x, self.x.ncols());
        let Some(centre) = self.centre else {
            // ∇ₓ(1 − x̂·ŷ) = ((x̂·ŷ) x̂ − ŷ) / |x|
            let lengths = lengths(x);
            let cosines: Vec<f64> =
                (0..x.nrows()).map(|i| dot(x.row(i), means.row(i)) / lengths[i]).collect();
            return means
                .map(|i, k, mean| masses[i] * (cosines[i] * x[(i, k)] / lengths[i] - mean) / lengths[i]);
        };
        // ∇ₓC = 2 C′ (x − y), where C′ is the derivative in |x − y|².
        Matrix::from_fn(x.nrows(), dimension, |i, k| {
            let slope = if self.sloped { means[(i, dimension)] } else { 1.0 };
            2.0 * masses[i] * (slope * (x[(i, k)] - centre[k]) - means[(i, k)])
        })
    }
}

fn lengths(points: &Matrix) -> Vec<f64> {
    (0..points.nrows()).map(|i| dot(points.row(i), points.row(i)).sqrt()).collect()
}
