//! Lowers a geometry to kernel units: centres and scales it in f64, so that f32 kernels lose as little
//! accuracy as possible.
//!
//! Points are centred and divided by a unit of length, which for most costs is the distance at which the cost
//! equals ε. A cost matrix has its row and column minima subtracted, and is divided by ε.

use std::f64::consts::{LOG2_E, PI, SQRT_2};

use std::sync::Arc;

use super::TILE_COLUMNS;
use super::kernels::{FAR, Form, LARGEST};
use super::units::Units;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::simd::Float;
use crate::ops::prepared::{Cloud, Clouds, Packing};
use crate::ops::{Accuracy, LOOSEST_TOLERANCE, Panels, Prepared};
use crate::strategy::Strategy;

/// The squared distance is computed from an inner product only if the resulting rounding error of the
/// marginals is below this fraction of the tolerance.
const INNER_PRODUCT_ERROR_SHARE: f64 = 0.1;
/// The smallest unit of length for a cost `|x − y|^p` with p < 1, as a multiple of the clouds' median radius.
/// The usual unit, the blur radius `ε^(1/p)`, can be too far below the data's scale for f32.
const MIN_RELATIVE_LENGTH: f64 = 1e-4;
/// The largest unit of length for a cost `|x − y|^p` with p < 1, as a multiple of the clouds' median radius.
/// The usual unit, the blur radius `ε^(1/p)`, can be too far above the data's scale for f32.
const MAX_RELATIVE_LENGTH: f64 = 1e4;

/// A source of the point coordinates or stored costs, in kernel units and order, that a backend packs into
/// its SIMD layout, [`Panels`].
pub(crate) trait Coordinates: Sync {
    fn form(&self) -> Form;

    fn len(&self, side: Side) -> usize;

    /// Returns the number of coordinates of each point of `side`. For a cost matrix, a point's "coordinates"
    /// are its costs to the other side's points.
    fn dimension(&self, side: Side) -> usize;

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64;

    /// Returns the points of `side` in the kernels' SIMD layout. It must not be called for a cost matrix.
    fn panels<T: Float>(&self, side: Side) -> Arc<Panels<T>> {
        Arc::new(Panels::of_points(self.len(side), self.dimension(side), |point, k| {
            self.coordinate(side, point, k)
        }))
    }

    /// Fills `costs` with the entries `first..first + costs.len()` of row `row` of the cost matrix, in kernel
    /// units.
    fn write_costs<T: Float>(&self, row: usize, first: usize, costs: &mut [T]) {
        (first..).zip(costs).for_each(|(column, cost)| *cost = T::of(self.coordinate(Side::A, row, column)));
    }

    /// Returns a view of the user's cost matrix if that is stored in f32, and otherwise `None`.
    fn f32_costs(&self) -> Option<F32Costs> {
        None
    }
}

/// A view of the user's f32 cost matrix that converts entries to kernel units as they are read. It avoids a
/// converted copy in f64, which would be twice the matrix's size.
pub(crate) struct F32Costs {
    costs: Matrix,
    offsets: [Vec<f64>; 2],
    unit: f64,
}

impl F32Costs {
    /// Returns the costs of `row` in the [`TILE_COLUMNS`] columns of the tile `column_tile`, in kernel units.
    /// Entries outside the matrix are 0.
    #[inline(always)]
    pub fn column_tile(&self, row: usize, column_tile: usize) -> [f64; TILE_COLUMNS] {
        let (columns, first) = (self.costs.ncols(), column_tile * TILE_COLUMNS);
        let (Some(&row_offset), Some(costs), Some(offsets)) =
            (self.offsets[0].get(row), self.costs.as_f32(), self.offsets[1].get(first..))
        else {
            return [0.0; TILE_COLUMNS];
        };
        let costs = &costs[row * columns + first..];
        let lower = |cost: f32, offset: f64| lowered_cost(cost.into(), [row_offset, offset], self.unit);
        match (costs.first_chunk::<TILE_COLUMNS>(), offsets.first_chunk::<TILE_COLUMNS>()) {
            (Some(costs), Some(offsets)) => std::array::from_fn(|k| lower(costs[k], offsets[k])),
            _ => std::array::from_fn(|k| offsets.get(k).map_or(0.0, |&offset| lower(costs[k], offset))),
        }
    }
}

/// Converts one cost to kernel units, by subtracting its row and column offsets and dividing by `unit`. An
/// infinite cost becomes [`FAR`].
#[inline(always)]
fn lowered_cost(cost: f64, offsets: [f64; 2], unit: f64) -> f64 {
    let lowered = ((cost - offsets[0] - offsets[1]) / unit).min(LARGEST);
    if cost == f64::INFINITY { FAR } else { lowered }
}

/// A view of two clouds or a cost matrix, centred and scaled to kernel units, and in the kernels' order of
/// points.
pub(crate) struct LoweredGeometry {
    pub units: Units,
    /// For each side, the problem's index of the point at each position in k-d order. `None` if the points
    /// are not sorted.
    pub orders: Option<[Arc<[usize]>; 2]>,
    form: Form,
    data: GeometryData,
}

enum GeometryData {
    Clouds([Arc<Cloud>; 2]),
    /// The cost matrix as the user gave it. Entries are converted to kernel units when they are read.
    Dense(Matrix),
}

impl LoweredGeometry {
    pub fn new(prepared: &Prepared, accuracy: Accuracy, strategy: &Strategy) -> Self {
        match (&prepared.geometry, &prepared.clouds) {
            (Geometry::Clouds { cost, .. }, Some(clouds)) => {
                Self::of_clouds(clouds, *cost, accuracy, strategy)
            }
            (costs, _) => Self {
                units: Units::of_matrix(accuracy.epsilon, prepared.least_costs().clone(), prepared.weights()),
                orders: None,
                form: Form::Stored,
                data: GeometryData::Dense(costs.to_matrix()),
            },
        }
    }

    fn of_clouds(
        Clouds { spread, sides }: &Clouds,
        cost: Cost,
        accuracy: Accuracy,
        strategy: &Strategy,
    ) -> Self {
        // `length` and `unit` are the kernels' units of length and of cost. For most costs, `length` is the
        // blur radius: the distance at which the cost equals ε.
        let epsilon = accuracy.epsilon;
        let (form, length, unit) = match cost {
            Cost::Wfr(delta) => (Form::Wfr, PI * delta, 1.0),
            Cost::Euclidean | Cost::Power(1.0) => (Form::Root, epsilon, epsilon),
            Cost::Cityblock => (Form::Absolute, epsilon, epsilon),
            Cost::Power(p) if p != 2.0 => {
                let radius = spread.median_squared_radius.sqrt();
                let blur = epsilon.powf(1.0 / p).clamp(1e-150, 1e150);
                let length = if p < 1.0 && radius > 0.0 {
                    blur.clamp(MIN_RELATIVE_LENGTH * radius, MAX_RELATIVE_LENGTH * radius)
                } else {
                    blur
                };
                (Form::Power(p / 2.0), length, length.powf(p))
            }
            _ => {
                // The expansion |x|² + |y|² − 2x·y needs half the operations of |x − y|², but its rounding
                // error is proportional to |x|² + |y|².
                let mean = |radii: &[f64]| radii.iter().sum::<f64>() / radii.len() as f64;
                let size: f64 = sides.iter().map(|cloud| mean(&cloud.squared_radii)).sum();
                let is_accurate = 2.0 * strategy.profile.roundoff * LOG2_E * size / epsilon
                    < INNER_PRODUCT_ERROR_SHARE * accuracy.tolerance.min(LOOSEST_TOLERANCE);
                if strategy.shape.is_high_dimension() && is_accurate {
                    (Form::Inner, epsilon.sqrt() / SQRT_2, epsilon)
                } else {
                    (Form::Square, epsilon.sqrt(), epsilon)
                }
            }
        };
        let orders = strategy.sorts().then(|| rayon::join(|| sides[0].order(), || sides[1].order()).into());
        let row =
            |side: Side, at: usize| orders.as_ref().map_or(at, |orders: &[Arc<[usize]>; 2]| orders[side][at]);
        let positions = |side: Side| 0..sides[side].squared_radii.len();
        let offsets = Side::BOTH.map(|side| {
            let offset =
                |at| if form == Form::Inner { sides[side].squared_radii[row(side, at)] } else { 0.0 };
            positions(side).map(offset).collect()
        });
        let central_points = Side::BOTH.map(|side| {
            positions(side)
                .filter(|&at| spread.central_points[side].binary_search(&row(side, at)).is_ok())
                .collect()
        });
        Self {
            units: Units { unit, length, offsets, central_points },
            orders,
            form,
            data: GeometryData::Clouds(sides.clone()),
        }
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
            GeometryData::Clouds(clouds) => clouds[side].dimension(),
            GeometryData::Dense(_) => self.len(side.other()),
        }
    }

    #[inline]
    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        match &self.data {
            GeometryData::Clouds(clouds) => {
                let row = self.orders.as_ref().map_or(point, |orders| orders[side][point]);
                clouds[side].coordinate(row, k, self.units.length)
            }
            GeometryData::Dense(costs) => {
                let (i, j) = side.pick((point, k), (k, point));
                lowered_cost(
                    costs.get(i, j),
                    [self.units.offsets[0][i], self.units.offsets[1][j]],
                    self.units.unit,
                )
            }
        }
    }

    fn panels<T: Float>(&self, side: Side) -> Arc<Panels<T>> {
        let GeometryData::Clouds(clouds) = &self.data else { unreachable!("a cost matrix has no points") };
        clouds[side].panels(Packing { length: self.units.length, is_sorted: self.orders.is_some() })
    }

    #[inline]
    fn write_costs<T: Float>(&self, row: usize, first: usize, costs: &mut [T]) {
        let GeometryData::Dense(matrix) = &self.data else { unreachable!("clouds have no stored costs") };
        let (Units { unit, offsets: [rows, columns], .. }, start) =
            (&self.units, row * matrix.ncols() + first);
        let lower = |cost: f64, offset: f64| T::of(lowered_cost(cost, [rows[row], offset], *unit));
        let places = costs.iter_mut().zip(&columns[first..]);
        match matrix.as_f32() {
            Some(own) => places
                .zip(&own[start..])
                .for_each(|((place, &offset), &cost)| *place = lower(cost.into(), offset)),
            None => places
                .zip(&matrix.as_slice()[start..])
                .for_each(|((place, &offset), &cost)| *place = lower(cost, offset)),
        }
    }

    fn f32_costs(&self) -> Option<F32Costs> {
        let GeometryData::Dense(costs) = &self.data else { return None };
        costs.as_f32()?;
        Some(F32Costs { costs: costs.clone(), offsets: self.units.offsets.clone(), unit: self.units.unit })
    }
}
