//! Centres and scales a geometry, in f64, so that f32 kernels lose as little of it as they can.

use std::f64::consts::{LOG2_E, PI, SQRT_2};

use super::STRIP;
use super::kernels::{FAR, Form, LARGEST};
use super::units::Units;
use crate::model::{Cost, Geometry, Side, Spread};
use crate::numeric::Matrix;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::{Accuracy, LOOSEST_TOLERANCE};

/// Coordinates are clamped to this, so that a squared distance stays below [`LARGEST`].
const LARGEST_COORDINATE: f64 = 1e10;
/// The inner-product form is used only if it rounds the marginals by under this share of the tolerance.
const INNER_PRODUCT_ERROR_SHARE: f64 = 0.1;
/// Under an exponent below 1, the unit of length stays within these multiples of the clouds' radius. The blur radius
/// ε^(1/p) can be too far from the data's scale for f32.
const MIN_RELATIVE_LENGTH: f64 = 1e-4;
const MAX_RELATIVE_LENGTH: f64 = 1e4;

/// The numbers that a backend packs into its panels.
pub(crate) trait Coordinates: Sync {
    fn form(&self) -> Form;

    fn len(&self, side: Side) -> usize;

    /// The number of coordinates of a point. Stored costs are the coordinates of their row.
    fn dimension(&self, side: Side) -> usize;

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64;

    /// The user's costs, if they are a matrix in f32.
    fn f32_costs(&self) -> Option<F32Costs> {
        None
    }
}

/// A cost matrix in f32 that is taken to kernel units as it is read, as a copy in f64 would have twice its size.
pub(crate) struct F32Costs {
    costs: Matrix,
    offsets: [Vec<f64>; 2],
    unit: f64,
}

impl F32Costs {
    /// One strip of columns of a row, with 0 past the matrix's edges.
    #[inline(always)]
    pub fn strip(&self, row: usize, strip: usize) -> [f64; STRIP] {
        let (columns, first) = (self.costs.ncols(), strip * STRIP);
        let (Some(&row_offset), Some(costs), Some(offsets)) =
            (self.offsets[0].get(row), self.costs.as_f32(), self.offsets[1].get(first..))
        else {
            return [0.0; STRIP];
        };
        let costs = &costs[row * columns + first..];
        let lower = |cost: f32, offset: f64| lowered_cost(cost.into(), [row_offset, offset], self.unit);
        match (costs.first_chunk::<STRIP>(), offsets.first_chunk::<STRIP>()) {
            (Some(costs), Some(offsets)) => std::array::from_fn(|k| lower(costs[k], offsets[k])),
            _ => std::array::from_fn(|k| offsets.get(k).map_or(0.0, |&offset| lower(costs[k], offset))),
        }
    }
}

#[inline(always)]
fn lowered_cost(cost: f64, offsets: [f64; 2], unit: f64) -> f64 {
    let lowered = ((cost - offsets[0] - offsets[1]) / unit).min(LARGEST);
    if cost == f64::INFINITY { FAR } else { lowered }
}

/// A geometry in kernel units.
pub(crate) struct LoweredGeometry {
    pub units: Units,
    form: Form,
    data: Data,
}

enum Data {
    /// Centred and scaled.
    Clouds([Matrix; 2]),
    /// As the user gave it.
    Dense(Matrix),
}

impl LoweredGeometry {
    pub fn new(geometry: &Geometry, weights: [&[f64]; 2], accuracy: Accuracy, roundoff: f64) -> Self {
        match geometry {
            Geometry::Dense(costs) => Self::of_matrix(costs, weights, accuracy.epsilon),
            Geometry::Clouds { points, cost: Cost::Cosine } => Self::of_clouds(
                &points.each_ref().map(on_sphere),
                weights,
                Cost::SqEuclidean,
                accuracy,
                roundoff,
            ),
            Geometry::Clouds { points, cost } => Self::of_clouds(points, weights, *cost, accuracy, roundoff),
        }
    }

    /// Takes the least cost out of each row, then out of each column.
    fn of_matrix(costs: &Matrix, weights: [&[f64]; 2], epsilon: f64) -> Self {
        let finite = |least: f64| if least.is_finite() { least } else { 0.0 };
        let mut columns = vec![f64::INFINITY; costs.ncols()];
        let mut rows = Vec::with_capacity(costs.nrows());
        for i in 0..costs.nrows() {
            let row = costs.read_row(i);
            let least = finite(row.iter().copied().fold(f64::INFINITY, f64::min));
            for (column, cost) in columns.iter_mut().zip(row.iter()) {
                *column = column.min(cost - least);
            }
            rows.push(least);
        }
        let offsets = [rows, columns.into_iter().map(finite).collect()];
        Self {
            form: Form::Stored,
            units: Units::of_matrix(epsilon, offsets, weights),
            data: Data::Dense(costs.clone()),
        }
    }

    fn of_clouds(
        points: &[Matrix; 2],
        weights: [&[f64]; 2],
        cost: Cost,
        accuracy: Accuracy,
        roundoff: f64,
    ) -> Self {
        let dimension = points[0].ncols();
        let Spread { centre, squared_radii, median_squared_radius, central_points } =
            Spread::new(points, weights);

        // Lengths are measured in blur radii, at which the cost is ε.
        let epsilon = accuracy.epsilon;
        let (form, length, unit) = match cost {
            Cost::Wfr(delta) => (Form::Wfr, PI * delta, 1.0),
            Cost::Euclidean | Cost::Power(1.0) => (Form::Root, epsilon, epsilon),
            Cost::Cityblock => (Form::Absolute, epsilon, epsilon),
            Cost::Power(p) if p != 2.0 => {
                let radius = median_squared_radius.sqrt();
                let blur = epsilon.powf(1.0 / p).clamp(1e-150, 1e150);
                let length = if p < 1.0 && radius > 0.0 {
                    blur.clamp(MIN_RELATIVE_LENGTH * radius, MAX_RELATIVE_LENGTH * radius)
                } else {
                    blur
                };
                (Form::Power(p / 2.0), length, length.powf(p))
            }
            _ => {
                // |x|² + |y|² − 2x·y takes half the operations, but rounds at the size of |x|² + |y|².
                let size: f64 = squared_radii.iter().map(|r| r.iter().sum::<f64>() / r.len() as f64).sum();
                let is_accurate = 2.0 * roundoff * LOG2_E * size / epsilon
                    < INNER_PRODUCT_ERROR_SHARE * accuracy.tolerance.min(LOOSEST_TOLERANCE);
                if dimension > LOW_DIMENSION && is_accurate {
                    (Form::Inner, epsilon.sqrt() / SQRT_2, epsilon)
                } else {
                    (Form::Square, epsilon.sqrt(), epsilon)
                }
            }
        };
        let clouds = points.each_ref().map(|cloud| {
            Matrix::from_fn(cloud.nrows(), dimension, |i, k| {
                ((cloud[(i, k)] - centre[k]) / length).clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE)
            })
        });
        let offsets =
            if form == Form::Inner { squared_radii } else { squared_radii.map(|r| vec![0.0; r.len()]) };
        Self { form, units: Units { unit, length, offsets, central_points }, data: Data::Clouds(clouds) }
    }
}

impl Coordinates for LoweredGeometry {
    fn form(&self) -> Form {
        self.form
    }

    fn len(&self, side: Side) -> usize {
        self.units.offsets[side].len()
    }

    fn dimension(&self, side: Side) -> usize {
        match &self.data {
            Data::Clouds(clouds) => clouds[side].ncols(),
            Data::Dense(_) => self.len(side.other()),
        }
    }

    #[inline]
    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        match &self.data {
            Data::Clouds(clouds) => clouds[side][(point, k)],
            Data::Dense(costs) => {
                let (i, j) = side.pick((point, k), (k, point));
                lowered_cost(
                    costs.get(i, j),
                    [self.units.offsets[0][i], self.units.offsets[1][j]],
                    self.units.unit,
                )
            }
        }
    }

    fn f32_costs(&self) -> Option<F32Costs> {
        let Data::Dense(costs) = &self.data else { return None };
        costs.as_f32()?;
        Some(F32Costs { costs: costs.clone(), offsets: self.units.offsets.clone(), unit: self.units.unit })
    }
}

/// Scales each point to the length 1/√2, where the squared distance is the cosine cost.
fn on_sphere(cloud: &Matrix) -> Matrix {
    let length = |i| (2.0 * cloud.row(i).iter().map(|x| x * x).sum::<f64>()).sqrt();
    let lengths: Vec<f64> = (0..cloud.nrows()).map(length).collect();
    Matrix::from_fn(cloud.nrows(), cloud.ncols(), |i, k| cloud[(i, k)] / lengths[i])
}
