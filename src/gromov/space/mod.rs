//! Metric measure spaces: clouds, graphs, surfaces and stored distances, and factors of low rank for any of them.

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

/// The largest coordinate or distance. The objective holds up to their eighth powers, which must fit in f64.
const LARGEST: f64 = 1e30;

/// The most nodes of a graph, and the most neighbours of all its points together: about 8 GiB while they are found.
const MAX_GRAPH_SIZE: usize = 1 << 28;

/// How a point cloud measures its distances. It parses from `euclidean`, `sqeuclidean` and `knn:K`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// `|x − x′|`.
    #[default]
    Euclidean,
    /// `|x − x′|²`. Between two such spaces a solve is exact in linear memory.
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
pub(crate) enum Distances {
    Between(Matrix, Cost),
    /// With the points that they came from, if any.
    Stored(Matrix, Option<Matrix>),
    /// A large graph, whose distances are found when they are needed.
    Graph(Arc<Graph>, Option<Matrix>),
    /// An approximation of another space.
    Factored(Factors, Option<Matrix>),
}

/// The distances from one point to the others.
pub(crate) struct DistancesFrom<'a> {
    len: usize,
    source: DistanceSource<'a>,
}

enum DistanceSource<'a> {
    Point(&'a [f64], &'a Matrix, Cost),
    Known(Cow<'a, [f64]>),
    Image(DVector<f64>, &'a Factors),
}

impl DistancesFrom<'_> {
    #[inline]
    pub fn to(&self, k: usize) -> f64 {
        match &self.source {
            DistanceSource::Point(point, points, cost) => cost.between(point, points.row(k)),
            DistanceSource::Known(distances) => distances[k],
            DistanceSource::Image(image, factors) => factors.distance(image, k),
        }
    }

    pub fn all(self) -> Vec<f64> {
        match self.source {
            DistanceSource::Known(distances) => distances.into_owned(),
            _ => (0..self.len).map(|k| self.to(k)).collect(),
        }
    }
}

impl Distances {
    fn along(graph: Graph, len: usize, points: Option<Matrix>) -> Result<Self> {
        if len > MAX_EXACT_DISTANCE_POINTS {
            return Ok(Self::Graph(Arc::new(graph), points));
        }
        check_distances_fit(len)?;
        Ok(Self::Stored(graph.all_distances(), points))
    }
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
    pub(crate) distances: Distances,
    pub(crate) weights: Arc<[f64]>,
}

impl Space {
    /// The most points of a space whose distances are stored. Larger clouds and graphs are solved on factors of theirs.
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
                check_graph("neighbours", points.nrows().saturating_mul(k.min(points.nrows())))?;
                Distances::along(Graph::of_neighbours(&points, k)?, points.nrows(), Some(points))?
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
        Self::new(Distances::Stored(distances.widened(), None), weights, rows)
    }

    /// Shortest paths along undirected edges `(node, node, length)`, with a weight for each node. Separate
    /// components are as far apart as the longest of those paths.
    pub fn from_graph(
        edges: impl IntoIterator<Item = (usize, usize, f64)>,
        weights: impl IntoIterator<Item: Real>,
    ) -> Result<Self> {
        let weights = widen(weights);
        check_graph("nodes", weights.len())?;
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
            neighbours[i].push((k as u32, length));
            neighbours[k].push((i as u32, length));
        }
        Self::new(
            Distances::along(Graph::of_edges(neighbours), weights.len(), None)?,
            &weights,
            weights.len(),
        )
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
        check_distances_fit(points.nrows())?;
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

    /// The weights over their total.
    pub(crate) fn shares(&self) -> Vec<f64> {
        let mass = self.mass();
        self.weights.iter().map(|weight| weight / mass).collect()
    }

    pub(crate) fn points(&self) -> Option<&Matrix> {
        match &self.distances {
            Distances::Between(points, _) => Some(points),
            Distances::Stored(_, points) | Distances::Graph(_, points) | Distances::Factored(_, points) => {
                points.as_ref()
            }
        }
    }

    /// On a large graph this takes a search.
    pub(crate) fn distances_from(&self, i: usize) -> DistancesFrom<'_> {
        checkpoint();
        let source = match &self.distances {
            Distances::Between(points, cost) => DistanceSource::Point(points.row(i), points, *cost),
            Distances::Stored(distances, _) => DistanceSource::Known(distances.row(i).into()),
            Distances::Graph(graph, _) => DistanceSource::Known(graph.distances_from(i).into()),
            Distances::Factored(factors, _) => DistanceSource::Image(factors.image(i), factors),
        };
        DistancesFrom { len: self.len(), source }
    }

    pub(crate) fn is_symmetric(&self) -> bool {
        let Distances::Stored(distances, _) = &self.distances else { return true };
        (0..self.len())
            .into_par_iter()
            .inspect(|_| checkpoint())
            .all(|i| (0..i).all(|k| distances[(i, k)] == distances[(k, i)]))
    }

    /// The distances' exact factors, if they have any.
    pub(crate) fn factors(&self) -> Option<Factors> {
        match &self.distances {
            Distances::Between(points, Cost::SqEuclidean) => {
                Some(Factors::of_squared_distances(points, &self.shares()))
            }
            Distances::Factored(factors, _) => Some(factors.clone()),
            _ => None,
        }
    }

    /// About `count` points that are spread evenly over the mass, with the weight that each stands for.
    pub(crate) fn spread_sample(&self, count: usize) -> Vec<(usize, f64)> {
        let order = self.points().map_or_else(|| (0..self.len()).collect(), spatial_order);
        let weights: Vec<f64> = order.iter().map(|&i| self.weights[i]).collect();
        systematic_sample(&weights, count).into_iter().map(|(at, weight)| (order[at], weight)).collect()
    }

    /// Some of the points, with new weights.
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

fn check_graph(what: &str, count: usize) -> Result<()> {
    if count > MAX_GRAPH_SIZE {
        return Err(Error::TooLarge(format!(
            "a graph takes at most {MAX_GRAPH_SIZE} {what} in all, not {count}"
        )));
    }
    Ok(())
}

/// Checks that the distances between so many points are within the limit, and that there is memory for them.
fn check_distances_fit(points: usize) -> Result<()> {
    check_stored(points)?;
    check_memory(8.0 * (points as f64).powi(2), || format!("storing the distances between {points} points"))
}

pub(crate) fn check_stored(points: usize) -> Result<()> {
    if points <= Space::MAX_STORED_POINTS {
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "this needs the distances between {points} points, which take {:.1} GiB, and the limit is {} points; subsample \
         them. Larger clouds and graphs can be solved at a positive epsilon by the method auto, with the exponent 2 and \
         no matrix of feature costs",
        8.0 * (points as f64).powi(2) / f64::from(1 << 30),
        Space::MAX_STORED_POINTS
    )))
}
