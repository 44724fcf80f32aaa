//! What is derived from a geometry before any pass: its centre, each point's radius, its spatial order and its packed points.
//!
//! A problem has one [`Prepared`], which its iterations in either precision, its certificate and its gradients share. The
//! next problem of a flow, of Gromov-Wasserstein, of a divergence or of a coarse level is [`updated`](Prepared::updated)
//! from it, and derives anew only what has changed.

use std::any::Any;
use std::f64::consts::SQRT_2;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rayon::prelude::*;

use super::panels::Panels;
use crate::model::{Cost, Geometry, Grid, Problem, Side, Spread};
use crate::numeric::Matrix;
use crate::numeric::kd_order::{carry_order, spatial_order};
use crate::numeric::simd::Float;
use crate::numeric::statistics::dot;
use crate::strategy::Shape;

/// Coordinates are clamped to this many units of length, so that a squared distance is far from overflowing f32.
const LARGEST_COORDINATE: f64 = 1e10;
/// Fewer coordinates are measured faster than another thread wakes.
const MIN_TASK_COORDINATES: usize = 1 << 16;

/// A geometry and its weights, with all that is derived from them. It is cheap to clone.
#[derive(Clone)]
pub(crate) struct Prepared {
    pub geometry: Geometry,
    /// They tell which points the kernels' units should suit.
    pub weights: [Arc<[f64]>; 2],
    /// The grids that the points are the cells of, if the cost separates along their axes.
    pub grids: Option<[Grid; 2]>,
    /// `None` for a cost matrix.
    pub clouds: Option<Clouds>,
    least_costs: Arc<OnceLock<[Vec<f64>; 2]>>,
}

/// Two clouds around one centre.
#[derive(Clone)]
pub(crate) struct Clouds {
    pub spread: Spread,
    pub sides: [Arc<Cloud>; 2],
}

/// One side's points, relative to the centre.
pub(crate) struct Cloud {
    given: Matrix,
    /// Those that the kernels measure distances between. Under the cosine cost they are scaled onto a sphere.
    points: Matrix,
    centre: Vec<f64>,
    /// Each point's squared distance from the centre.
    pub squared_radii: Vec<f64>,
    /// The last [`Panels`] that were packed, in either precision.
    packed: Mutex<Option<(Packing, Arc<dyn Any + Send + Sync>)>>,
}

/// How the kernels see a cloud.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Packing {
    /// Coordinates are divided by this.
    pub length: f64,
    pub is_sorted: bool,
}

impl Prepared {
    pub fn new(geometry: Geometry, weights: [&[f64]; 2]) -> Self {
        Self::of(&Problem::of(geometry, weights.map(Arc::from)))
    }

    pub fn of(problem: &Problem) -> Self {
        Self::updated(None, problem)
    }

    /// That of `problem`, from an `earlier` one's. A cloud that both have keeps its radii and its packed points while the
    /// centre stays, and one that has moved smoothly keeps its order.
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

    /// The same points, with no grids.
    pub fn as_clouds(&self) -> Self {
        Self { grids: None, ..self.clone() }
    }

    pub fn shape(&self, may_truncate: bool) -> Shape {
        Shape::new(&self.geometry, self.grids.as_ref(), may_truncate)
    }

    pub fn weights(&self) -> [&[f64]; 2] {
        [&self.weights[0], &self.weights[1]]
    }

    /// The least cost of each row, and the least of each column once those are taken out. It is 0 where none is finite.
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
            earlier.iter().for_each(|earlier| carry_order(&earlier.sides[side].given, &given[side]));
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

    /// The row at each sorted position.
    pub fn order(&self) -> Arc<[usize]> {
        spatial_order(&self.given)
    }

    /// A coordinate of a row relative to the centre, in units of `length`.
    #[inline]
    pub fn coordinate(&self, row: usize, k: usize, length: f64) -> f64 {
        in_lengths(self.points[(row, k)], self.centre[k], length)
    }

    pub fn panels<T: Float>(&self, packing: Packing) -> Arc<Panels<T>> {
        // The lock is not held while packing, which is parallel work.
        let slot = || self.packed.lock().unwrap_or_else(PoisonError::into_inner);
        let last = slot().clone().filter(|last| last.0 == packing);
        last.and_then(|last| last.1.downcast().ok()).unwrap_or_else(|| {
            let order = packing.is_sorted.then(|| self.order());
            let coordinates = |at: usize| {
                let point = self.points.row(order.as_ref().map_or(at, |order| order[at]));
                point.iter().zip(&self.centre).map(|(&x, &centre)| in_lengths(x, centre, packing.length))
            };
            let panels = Arc::new(Panels::of_rows(self.points.nrows(), self.dimension(), coordinates));
            *slot() = Some((packing, panels.clone()));
            panels
        })
    }
}

/// A coordinate relative to the centre's, in units of `length`.
#[inline]
fn in_lengths(coordinate: f64, centre: f64, length: f64) -> f64 {
    ((coordinate - centre) / length).clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE)
}

/// Scales each point to the length 1/√2, where the squared distance is the cosine cost.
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

        // Far from the old centre, f32 would lose the distances within the cloud.
        let far = moved(1e6);
        let itself = Prepared::updated(Some(&first), &Problem::new(&far, &far));
        assert!(cloud(&itself, Side::A).squared_radii.iter().all(|&radius| radius < 10.0));
        assert!(Arc::ptr_eq(&cloud(&itself, Side::A), &cloud(&itself, Side::B)));
    }
}
