//! Shortest-path distances on an undirected graph, computed from one source at a time: by breadth-first
//! search for hop counts, and by Dijkstra's algorithm for weighted edges.
//!
//! The diameter is found by the eccentricity bounds of Takes and Kosters (2011). For any nodes v and w:
//!
//! ```text
//! max(d(v, w), ecc(v) − d(v, w)) ≤ ecc(w) ≤ ecc(v) + d(v, w)
//! ```

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rayon::prelude::*;

use super::neighbours::nearest;
use crate::error::Result;
use crate::numeric::kd_order::spatial_order;
use crate::numeric::{Matrix, checkpoint};

/// In finding a graph's diameter, the most shortest-path searches spent on tightening the bounds on every
/// node's eccentricity (its greatest distance to another). After them, each node whose upper bound still
/// exceeds the diameter found so far is searched from directly.
const BOUNDING_SEARCHES: usize = 32;

/// An undirected graph as adjacency lists, whose shortest paths are the distances of a space.
#[derive(Debug, PartialEq)]
pub(crate) struct Graph {
    neighbours: Vec<Vec<u32>>,
    /// The length of each edge, indexed like `neighbours`. `None` if every edge has the length 1.
    lengths: Option<Vec<Vec<f64>>>,
    /// The divisor that converts a path's length to a distance: the diameter in hops for a nearest-neighbour
    /// graph, and otherwise 1.
    unit: f64,
    /// The distance assigned to two nodes that no path joins.
    disconnected_distance: f64,
}

impl Graph {
    /// Builds the symmetrised `k`-nearest-neighbour graph of `points`. Its distances are hop counts divided
    /// by the diameter, and disconnected nodes are at the distance 1.
    pub fn of_neighbours(points: &Matrix, k: usize) -> Result<Self> {
        let mut neighbours = nearest(points, k)?;
        for (i, nearest) in neighbours.clone().into_iter().enumerate() {
            nearest.into_iter().for_each(|j| neighbours[j as usize].push(i as u32));
        }
        neighbours.par_iter_mut().for_each(|neighbours| {
            neighbours.sort_unstable();
            neighbours.dedup();
        });
        let graph = Self { neighbours, lengths: None, unit: 1.0, disconnected_distance: 1.0 };
        Ok(Self { unit: graph.diameter(spatial_order(points).to_vec()).max(1.0), ..graph })
    }

    /// Builds a weighted graph from each node's list of `(neighbour, length)`. The distance between
    /// disconnected nodes is the longest finite shortest path.
    pub fn of_edges(edges: Vec<Vec<(u32, f64)>>) -> Self {
        let (neighbours, lengths): (Vec<_>, Vec<_>) =
            edges.into_iter().map(|own| own.into_iter().unzip()).unzip();
        let graph =
            Self { neighbours, lengths: Some(lengths), unit: 1.0, disconnected_distance: f64::INFINITY };
        if graph.paths_from(0).iter().all(|length| length.is_finite()) {
            return graph;
        }
        Self { disconnected_distance: graph.diameter((0..graph.len()).collect()), ..graph }
    }

    fn len(&self) -> usize {
        self.neighbours.len()
    }

    /// Returns the distance from `source` to every node, by one graph search.
    pub fn distances_from(&self, source: usize) -> Vec<f64> {
        let mut distances = self.paths_from(source);
        distances
            .iter_mut()
            .for_each(|distance| *distance = (*distance / self.unit).min(self.disconnected_distance));
        distances
    }

    /// Returns the symmetric matrix of the distances between all nodes.
    pub fn all_distances(&self) -> Matrix {
        let len = self.len();
        let mut values = vec![0.0; len * len];
        values
            .par_chunks_mut(len)
            .enumerate()
            .for_each(|(i, row)| row.copy_from_slice(&self.distances_from(i)));
        if self.lengths.is_some() {
            // A path's length rounds differently when summed from each end, so mirror the upper triangle to
            // make the matrix exactly symmetric.
            (0..len).for_each(|i| (0..i).for_each(|k| values[i * len + k] = values[k * len + i]));
        }
        Matrix::new(len, len, values)
    }

    /// Returns the unscaled length of the shortest path from `source` to each node, or ∞ if there is none.
    fn paths_from(&self, source: usize) -> Vec<f64> {
        checkpoint();
        let mut paths = vec![f64::INFINITY; self.len()];
        paths[source] = 0.0;
        match &self.lengths {
            Some(lengths) => self.dijkstra(source, lengths, &mut paths),
            None => self.breadth_first(source, &mut paths),
        }
        paths
    }

    fn breadth_first(&self, source: usize, paths: &mut [f64]) {
        let (mut queue, mut next) = (vec![source], 0);
        while next < queue.len() && queue.len() < paths.len() {
            let node = queue[next];
            for &other in &self.neighbours[node] {
                if paths[other as usize] == f64::INFINITY {
                    paths[other as usize] = paths[node] + 1.0;
                    queue.push(other as usize);
                }
            }
            next += 1;
        }
    }

    fn dijkstra(&self, source: usize, lengths: &[Vec<f64>], paths: &mut [f64]) {
        // The heap's keys are f64 bit patterns, which for non-negative numbers sort in numerical order.
        let mut heap = BinaryHeap::from([(Reverse(0), source)]);
        while let Some((Reverse(bits), node)) = heap.pop() {
            if bits != paths[node].to_bits() {
                continue;
            }
            for (&other, length) in self.neighbours[node].iter().zip(&lengths[node]) {
                let other = other as usize;
                if paths[node] + length < paths[other] {
                    paths[other] = paths[node] + length;
                    heap.push((Reverse(paths[other].to_bits()), other));
                }
            }
        }
    }

    /// Returns the nodes of each connected component, in the order in which they appear in `order`.
    fn components(&self, order: &[usize]) -> Vec<Vec<usize>> {
        let (mut labels, mut components) = (vec![None; self.len()], Vec::<Vec<usize>>::new());
        for &node in order {
            let label = labels[node].unwrap_or(components.len());
            if label == components.len() {
                components.push(Vec::new());
                let mut stack = vec![node];
                while let Some(node) = stack.pop() {
                    let neighbours = self.neighbours[node].iter().map(|&other| other as usize);
                    stack.extend(neighbours.filter(|&other| labels[other].replace(label).is_none()));
                }
            }
            components[label].push(node);
        }
        components
    }

    /// Returns the length of the longest finite shortest path. `order` lists all the nodes, ideally with
    /// nearby nodes adjacent, because consecutive ones are searched from together.
    fn diameter(&self, order: Vec<usize>) -> f64 {
        let components = self.components(&order);
        if components.len() == 1 {
            return self.connected_diameter(order);
        }
        // Copy each component into its own graph, so that a search takes time proportional to the component's
        // size instead of the whole graph's.
        let mut numbers = vec![0; self.len()];
        components
            .iter()
            .flat_map(|nodes| nodes.iter().zip(0u32..))
            .for_each(|(&node, number)| numbers[node] = number);
        let of_component = |nodes: &Vec<usize>| {
            let renumbered =
                |&node: &usize| self.neighbours[node].iter().map(|&other| numbers[other as usize]).collect();
            let lengths = self
                .lengths
                .as_ref()
                .map(|lengths| nodes.iter().map(|&node| lengths[node].clone()).collect());
            Self { neighbours: nodes.iter().map(renumbered).collect(), lengths, ..*self }
                .connected_diameter((0..nodes.len()).collect())
        };
        components.par_iter().map(of_component).reduce(|| 0.0, f64::max)
    }

    /// Returns the diameter of a connected graph, by the bounds of Takes and Kosters. `order` lists its
    /// nodes.
    ///
    /// A node's *eccentricity* is the longest shortest path from it, and is at most its distance to any other
    /// node plus that node's eccentricity. A few searches therefore rule out most nodes, and only the rest
    /// are searched from.
    fn connected_diameter(&self, mut order: Vec<usize>) -> f64 {
        let longest = |paths: &[f64]| paths.iter().copied().fold(0.0, f64::max);
        let (mut lower, mut upper) = (vec![0.0f64; self.len()], vec![f64::INFINITY; self.len()]);
        let mut diameter = 0.0f64;
        for search in 0..BOUNDING_SEARCHES {
            // Alternate between the node with the highest upper bound, which may raise the diameter, and the
            // one with the lowest lower bound, which is central and so tightens the other nodes' upper
            // bounds.
            let source = match search % 2 {
                0 => order.iter().copied().max_by(|&i, &k| upper[i].total_cmp(&upper[k])),
                _ => (0..self.len())
                    .filter(|&i| lower[i] < upper[i])
                    .min_by(|&i, &k| lower[i].total_cmp(&lower[k])),
            };
            let Some(source) = source.filter(|_| !order.is_empty()) else { break };
            let paths = self.paths_from(source);
            let eccentricity = longest(&paths);
            diameter = diameter.max(eccentricity);
            for (i, &path) in paths.iter().enumerate() {
                lower[i] = lower[i].max(path).max(eccentricity - path);
                upper[i] = upper[i].min(eccentricity + path);
            }
            order.retain(|&i| upper[i] > diameter);
        }
        let of_group = |sources: &[usize]| {
            checkpoint();
            match self.lengths {
                Some(_) => {
                    sources.iter().map(|&source| longest(&self.paths_from(source))).fold(0.0, f64::max)
                }
                None => self.most_hops_from(sources) as f64,
            }
        };
        order.par_chunks(u64::BITS as usize).map(of_group).reduce(|| 0.0, f64::max).max(diameter)
    }

    /// Returns the largest eccentricity, in hops, among up to 64 `sources`. One bit-parallel breadth-first
    /// search serves them all, with a bit of a `u64` for each source.
    fn most_hops_from(&self, sources: &[usize]) -> usize {
        let (mut seen, mut arriving) = (vec![0u64; self.len()], vec![0u64; self.len()]);
        let mut frontier: Vec<(usize, u64)> =
            sources.iter().enumerate().map(|(bit, &node)| (node, 1 << bit)).collect();
        let mut levels = 0;
        while !frontier.is_empty() {
            frontier.iter().for_each(|&(node, bits)| seen[node] |= bits);
            let mut reached = Vec::new();
            for (node, bits) in frontier {
                for other in self.neighbours[node].iter().map(|&other| other as usize) {
                    let new = bits & !seen[other];
                    if new != 0 && arriving[other] == 0 {
                        reached.push(other);
                    }
                    arriving[other] |= new;
                }
            }
            frontier = reached.into_iter().map(|node| (node, std::mem::take(&mut arriving[node]))).collect();
            levels += 1;
        }
        levels - 1
    }
}
