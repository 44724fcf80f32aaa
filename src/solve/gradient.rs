//! Gradients of the value by the envelope theorem: the potentials are held fixed at their optimum.
//!
//! ```text
//! ∂value/∂x_i = Σ_j π_ij ∇ₓC(x_i, y_j)
//! ∂value/∂α_i = −φ*(−f_i) − ε Σ_j π_ij / α_i + ε Σ_j β_j
//! ```

use super::wide;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::ops::{Entry, Features, Pass, Prepared, Uploaded};
use crate::plan::{Iterate, PlanEntry};
use crate::solve::exact::Optimum;

/// The gradient of a loss with respect to the points and the weights of one measure.
///
/// ```
/// use ferrot::{Device, Gradient, Measure, Problem, Sinkhorn};
///
/// let a = Measure::uniform([[0.0], [10.0]])?;
/// let b = Measure::uniform([[1.0], [12.0]])?;
/// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.1))?;
/// let Gradient { points, weights, .. } = solution.gradient_a()?;
///
/// // Under the squared distance, a point's gradient is 2 · weight · (point − its match).
/// assert!((points[(0, 0)] + 1.0).abs() < 1e-2 && (points[(1, 0)] + 2.0).abs() < 1e-2);
/// assert_eq!(weights.len(), 2);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gradient {
    /// The gradient with respect to the coordinates, with one row per point. Each row is proportional to the
    /// point's weight. A problem given by a cost matrix has no coordinates, so this then has no columns.
    pub points: Matrix,
    /// The gradient with respect to each point's weight. If a hard constraint fixes the total mass, it is
    /// meaningful only along changes of the weights that preserve that mass.
    pub weights: Vec<f64>,
}

impl Gradient {
    /// Returns `self + factor · other`, for both the points and the weights.
    pub(crate) fn add(self, factor: f64, other: &Gradient) -> Self {
        let weights =
            self.weights.iter().zip(&other.weights).map(|(own, other)| own + factor * other).collect();
        Self { points: self.points.map(|i, k, own| own + factor * other.points[(i, k)]), weights }
    }
}

/// Returns the gradient of the entropic value with respect to the points and the weights of `side`. It omits
/// the value's term `ε m(α) m(β)`, where m is a measure's total mass. The pass may skip the fraction
/// `truncation_tolerance` of each row's mass.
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

/// Returns the gradient of the entropic value with respect to the weights of `side`, without the contribution
/// of the term `ε m(α) m(β)`, where m is a total mass. It needs no pass over the pairs.
pub(super) fn weight_gradient(setup: &Setup, iterate: &Iterate, side: Side) -> Vec<f64> {
    let epsilon = iterate.epsilon;
    let weight = |(i, (potential, softmin)): (usize, (&f64, &f64))| {
        // Entropy against the counting measure does not depend on the weights, so it adds no term.
        let ratio = if setup.problem.counts_entropy { 0.0 } else { ((potential - softmin) / epsilon).exp() };
        setup.sides[side].penalty.at(i).dual(*potential) - epsilon * ratio
    };
    iterate.potentials[side].iter().zip(&iterate.softmins[side]).enumerate().map(weight).collect()
}

/// Returns the gradient of the exact (ε = 0) value with respect to the points and the weights of `side`. If
/// the plan or the potentials are not unique, it is one of the subgradients.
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

/// Returns the gradient `masses_i Σ_j P_ij ∇ₓC(x_i, y_j)` for each row of `pass`, where P is the plan with
/// each row normalised to sum to 1. For a cost matrix the result has no columns.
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
    // The cityblock cost's gradient is not a mean of features, so the host sums it over the pairs that hold
    // mass.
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

/// Calls `visit(row, column, share)` for each pair of `pass` that holds non-negligible mass, where `share` is
/// the pair's fraction of its row's mass.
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

/// Computes the gradient in one side's points from each row's plan-weighted mean of features of the other
/// side's points, which a device finds in one pass.
pub(super) struct GradientByMeans<'a> {
    /// The points to differentiate with respect to: the rows of the pass.
    x: &'a Matrix,
    /// The centre that is subtracted from the other side's coordinates before they are averaged for the
    /// gradient. `None` under the cosine cost, which averages unit vectors.
    centre: Option<&'a [f64]>,
    /// Whether the gradient's pass weights each pair by the cost's derivative with respect to the squared
    /// distance. The squared distance itself and the cosine cost do not need that.
    sloped: bool,
    /// Given `(j, k)`, returns the `k`th value to average for the other side's point `j`: a centred
    /// coordinate (or 1, past the last), or under the cosine cost a coordinate of its unit vector.
    feature: Box<dyn Fn(usize, usize) -> f64 + Send + Sync + 'a>,
}

impl<'a> GradientByMeans<'a> {
    /// Chooses the functions of the other side's points (features) whose plan-weighted means give the
    /// gradient in the points of `side`. Returns `None` for a cost matrix, which has no points, and for the
    /// cityblock cost, whose gradient is not a mean of features.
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
                // Centre the coordinates, so that f32 does not lose x − y to cancellation far from the
                // origin.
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

    /// Returns the gradient in the points, given each row's plan-weighted `means` of the
    /// [`features`](Self::features) and each row's total mass.
    pub fn gradient(&self, means: Matrix, masses: &[f64]) -> Matrix {
        let (x, dimension) = (self.x, self.x.ncols());
        let Some(centre) = self.centre else {
            // The cosine cost's gradient, with x̂ = x / |x|: ∇ₓ(1 − x̂·ŷ) = ((x̂·ŷ) x̂ − ŷ) / |x|.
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

/// Returns the Euclidean norm of each point.
fn lengths(points: &Matrix) -> Vec<f64> {
    (0..points.nrows()).map(|i| dot(points.row(i), points.row(i)).sqrt()).collect()
}
