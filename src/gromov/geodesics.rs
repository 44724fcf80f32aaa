//! Distances along graphs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rayon::prelude::*;

use crate::model::Cost;
use crate::numeric::Matrix;

/// Hop counts in the symmetric graph of `k` nearest neighbours, over their largest.
pub(super) fn hops(points: &Matrix, k: usize) -> Matrix {
    let len = points.nrows();
    let nearest = |i: usize| {
        let distance = |j: usize| (Cost::SqEuclidean.between(points.row(i), points.row(j)).to_bits(), j);
        let mut others: Vec<_> = (0..len).filter(|&j| j != i).map(distance).collect();
        if k < others.len() {
            others.select_nth_unstable(k);
        }
        others.iter().take(k).map(|other| other.1 as u32).collect::<Vec<_>>()
    };
    let mut neighbours: Vec<Vec<u32>> = (0..len).into_par_iter().map(nearest).collect();
    for (i, nearest) in neighbours.clone().into_iter().enumerate() {
        nearest.into_iter().for_each(|j| neighbours[j as usize].push(i as u32));
    }
    for neighbours in &mut neighbours {
        neighbours.sort_unstable();
        neighbours.dedup();
    }
    let (distances, diameter) = from_each(len, |source, distances| {
        let (mut queue, mut next) = (vec![source], 0);
        while next < queue.len() && queue.len() < len {
            let node = queue[next];
            for &other in &neighbours[node] {
                if distances[other as usize] == f64::INFINITY {
                    distances[other as usize] = distances[node] + 1.0;
                    queue.push(other as usize);
                }
            }
            next += 1;
        }
    });
    distances.map(|_, _, hops| (hops / diameter.max(1.0)).min(1.0))
}

/// Dijkstra's algorithm from each node, given its neighbours and the lengths to them.
pub(super) fn shortest_paths(neighbours: &[Vec<(usize, f64)>]) -> Matrix {
    let (distances, diameter) = from_each(neighbours.len(), |source, distances| {
        // The bits of a number that is not negative sort as it does.
        let mut heap = BinaryHeap::from([(Reverse(0), source)]);
        while let Some((Reverse(bits), node)) = heap.pop() {
            if bits != distances[node].to_bits() {
                continue;
            }
            for &(other, length) in &neighbours[node] {
                if distances[node] + length < distances[other] {
                    distances[other] = distances[node] + length;
                    heap.push((Reverse(distances[other].to_bits()), other));
                }
            }
        }
    });
    // A path's length rounds differently from its two ends.
    Matrix::from_fn(neighbours.len(), neighbours.len(), |i, k| distances[(i.min(k), i.max(k))].min(diameter))
}

/// Runs a search from each node on its row, which starts infinite but for that node. Also gives the largest
/// finite distance.
pub(super) fn from_each(len: usize, search: impl Fn(usize, &mut [f64]) + Sync) -> (Matrix, f64) {
    let mut distances = vec![f64::INFINITY; len * len];
    distances.par_chunks_mut(len).enumerate().for_each(|(source, row)| {
        row[source] = 0.0;
        search(source, row);
    });
    let diameter = distances.iter().copied().filter(|distance| distance.is_finite()).fold(0.0, f64::max);
    (Matrix::new(len, len, distances), diameter)
}
