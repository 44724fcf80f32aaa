//! Data that is derived from a geometry before any pass: its centre, each point's distance from the centre,
//! the k-d order of its points, and the points packed for the kernels.
//!
//! A problem has one [`Prepared`], shared by its iterations in either precision, its certificate and its
//! gradients. Flows, Gromov-Wasserstein, divergences and coarse levels solve a series of related problems.
//! They call [`Prepared::updated`], which recomputes only what has changed.

use std::any::Any;
use std::f64::consts::SQRT_2;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rayon::prelude::*;

use super::panels::Panels;
use crate::model::{Cost, Geometry, Grid, Problem, Side, Spread};
use crate::numeric::Matrix;
use crate::numeric::kd_order::{reuse_spatial_order, spatial_order};
use crate::numeric::simd::Float;
use crate::numeric::statistics::dot;
use crate::strategy::Shape;

/// The largest absolute value of a centred coordinate, in kernel units. Larger ones are clamped, so that a
/// squared distance stays far from overflowing f32.
const LARGEST_COORDINATE: f64 = 1e10;
/// The fewest coordinates in one parallel task that computes points' distances from the clouds' centre. One
/// thread finishes a smaller task before another could wake.
const MIN_TASK_COORDINATES: usize = 1 << 16;

/// A geometry and its weights, with the data derived from them that passes share: the centre, radii, k-d
/// order and packed points. It is cheap to clone.
#[derive(Clone)]
pub(crate) struct Prepared {
    pub geometry: Geometry,
    /// The weights of a and of b. They determine which points are typical, and so how the problem is centred
    /// for the kernels.
    pub weights: [Arc<[f64]>; 2],
    /// The two regular grids whose cells are the points, if the cost is a sum over their axes. Otherwise
    /// `None`.
    pub grids: Option<[Grid; 2]>,
    /// The point clouds with their common centre and their distances from it, or `None` if the geometry is a
    /// cost matrix.
    pub clouds: Option<Clouds>,
    least_costs: Arc<OnceLock<[Vec<f64>; 2]>>,
}

/// The point clouds of a and of b, measured from one common centre.
#[derive(Clone)]
pub(crate) struct Clouds {
    pub spread: Spread,
    pub sides: [Arc<Cloud>; 2],
}

/// One side's point cloud, with its distances from the centre and a cache of its packed coordinates.
pub(crate) struct Cloud {
    /// The points as the user gave them. Their k-d order is cached with this matrix.
    given: Matrix,
    /// The points between which the kernels measure distances: the user's points, scaled onto a sphere under
    /// the cosine cost.
    points: Matrix,
    centre: Vec<f64>,
    /// Each point's squared distance from the common centre of the two clouds.
    pub squared_radii: Vec<f64>,
    /// A cache of the cloud's points as last packed for the kernels ([`Panels`] of f32 or of f64), with the
    /// scale and order ([`Packing`]) that they used.
    packed: Mutex<Option<(Packing, Arc<dyn Any + Send + Sync>)>>,
}

/// The scale and the order in which a cloud's points are packed for the kernels.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Packing {
    /// The kernels' unit of length, in the problem's units. Centred coordinates are divided by it.
    pub length: f64,
    /// Whether the points are packed in k-d order rather than in the user's order.
    pub is_sorted: bool,
}

impl Prepared {
    pub fn new(geometry: Geometry, weights: [&[f64]; 2]) -> Self {
        Self::of(&Problem::of(geometry, weights.map(Arc::from)))
    }

    pub fn of(problem: &Problem) -> Self {
        Self::updated(None, problem)
    }

    /// Derives the data that the passes of `problem` share, reusing what it can from the `earlier` problem,
    /// if any. A cloud that both problems share keeps its radii and packed points if the centre is unchanged.
    /// A cloud that has moved smoothly keeps its k-d order.
    pub fn updated(earlier: Option<&Self>, problem: &Problem) -> Self {
        let clouds = match &problem.geometry {
            Geometry::Dense(_) => None,
            Geometry::Clouds { points, cost } => {
                let earlier = earlier.and_then(|earlier| earlier.clouds.as_ref());
                Some(Clouds::new(points, *cost, problem.weights(), earlier))
            }
        };
        let (geometry, weights) = (problem.geometry.clone(), problem.weights.clone());
        Self { geometry, weights, grids: problem.separable_grids(), clouds, least_costs: Arc::default() }
    }

    /// Returns a copy without the grid structure, so that the cells are treated as ordinary point clouds.
    pub fn as_clouds(&self) -> Self {
        Self { grids: None, ..self.clone() }
    }

    pub fn shape(&self, may_truncate: bool) -> Shape {
        Shape::new(&self.geometry, self.grids.as_ref(), may_truncate)
    }

    pub fn weights(&self) -> [&[f64]; 2] {
        [&self.weights[0], &self.weights[1]]
    }

    /// Returns the row minima `r_i = min_j C_ij`, and the column minima `min_i (C_ij − r_i)` of what remains.
    /// They are subtracted from a cost matrix before it is rounded for the kernels. A row or column with no
    /// finite cost gets 0. The result is computed once and cached.
    pub fn least_costs(&self) -> &[Vec<f64>; 2] {
        self.least_costs.get_or_init(|| {
            let finite = |least: f64| if least.is_finite() { least } else { 0.0 };
            let mut columns = vec![f64::INFINITY; self.geometry.len(Side::B)];
            let least_of_row = |i| {
                let row = self.geometry.costs_from(Side::A, i);
                let least = finite(row.iter().copied().fold(f64::INFINITY, f64::min));
                columns.iter_mut().zip(row).for_each(|(column, cost)| *column = column.min(cost - least));
                least
            };
            let rows = (0..self.geometry.len(Side::A)).map(least_of_row).collect();
            [rows, columns.into_iter().map(finite).collect()]
        })
    }
}

impl Clouds {
    fn new(given: &[Matrix; 2], cost: Cost, weights: [&[f64]; 2], earlier: Option<&Clouds>) -> Self {
        let points = given
            .each_ref()
            .map(|points| if cost == Cost::Cosine { on_sphere(points) } else { points.clone() });
        let spread =
            Spread::new(points.each_ref(), weights, earlier.map(|earlier| &earlier.spread.centre[..]));
        let mut known: Vec<Arc<Cloud>> = earlier.iter().flat_map(|earlier| earlier.sides.clone()).collect();
        let sides = Side::BOTH.map(|side| {
            let is_same = |cloud: &&Arc<Cloud>| {
                cloud.points.is_shared_with(&points[side]) && cloud.centre == spread.centre
            };
            if let Some(cloud) = known.iter().find(is_same) {
                return cloud.clone();
            }
            earlier.iter().for_each(|earlier| reuse_spatial_order(&earlier.sides[side].given, &given[side]));
            let cloud = Arc::new(Cloud::new(&given[side], &points[side], &spread.centre));
            known.push(cloud.clone());
            cloud
        });
        Self { spread, sides }
    }
}

impl Cloud {
    fn new(given: &Matrix, points: &Matrix, centre: &[f64]) -> Self {
        let rows = points
            .as_slice()
            .par_chunks(centre.len())
            .with_min_len(MIN_TASK_COORDINATES.div_ceil(centre.len()));
        let squared_radii = rows.map(|point| Cost::SqEuclidean.between(point, centre)).collect();
        Self {
            given: given.clone(),
            points: points.clone(),
            centre: centre.to_vec(),
            squared_radii,
            packed: Mutex::default(),
        }
    }

    pub fn dimension(&self) -> usize {
        self.centre.len()
    }

    /// Returns the k-d order: for each sorted position, the index of the point in the user's order.
    pub fn order(&self) -> Arc<[usize]> {
        spatial_order(&self.given)
    }

    /// Returns coordinate `k` of point `row`, relative to the centre and divided by `length`.
    #[inline]
    pub fn coordinate(&self, row: usize, k: usize, length: f64) -> f64 {
        centred_coordinate(self.points[(row, k)], self.centre[k], length)
    }

    /// Returns the centred and scaled points in the kernels' SIMD layout, reusing the last result if it had
    /// the same `packing` and precision.
    pub fn panels<T: Float>(&self, packing: Packing) -> Arc<Panels<T>> {
        // The cache's lock is not held while packing, because packing is parallel and rayon may run another
        // task that needs the lock on this thread.
        let slot = || self.packed.lock().unwrap_or_else(PoisonError::into_inner);
        let last = slot().clone().filter(|last| last.0 == packing);
        last.and_then(|last| last.1.downcast().ok()).unwrap_or_else(|| {
            let order = packing.is_sorted.then(|| self.order());
            let coordinates = |at: usize| {
                let point = self.points.row(order.as_ref().map_or(at, |order| order[at]));
                point
                    .iter()
                    .zip(&self.centre)
                    .map(|(&x, &centre)| centred_coordinate(x, centre, packing.length))
            };
            let panels = Arc::new(Panels::of_rows(self.points.nrows(), self.dimension(), coordinates));
            *slot() = Some((packing, panels.clone()));
            panels
        })
    }
}

/// Returns `(coordinate − centre) / length`, clamped to ±[`LARGEST_COORDINATE`].
#[inline]
fn centred_coordinate(coordinate: f64, centre: f64, length: f64) -> f64 {
    ((coordinate - centre) / length).clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE)
}

/// Returns the cloud with each point scaled to the norm 1/√2. On that sphere the squared distance equals the
/// cosine cost, `1 − cos θ`.
fn on_sphere(cloud: &Matrix) -> Matrix {
    let lengths: Vec<f64> =
        (0..cloud.nrows()).map(|i| SQRT_2 * dot(cloud.row(i), cloud.row(i)).sqrt()).collect();
    Matrix::from_fn(cloud.nrows(), cloud.ncols(), |i, k| cloud[(i, k)] / lengths[i])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Measure;
    use crate::support::Rng;

    #[test]
    fn an_update_packs_again_only_the_cloud_that_has_moved() {
        let [a, b] = [1, 2].map(|seed| Measure::uniform(Rng(seed).cloud(1_000, 3)).unwrap());
        let moved = |shift: f64| Measure::uniform(a.points().clone().map(|_, _, x| x + shift)).unwrap();
        let first = Prepared::of(&Problem::new(&a, &b));
        let cloud = |prepared: &Prepared, side: Side| prepared.clouds.as_ref().unwrap().sides[side].clone();
        let panels = |prepared: &Prepared, side| {
            cloud(prepared, side).panels::<f32>(Packing { length: 0.1, is_sorted: true })
        };
        let [packed_a, packed_b] = Side::BOTH.map(|side| panels(&first, side));

        let next = Prepared::updated(Some(&first), &Problem::new(&moved(0.01), &b));
        assert!(
            Arc::ptr_eq(&panels(&next, Side::B), &packed_b)
                && !Arc::ptr_eq(&panels(&next, Side::A), &packed_a)
        );
        assert!(Arc::ptr_eq(&cloud(&next, Side::A).order(), &cloud(&first, Side::A).order()));

        // The centre must follow a cloud that moves far away, or f32 would lose the distances within it.
        let far = moved(1e6);
        let itself = Prepared::updated(Some(&first), &Problem::new(&far, &far));
        assert!(cloud(&itself, Side::A).squared_radii.iter().all(|&radius| radius < 10.0));
        assert!(Arc::ptr_eq(&cloud(&itself, Side::A), &cloud(&itself, Side::B)));
    }
}
