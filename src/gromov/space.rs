//! Metric measure spaces.

use std::str::FromStr;
use std::sync::Arc;

use rayon::prelude::*;

use super::geodesics;
use super::surface::surface_distances;
use crate::error::{Error, Result, invalid};
use crate::model::{Cost, Measure, checked_weights};
use crate::numeric::{Matrix, Real, widen};

/// The largest coordinate or distance. The objective holds up to their eighth powers, which must fit in f64.
const LARGEST: f64 = 1e30;

/// How a point cloud measures its distances. It parses from `euclidean`, `sqeuclidean` and `knn:K`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// `|x − x′|`.
    #[default]
    Euclidean,
    /// `|x − x′|²`. Between two such spaces a solve takes linear memory.
    SqEuclidean,
    /// Hops in the graph that joins each point to this many nearest others, scaled to a diameter of 1.
    /// Separate components are at distance 1.
    Knn(usize),
}

impl FromStr for Metric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match (text, text.strip_prefix("knn:").map(str::parse)) {
            ("euclidean", _) => Ok(Metric::Euclidean),
            ("sqeuclidean", _) => Ok(Metric::SqEuclidean),
            (_, Some(Ok(k @ 1..))) => Ok(Metric::Knn(k)),
            _ => Err(invalid(
                "metric",
                format!("{text:?} is none of euclidean, sqeuclidean, knn:K with K ≥ 1"),
            )),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Distances {
    Between(Matrix, Cost),
    /// With the points that they came from, if any.
    Stored(Matrix, Option<Matrix>),
}

/// Points with a weight each and a distance between each two. Cheap to clone.
///
/// ```
/// use ferrot::Space;
///
/// let path = Space::from_graph([(0, 1, 2.0), (1, 2, 3.0)], [1.0, 1.0, 1.0])?;
/// assert_eq!(path.distances()?[(0, 2)], 5.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Space {
    pub(super) distances: Distances,
    pub(super) weights: Arc<[f64]>,
}

impl Space {
    /// The most points of a space whose distances are stored, as all are but the squared Euclidean ones.
    pub const MAX_STORED_POINTS: usize = 10_000;

    /// A point cloud under a metric.
    pub fn from_points(measure: &Measure, metric: Metric) -> Result<Self> {
        let points = measure.points().clone();
        points.check("points", "within ±1e30", |x| x.abs() <= LARGEST)?;
        let distances = match metric {
            Metric::Euclidean => Distances::Between(points, Cost::Euclidean),
            Metric::SqEuclidean => Distances::Between(points, Cost::SqEuclidean),
            Metric::Knn(0) => return Err(invalid("metric", "a point needs at least 1 neighbour")),
            Metric::Knn(k) => {
                check_stored(points.nrows())?;
                Distances::Stored(geodesics::hops(&points, k), Some(points))
            }
        };
        Self::new(distances, measure.weights(), measure.weights().len())
    }

    /// `distances[(i, k)]` is from point `i` to point `k`. They may be asymmetric or negative.
    pub fn from_distances(
        distances: impl Into<Matrix>,
        weights: impl IntoIterator<Item: Real>,
    ) -> Result<Self> {
        let distances = distances.into();
        let (rows, columns) = (distances.nrows(), distances.ncols());
        distances.check_not_empty("distances")?;
        if rows != columns {
            return Err(invalid("distances", format!("must be square, not {rows} × {columns}")));
        }
        check_stored(rows)?;
        distances.check("distances", "a number within ±1e30", |d| d.abs() <= LARGEST)?;
        Self::new(Distances::Stored(distances, None), weights, rows)
    }

    /// Shortest paths along undirected edges `(node, node, length)`, with a weight for each node. Separate
    /// components are as far apart as the longest of those paths.
    pub fn from_graph(
        edges: impl IntoIterator<Item = (usize, usize, f64)>,
        weights: impl IntoIterator<Item: Real>,
    ) -> Result<Self> {
        let weights = widen(weights);
        check_stored(weights.len())?;
        checked_weights("weights", &weights, weights.len())?;
        let mut neighbours = vec![Vec::new(); weights.len()];
        for (row, (i, k, length)) in edges.into_iter().enumerate() {
            if i.max(k) >= weights.len() || !(0.0..=LARGEST).contains(&length) {
                let nodes = weights.len();
                let reason = format!(
                    "row {row} is ({i}, {k}, {length}), but needs nodes below {nodes} and a length from 0 to 1e30"
                );
                return Err(invalid("edges", reason));
            }
            neighbours[i].push((k, length));
            neighbours[k].push((i, length));
        }
        Self::new(Distances::Stored(geodesics::shortest_paths(&neighbours), None), &weights, weights.len())
    }

    /// Geodesic distances along a triangle mesh, whose `faces` are rows of `vertices`. Paths cross the faces, and are not
    /// held to the edges. Separate components are as far apart as the longest of them.
    ///
    /// ```
    /// use ferrot::{Measure, Space};
    ///
    /// // A unit square, folded along the diagonal from corner 0 to corner 2.
    /// let corners = Measure::uniform([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [0.5, 0.5, 0.5f64.sqrt()]])?;
    /// let distances = Space::from_mesh(&corners, [[0, 1, 2], [0, 2, 3]])?.distances()?;
    /// assert!((distances[(1, 3)] - 2f64.sqrt()).abs() < 1e-12);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_mesh(vertices: &Measure, faces: impl IntoIterator<Item = [usize; 3]>) -> Result<Self> {
        let (points, faces) = (vertices.points().clone(), faces.into_iter().collect::<Vec<_>>());
        check_stored(points.nrows())?;
        points.check("points", "within ±1e30", |x| x.abs() <= LARGEST)?;
        if faces.is_empty() {
            return Err(invalid("faces", "there are none"));
        }
        if let Some(row) = faces.iter().position(|face| face.iter().any(|&corner| corner >= points.nrows())) {
            let reason =
                format!("row {row} is {:?}, but needs vertices below {}", faces[row], points.nrows());
            return Err(invalid("faces", reason));
        }
        let distances = Distances::Stored(surface_distances(&points, &faces), Some(points));
        Self::new(distances, vertices.weights(), vertices.weights().len())
    }

    fn new(distances: Distances, weights: impl IntoIterator<Item: Real>, len: usize) -> Result<Self> {
        let space = Self { distances, weights: checked_weights("weights", weights, len)? };
        // The objective holds products of four weights, which must fit in f64.
        match space.mass() {
            1e-60..=1e60 => Ok(space),
            mass => Err(invalid("weights", format!("the total mass is {mass:e}, outside 1e-60 to 1e60"))),
        }
    }

    /// The weight of each point.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// The distance from each point to each.
    pub fn distances(&self) -> Result<Matrix> {
        if let Distances::Stored(distances, _) = &self.distances {
            return Ok(distances.clone());
        }
        let len = self.len();
        check_stored(len)?;
        Ok(Matrix::new(
            len,
            len,
            (0..len * len).into_par_iter().map(|at| self.distance(at / len, at % len)).collect(),
        ))
    }

    pub(super) fn len(&self) -> usize {
        self.weights.len()
    }

    pub(super) fn mass(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// The weights over their total.
    pub(super) fn shares(&self) -> Vec<f64> {
        let mass = self.mass();
        self.weights.iter().map(|weight| weight / mass).collect()
    }

    pub(super) fn points(&self) -> Option<&Matrix> {
        match &self.distances {
            Distances::Between(points, _) => Some(points),
            Distances::Stored(_, points) => points.as_ref(),
        }
    }

    #[inline]
    pub(super) fn distance(&self, i: usize, k: usize) -> f64 {
        match &self.distances {
            Distances::Between(points, cost) => cost.between(points.row(i), points.row(k)),
            Distances::Stored(distances, _) => distances[(i, k)],
        }
    }

    /// Some of the points, with new weights.
    pub(super) fn select(&self, rows: &[usize], weights: Vec<f64>) -> Self {
        let distances = match &self.distances {
            Distances::Between(points, cost) => Distances::Between(points.select_rows(rows), *cost),
            Distances::Stored(distances, points) => Distances::Stored(
                Matrix::from_fn(rows.len(), rows.len(), |i, k| distances[(rows[i], rows[k])]),
                points.as_ref().map(|points| points.select_rows(rows)),
            ),
        };
        Self { distances, weights: weights.into() }
    }
}

pub(super) fn check_stored(points: usize) -> Result<()> {
    if points <= Space::MAX_STORED_POINTS {
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "the distances between {points} points take {:.1} GiB, and the limit is {} points; subsample them, or use \
         the sqeuclidean metric on both sides, with the exponent 2 and no matrix of feature costs",
        8.0 * (points as f64).powi(2) / f64::from(1 << 30),
        Space::MAX_STORED_POINTS
    )))
}
