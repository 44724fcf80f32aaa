//! Distances along an undirected graph, found one source at a time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rayon::prelude::*;

use super::neighbours::nearest;
use crate::error::Result;
use crate::numeric::kd_order::spatial_order;
use crate::numeric::{Matrix, checkpoint};

/// The searches that bound every node's eccentricity, before each node that could still set the diameter gets its own.
const BOUNDING_SEARCHES: usize = 32;

#[derive(Debug, PartialEq)]
pub(crate) struct Graph {
    neighbours: Vec<Vec<u32>>,
    /// Those of the same edges. Without them, each is one hop.
    lengths: Option<Vec<Vec<f64>>>,
    /// The length of a path that counts as a distance of 1.
    unit: f64,
    /// The distance between separate components.
    apart: f64,
}

impl Graph {
    /// Hops in the symmetric graph of `k` nearest neighbours, over their largest.
    pub fn of_neighbours(points: &Matrix, k: usize) -> Result<Self> {
        let mut neighbours = nearest(points, k)?;
        for (i, nearest) in neighbours.clone().into_iter().enumerate() {
            nearest.into_iter().for_each(|j| neighbours[j as usize].push(i as u32));
        }
        neighbours.par_iter_mut().for_each(|neighbours| {
            neighbours.sort_unstable();
            neighbours.dedup();
        });
        let graph = Self { neighbours, lengths: None, unit: 1.0, apart: 1.0 };
        Ok(Self { unit: graph.diameter(spatial_order(points).to_vec()).max(1.0), ..graph })
    }

    /// From each node's neighbours and the lengths to them. Separate components are as far apart as the longest path.
    pub fn of_edges(edges: Vec<Vec<(u32, f64)>>) -> Self {
        let (neighbours, lengths): (Vec<_>, Vec<_>) =
            edges.into_iter().map(|own| own.into_iter().unzip()).unzip();
        let graph = Self { neighbours, lengths: Some(lengths), unit: 1.0, apart: f64::INFINITY };
        if graph.paths_from(0).iter().all(|length| length.is_finite()) {
            return graph;
        }
        Self { apart: graph.diameter((0..graph.len()).collect()), ..graph }
    }

    fn len(&self) -> usize {
        self.neighbours.len()
    }

    pub fn distances_from(&self, source: usize) -> Vec<f64> {
        let mut distances = self.paths_from(source);
        distances.iter_mut().for_each(|distance| *distance = (*distance / self.unit).min(self.apart));
        distances
    }

    pub fn all_distances(&self) -> Matrix {
        let len = self.len();
        let mut values = vec![0.0; len * len];
        values
            .par_chunks_mut(len)
            .enumerate()
            .for_each(|(i, row)| row.copy_from_slice(&self.distances_from(i)));
        if self.lengths.is_some() {
            // A path's length rounds differently from its two ends.
            (0..len).for_each(|i| (0..i).for_each(|k| values[i * len + k] = values[k * len + i]));
        }
        Matrix::new(len, len, values)
    }

    /// The length of the shortest path to each node, or ∞.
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
        // The bits of a number that is not negative sort as it does.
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

    /// The nodes of each connected component, in their `order`.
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

    /// The longest finite shortest path. `order` has the nodes, with near ones together if it can.
    fn diameter(&self, order: Vec<usize>) -> f64 {
        let components = self.components(&order);
        if components.len() == 1 {
            return self.connected_diameter(order);
        }
        // Each becomes a graph of its own, so that a search costs no more than its size.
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

    /// By Takes and Kosters' bounds. A node's *eccentricity* is the longest shortest path from it, and is at most its
    /// distance to any other plus that one's.
    fn connected_diameter(&self, mut order: Vec<usize>) -> f64 {
        let longest = |paths: &[f64]| paths.iter().copied().fold(0.0, f64::max);
        let (mut lower, mut upper) = (vec![0.0f64; self.len()], vec![f64::INFINITY; self.len()]);
        let mut diameter = 0.0f64;
        for search in 0..BOUNDING_SEARCHES {
            // A peripheral node raises the diameter, and a central one lowers the others' bounds.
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

    /// The largest eccentricity of up to 64 nodes, by one breadth-first search in which each has a bit.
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
