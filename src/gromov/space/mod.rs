//! Metric measure spaces, the inputs of Gromov-Wasserstein: point clouds, graphs, triangle meshes and
//! distance matrices, and low-rank factors of their distances.

pub(super) mod cells;
pub(super) mod factors;
pub(super) mod graph;
pub(super) mod landmarks;
mod neighbours;
mod surface;

use std::borrow::Cow;
use std::str::FromStr;
use std::sync::Arc;

use nalgebra::DVector;
use rayon::prelude::*;

use self::factors::Factors;
use self::graph::Graph;
use self::surface::surface_distances;
use crate::error::{Error, Result, invalid};
use crate::model::{Cost, Measure, checked_weights};
use crate::numeric::kd_order::spatial_order;
use crate::numeric::statistics::systematic_sample;
use crate::numeric::{Matrix, Real, check_memory, checkpoint, widen};
use crate::strategy::solvers::MAX_EXACT_DISTANCE_POINTS;

/// The largest magnitude accepted for a coordinate or a distance. The objective can contain a coordinate's
/// eighth power (a squared distance at p = 4), which must not overflow f64.
const MAX_MAGNITUDE: f64 = 1e30;

/// The most nodes that a graph may have, and the most entries (points × k) in a nearest-neighbour graph's
/// lists. Finding that many neighbours takes about 8 GiB.
const MAX_GRAPH_SIZE: usize = 1 << 28;

/// How [`Space::from_points`] measures the distances within a point cloud. It parses from `euclidean`,
/// `sqeuclidean` and `knn:K`.
///
/// ```
/// use ferrot::{Measure, Metric, Space};
///
/// let cloud = Measure::uniform([[0.0], [1.0], [3.0]])?;
/// let second_to_third = |metric| Space::from_points(&cloud, metric)?.distances().map(|d| d[(1, 2)]);
///
/// assert_eq!(second_to_third(Metric::Euclidean)?, 2.0);
/// assert_eq!(second_to_third(Metric::SqEuclidean)?, 4.0);
/// // One hop, in a graph whose diameter is two hops.
/// assert_eq!(second_to_third("knn:1".parse()?)?, 0.5);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// The Euclidean distance `|x − x′|`.
    #[default]
    Euclidean,
    /// The squared Euclidean distance `|x − x′|²`. It has exact low-rank factors, so at the exponent 2 and a
    /// positive ε, two such spaces are solved in linear memory with no approximation. That excludes the KL
    /// loss, a matrix of feature costs, and dimensions too high for factors to be faster.
    SqEuclidean,
    /// The number of hops in the graph that joins each point to this many nearest neighbours, scaled so that
    /// the diameter is 1. Points in separate components are at the distance 1.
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

/// How a [`Space`] stores or computes its distances.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Distances {
    /// A point cloud, and the cost (Euclidean or squared Euclidean) that computes its distances on demand.
    Between(Matrix, Cost),
    /// An N×N distance matrix, and the coordinates of the points that it was computed from, if any.
    Stored(Matrix, Option<Matrix>),
    /// A large graph whose shortest paths are computed on demand, and its nodes' coordinates, if any.
    Graph(Arc<Graph>, Option<Matrix>),
    /// Low-rank factors that approximate another space's distances, and the points' coordinates, if any.
    Factored(Factors, Option<Matrix>),
}

/// One row of a space's distance matrix: the distances from a fixed point to every point, which may be
/// computed on demand.
pub(crate) struct DistancesFrom<'a> {
    len: usize,
    source: DistanceSource<'a>,
}

/// The data from which a [`DistancesFrom`] produces the distances from one fixed point of a space to the
/// others.
enum DistanceSource<'a> {
    /// Computes a row of distances on demand, from the source point's coordinates, the whole cloud, and the
    /// cost between two points.
    Point(&'a [f64], &'a Matrix, Cost),
    /// The distances from one point to all the others, read from a stored matrix or found by a graph search.
    Known(Cow<'a, [f64]>),
    /// Computes a row of low-rank distances on demand, each by a dot product of the source point's
    /// [`Factors::row_coefficients`] with the other point's factor coordinates.
    Factored(DVector<f64>, &'a Factors),
}

impl DistancesFrom<'_> {
    /// Returns the distance to the point `k` from the source point of this row of the distance matrix.
    #[inline]
    pub fn to(&self, k: usize) -> f64 {
        match &self.source {
            DistanceSource::Point(point, points, cost) => cost.between(point, points.row(k)),
            DistanceSource::Known(distances) => distances[k],
            DistanceSource::Factored(coefficients, factors) => factors.distance(coefficients, k),
        }
    }

    /// Returns the whole row of the distance matrix: the distances from its source point to every point.
    pub fn all(self) -> Vec<f64> {
        match self.source {
            DistanceSource::Known(distances) => distances.into_owned(),
            _ => (0..self.len).map(|k| self.to(k)).collect(),
        }
    }
}

impl Distances {
    /// Returns the distances of a graph with `len` nodes: a stored matrix if it is small, and otherwise the
    /// graph itself, to be searched on demand.
    fn of_graph(graph: Graph, len: usize, points: Option<Matrix>) -> Result<Self> {
        if len > MAX_EXACT_DISTANCE_POINTS {
            return Ok(Self::Graph(Arc::new(graph), points));
        }
        check_distances_fit(len)?;
        Ok(Self::Stored(graph.all_distances(), points))
    }
}

/// A metric measure space: weighted points with a distance between every two of them. It is one side of a
/// [`GromovProblem`](crate::GromovProblem), and is cheap to clone.
///
/// Every constructor returns an error unless there is one finite, non-negative weight per point and their
/// total is from 10⁻⁶⁰ to 10⁶⁰.
///
/// ```
/// use ferrot::Space;
///
/// let path = Space::from_graph([(0, 1, 2.0), (1, 2, 3.0)], [1.0, 1.0, 1.0])?;
/// assert_eq!(path.distances()?[(0, 2)], 5.0);
/// assert_eq!(path.weights(), [1.0, 1.0, 1.0]);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Space {
    pub(crate) distances: Distances,
    pub(crate) weights: Arc<[f64]>,
}

impl Space {
    /// The most points for which a space's full distance matrix is formed. Larger clouds and graphs can only
    /// be solved on low-rank factors of their distances.
    pub const MAX_STORED_POINTS: usize = 10_000;

    /// Creates a space from a weighted point cloud, with distances measured by `metric`.
    ///
    /// It is an error if a coordinate is beyond ±10³⁰, or, for `Metric::Knn(k)`, if k is 0 or the points have
    /// over 2²⁸ neighbours in all.
    ///
    /// ```
    /// use ferrot::{Measure, Metric, Space};
    ///
    /// let cloud = Measure::uniform([[0.0, 0.0], [3.0, 4.0]])?;
    /// assert_eq!(Space::from_points(&cloud, Metric::Euclidean)?.distances()?[(0, 1)], 5.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_points(measure: &Measure, metric: Metric) -> Result<Self> {
        let points = measure.points().clone();
        points.check("points", "within ±1e30", |x| x.abs() <= MAX_MAGNITUDE)?;
        let distances = match metric {
            Metric::Euclidean => Distances::Between(points, Cost::Euclidean),
            Metric::SqEuclidean => Distances::Between(points, Cost::SqEuclidean),
            Metric::Knn(0) => {
                return Err(invalid("metric", "a point needs at least 1 neighbour; use knn:K with K ≥ 1"));
            }
            Metric::Knn(k) => {
                check_graph("neighbours", points.nrows().saturating_mul(k.min(points.nrows())))?;
                Distances::of_graph(Graph::of_neighbours(&points, k)?, points.nrows(), Some(points))?
            }
        };
        Self::new(distances, measure.weights(), measure.weights().len())
    }

    /// Creates a space from a square matrix, where `distances[(i, k)]` is the distance from point `i` to
    /// point `k`, and one weight per point. The distances may be asymmetric or negative.
    ///
    /// It is an error if the matrix is empty, is not square, has over 10,000 rows, or has an entry that is
    /// NaN or beyond ±10³⁰.
    ///
    /// ```
    /// use ferrot::Space;
    ///
    /// let one_way = Space::from_distances([[0.0, 1.0], [4.0, 0.0]], [0.5, 0.5])?;
    /// assert_eq!(one_way.distances()?[(1, 0)], 4.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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
        distances.check("distances", "a number within ±1e30", |d| d.abs() <= MAX_MAGNITUDE)?;
        Self::new(Distances::Stored(distances.widened(), None), weights, rows)
    }

    /// Creates a space whose distances are the shortest paths along undirected `edges`, each given as
    /// `(node, node, length)`, with one weight per node. The distance between disconnected nodes is the
    /// longest finite shortest path.
    ///
    /// It is an error if an edge names a node that has no weight, if a length is not from 0 to 10³⁰, or if
    /// there are over 2²⁸ nodes.
    ///
    /// ```
    /// use ferrot::Space;
    ///
    /// // The detour through node 1 is shorter than the direct edge from 0 to 2.
    /// let triangle = Space::from_graph([(0, 1, 1.0), (1, 2, 1.0), (0, 2, 5.0)], [1.0; 3])?;
    /// assert_eq!(triangle.distances()?[(0, 2)], 2.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_graph(
        edges: impl IntoIterator<Item = (usize, usize, f64)>,
        weights: impl IntoIterator<Item: Real>,
    ) -> Result<Self> {
        let weights = widen(weights);
        check_graph("nodes", weights.len())?;
        checked_weights("weights", &weights, weights.len())?;
        let mut neighbours = vec![Vec::new(); weights.len()];
        for (row, (i, k, length)) in edges.into_iter().enumerate() {
            if i.max(k) >= weights.len() || !(0.0..=MAX_MAGNITUDE).contains(&length) {
                let nodes = weights.len();
                let reason = format!(
                    "row {row} is ({i}, {k}, {length}), but needs nodes below {nodes} \
                     and a length from 0 to 1e30"
                );
                return Err(invalid("edges", reason));
            }
            neighbours[i].push((k as u32, length));
            neighbours[k].push((i as u32, length));
        }
        Self::new(
            Distances::of_graph(Graph::of_edges(neighbours), weights.len(), None)?,
            &weights,
            weights.len(),
        )
    }

    /// Creates a space whose distances are geodesics on a triangle mesh. Each of `faces` holds the indices of
    /// three `vertices`. Paths may cross the faces, and are not restricted to the edges. The distance between
    /// disconnected vertices is the longest finite geodesic.
    ///
    /// The method is fast marching, which is exact where the mesh unrolls to a convex flat shape. Elsewhere
    /// its error shrinks with the edges. Vertices at the same position count as one.
    ///
    /// It is an error if there are no faces, if an index is out of range, if a coordinate is beyond ±10³⁰, or
    /// if there are over 10,000 vertices or too little memory for their distances.
    ///
    /// ```
    /// use ferrot::{Measure, Space};
    ///
    /// // A unit square, folded along the diagonal from corner 0 to corner 2.
    /// let raised = [0.5, 0.5, 0.5f64.sqrt()];
    /// let corners = Measure::uniform([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [1.0, 1.0, 0.0], raised])?;
    /// let distances = Space::from_mesh(&corners, [[0, 1, 2], [0, 2, 3]])?.distances()?;
    /// assert!((distances[(1, 3)] - 2f64.sqrt()).abs() < 1e-12);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_mesh(vertices: &Measure, faces: impl IntoIterator<Item = [usize; 3]>) -> Result<Self> {
        let (points, faces) = (vertices.points().clone(), faces.into_iter().collect::<Vec<_>>());
        check_distances_fit(points.nrows())?;
        points.check("points", "within ±1e30", |x| x.abs() <= MAX_MAGNITUDE)?;
        if faces.is_empty() {
            return Err(invalid(
                "faces",
                "there are none, and geodesic distances need at least one triangle",
            ));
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
        // The objective scales as mass⁴. Limiting the mass to 10^±60 keeps that within f64, with room for the
        // distances.
        match space.mass() {
            1e-60..=1e60 => Ok(space),
            mass => Err(invalid(
                "weights",
                format!("the total mass is {mass:e}, outside 1e-60 to 1e60; rescale the weights"),
            )),
        }
    }

    /// Returns the weight of each point.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// Returns the N×N matrix of distances between all the points. It is an error if the space has over
    /// [`MAX_STORED_POINTS`](Self::MAX_STORED_POINTS) points, or if there is too little memory for the
    /// matrix.
    ///
    /// ```
    /// use ferrot::{Measure, Metric, Space};
    ///
    /// let space = Space::from_points(&Measure::uniform([[0.0], [2.0]])?, Metric::SqEuclidean)?;
    /// assert_eq!(space.distances()?.as_slice(), [0.0, 4.0, 4.0, 0.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn distances(&self) -> Result<Matrix> {
        if let Distances::Stored(distances, _) = &self.distances {
            return Ok(distances.clone());
        }
        let len = self.len();
        check_distances_fit(len)?;
        if let Distances::Graph(graph, _) = &self.distances {
            return Ok(graph.all_distances());
        }
        let mut values = vec![0.0; len * len];
        values
            .par_chunks_mut(len)
            .enumerate()
            .for_each(|(i, row)| row.copy_from_slice(&self.distances_from(i).all()));
        Ok(Matrix::new(len, len, values))
    }

    pub(crate) fn len(&self) -> usize {
        self.weights.len()
    }

    pub(crate) fn mass(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// Returns the weights divided by their total, so that they sum to 1.
    pub(crate) fn probabilities(&self) -> Vec<f64> {
        let mass = self.mass();
        self.weights.iter().map(|weight| weight / mass).collect()
    }

    /// Returns the points' coordinates, or `None` if the space was built from distances or edges.
    pub(crate) fn points(&self) -> Option<&Matrix> {
        match &self.distances {
            Distances::Between(points, _) => Some(points),
            Distances::Stored(_, points) | Distances::Graph(_, points) | Distances::Factored(_, points) => {
                points.as_ref()
            }
        }
    }

    /// Returns the distances from point `i` to every point. On a large graph this runs a shortest-path
    /// search.
    pub(crate) fn distances_from(&self, i: usize) -> DistancesFrom<'_> {
        checkpoint();
        let source = match &self.distances {
            Distances::Between(points, cost) => DistanceSource::Point(points.row(i), points, *cost),
            Distances::Stored(distances, _) => DistanceSource::Known(distances.row(i).into()),
            Distances::Graph(graph, _) => DistanceSource::Known(graph.distances_from(i).into()),
            Distances::Factored(factors, _) => DistanceSource::Factored(factors.row_coefficients(i), factors),
        };
        DistancesFrom { len: self.len(), source }
    }

    /// Returns whether the distances are exactly symmetric. A stored matrix is scanned, in O(N²) time, and
    /// every other kind of space is symmetric by construction.
    pub(crate) fn is_symmetric(&self) -> bool {
        let Distances::Stored(distances, _) = &self.distances else { return true };
        (0..self.len())
            .into_par_iter()
            .inspect(|_| checkpoint())
            .all(|i| (0..i).all(|k| distances[(i, k)] == distances[(k, i)]))
    }

    /// Returns low-rank factors that reproduce this space's distances exactly. Returns `None` unless it is a
    /// squared Euclidean cloud or is already stored as factors.
    pub(crate) fn factors(&self) -> Option<Factors> {
        match &self.distances {
            Distances::Between(points, Cost::SqEuclidean) => {
                Some(Factors::of_squared_distances(points, &self.probabilities()))
            }
            Distances::Factored(factors, _) => Some(factors.clone()),
            _ => None,
        }
    }

    /// Returns a systematic sample of at most `count` points, as `(index, the weight that it represents)`.
    /// Points with coordinates are sampled in k-d order, so the sample is spread evenly over the mass.
    pub(crate) fn spread_sample(&self, count: usize) -> Vec<(usize, f64)> {
        let order = self.points().map_or_else(|| (0..self.len()).collect(), spatial_order);
        let weights: Vec<f64> = order.iter().map(|&i| self.weights[i]).collect();
        systematic_sample(&weights, count).into_iter().map(|(at, weight)| (order[at], weight)).collect()
    }

    /// Returns the space restricted to the points `rows`, in that order, with the new `weights`.
    pub(crate) fn select(&self, rows: &[usize], weights: Vec<f64>) -> Self {
        let points = || self.points().map(|points| points.select_rows(rows));
        let distances = match &self.distances {
            Distances::Between(points, cost) => Distances::Between(points.select_rows(rows), *cost),
            Distances::Factored(Factors { coordinates, form }, _) => Distances::Factored(
                Factors { coordinates: coordinates.select_rows(rows), form: form.clone() },
                points(),
            ),
            Distances::Stored(..) | Distances::Graph(..) => {
                let row = |&i: &usize| {
                    let from = self.distances_from(i);
                    rows.iter().map(move |&k| from.to(k))
                };
                Distances::Stored(
                    Matrix::new(rows.len(), rows.len(), rows.par_iter().flat_map_iter(row).collect()),
                    points(),
                )
            }
        };
        Self { distances, weights: weights.into() }
    }
}

/// Returns an error if `count`, a graph's number of `what` (nodes or neighbours), exceeds the limit.
fn check_graph(what: &str, count: usize) -> Result<()> {
    if count > MAX_GRAPH_SIZE {
        return Err(Error::TooLarge(format!(
            "a graph takes at most {MAX_GRAPH_SIZE} {what} in all, not {count}; use fewer {what}"
        )));
    }
    Ok(())
}

/// Returns an error if a `points` × `points` distance matrix exceeds the size limit or the available memory.
fn check_distances_fit(points: usize) -> Result<()> {
    check_stored(points)?;
    check_memory(8.0 * (points as f64).powi(2), || format!("storing the distances between {points} points"))
}

/// Returns an error if a space of `points` points is too large for its distance matrix to be formed.
pub(crate) fn check_stored(points: usize) -> Result<()> {
    if points <= Space::MAX_STORED_POINTS {
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "this needs the distances between {points} points, which take {:.1} GiB, and the limit is {} points; \
         subsample them. Larger clouds and graphs can be solved at a positive epsilon by the method auto, \
         with the exponent 2, no kl loss and no matrix of feature costs",
        8.0 * (points as f64).powi(2) / f64::from(1 << 30),
        Space::MAX_STORED_POINTS
    )))
}
