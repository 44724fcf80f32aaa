//! Geodesic distances on a triangle mesh, by fast marching with a circular front (Novotni and Klein, 2002).
//!
//! The distances at two corners of a triangle place a *virtual source* in its plane. If the straight line from there to
//! the third corner crosses the edge between the two, its length is that corner's distance. So paths cross the faces,
//! and are exact on a convex flat mesh. Elsewhere their error falls with the length of the edges.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use rayon::prelude::*;

use crate::model::Cost;
use crate::numeric::{Matrix, checkpoint};

/// A distance that falls by less than this share is not passed on again. Obtuse triangles reach a vertex out of order.
const MIN_IMPROVEMENT: f64 = 1e-6;

/// A triangle, from one of its corners.
struct Corner {
    /// The other two.
    others: [usize; 2],
    /// From this corner to each of them, and between them.
    lengths: [f64; 2],
    opposite: f64,
}

/// Separate components are as far apart as the longest distance within one.
pub(crate) fn surface_distances(points: &Matrix, faces: &[[usize; 3]]) -> Matrix {
    // Files repeat a vertex along a seam, which must not cut the surface.
    let mut first_at = HashMap::new();
    let place = |i: usize| points.row(i).iter().map(|x| (x + 0.0).to_bits()).collect::<Vec<_>>();
    let vertices: Vec<usize> = (0..points.nrows()).map(|i| *first_at.entry(place(i)).or_insert(i)).collect();
    let length = |i: usize, k: usize| Cost::Euclidean.between(points.row(i), points.row(k));
    let mut corners: Vec<Vec<Corner>> = vertices.iter().map(|_| Vec::new()).collect();
    for [i, j, k] in faces.iter().map(|face| face.map(|corner| vertices[corner])) {
        for (own, others) in [(i, [j, k]), (j, [k, i]), (k, [i, j])] {
            corners[own].push(Corner {
                others,
                lengths: others.map(|other| length(own, other)),
                opposite: length(others[0], others[1]),
            });
        }
    }
    let (distances, diameter) =
        from_each(vertices.len(), |source, distances| march(&corners, source, distances));
    // The two directions' errors differ.
    let between = |i: usize, k: usize| distances[(i, k)].midpoint(distances[(k, i)]).min(diameter);
    Matrix::from_fn(vertices.len(), vertices.len(), |i, k| between(vertices[i], vertices[k]))
}

fn march(corners: &[Vec<Corner>], source: usize, distances: &mut [f64]) {
    // The bits of a number that is not negative sort as it does.
    let (mut heap, mut is_reached) = (BinaryHeap::from([(Reverse(0), source)]), vec![false; corners.len()]);
    while let Some((Reverse(bits), vertex)) = heap.pop() {
        if bits != distances[vertex].to_bits() {
            continue;
        }
        is_reached[vertex] = true;
        for Corner { others, lengths, opposite } in &corners[vertex] {
            for (known, target) in [(0, 1), (1, 0)] {
                let mut distance = distances[vertex] + lengths[target];
                if is_reached[others[known]] {
                    let from = [distances[vertex], distances[others[known]]];
                    distance = distance.min(across(lengths[known], from, [lengths[target], *opposite]));
                }
                let margin = if is_reached[others[target]] { MIN_IMPROVEMENT } else { 0.0 };
                if distance < (1.0 - margin) * distances[others[target]] {
                    distances[others[target]] = distance;
                    heap.push((Reverse(distance.to_bits()), others[target]));
                }
            }
        }
    }
}

/// The distance between two points on opposite sides of an edge, each given by its distances to the edge's ends. It is
/// infinite unless their line crosses the edge.
fn across(edge: f64, source: [f64; 2], target: [f64; 2]) -> f64 {
    // Along the edge from its first end, and away from it. The second is NaN if no point has those distances.
    let [(source_x, source_y), (target_x, target_y)] = [source, target].map(|[first, second]| {
        let x = ((first - second) * (first + second) / edge + edge) / 2.0;
        (x, ((first - x) * (first + x)).sqrt())
    });
    let crossing = source_x + (target_x - source_x) * source_y / (source_y + target_y);
    if (0.0..=edge).contains(&crossing) {
        ((target_x - source_x).powi(2) + (source_y + target_y).powi(2)).sqrt()
    } else {
        f64::INFINITY
    }
}

/// Runs a search from each node on its row, which starts infinite but for that node. Also gives the largest
/// finite distance.
fn from_each(len: usize, search: impl Fn(usize, &mut [f64]) + Sync) -> (Matrix, f64) {
    let mut distances = vec![f64::INFINITY; len * len];
    distances.par_chunks_mut(len).enumerate().for_each(|(source, row)| {
        checkpoint();
        row[source] = 0.0;
        search(source, row);
    });
    let diameter = distances.iter().copied().filter(|distance| distance.is_finite()).fold(0.0, f64::max);
    (Matrix::new(len, len, distances), diameter)
}
