//! Geodesic distances on a triangle mesh, by fast marching with a circular front (Novotni and Klein, 2002).
//!
//! The known distances at two corners A and B of a triangle locate a *virtual source* S in its plane, on the
//! far side of the edge AB from the third corner C:
//!
//! ```text
//! |S − A| = d(A),  |S − B| = d(B),  d(C) ← min(d(C), |S − C|) if the segment SC crosses the edge AB
//! ```
//!
//! Paths therefore cross the faces, and are exact on a convex flat mesh. Elsewhere their error falls with the
//! length of the edges.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use rayon::prelude::*;

use crate::model::Cost;
use crate::numeric::{Matrix, checkpoint};

/// In fast marching on a mesh, a vertex that has already been processed is queued again only if its distance
/// falls by more than this fraction. Such updates occur because obtuse triangles make the front reach
/// vertices out of order.
const MIN_IMPROVEMENT: f64 = 1e-6;

/// A triangle of the mesh, as seen from one of its three corners.
struct Corner {
    /// The vertex indices of the triangle's other two corners.
    others: [usize; 2],
    /// The lengths of a mesh triangle's two edges at this corner, in the order of the vertices `others`.
    lengths: [f64; 2],
    /// The length of the mesh triangle's edge that is opposite this corner.
    opposite: f64,
}

/// Returns the symmetric matrix of geodesic distances between all the vertices `points` of a triangle mesh.
/// The distance between disconnected vertices is the longest finite one.
pub(crate) fn surface_distances(points: &Matrix, faces: &[[usize; 3]]) -> Matrix {
    // Merge vertices with identical coordinates: mesh files repeat vertices along seams, and that must not
    // cut the surface.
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
        all_pairs_distances(vertices.len(), |source, distances| fast_march(&corners, source, distances));
    // Marching from i to k and from k to i gives slightly different errors, so average the two.
    let between = |i: usize, k: usize| distances[(i, k)].midpoint(distances[(k, i)]).min(diameter);
    Matrix::from_fn(vertices.len(), vertices.len(), |i, k| between(vertices[i], vertices[k]))
}

/// Fills `distances` with the geodesic distances from `source`. On entry it must be 0 at `source` and ∞
/// elsewhere. `corners[v]` lists the triangles at the vertex v.
fn fast_march(corners: &[Vec<Corner>], source: usize, distances: &mut [f64]) {
    // The heap's keys are f64 bit patterns, which for non-negative numbers sort in numerical order.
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
                    distance = distance.min(distance_across_edge(
                        lengths[known],
                        from,
                        [lengths[target], *opposite],
                    ));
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

/// Returns the planar distance between `source` and `target`, which lie on opposite sides of an edge of
/// length `edge`, and are each given by their distances to its two ends. Returns ∞ unless the segment between
/// them crosses the edge.
fn distance_across_edge(edge: f64, source: [f64; 2], target: [f64; 2]) -> f64 {
    // Place each point at (x, y), with x along the edge from its first end and y perpendicular to it. y is
    // NaN if the distances violate the triangle inequality.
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

/// Builds a `len` × `len` distance matrix by running `search(source, row)` for every source in parallel. Each
/// row starts at ∞, with 0 at its source. Also returns the largest finite distance.
fn all_pairs_distances(len: usize, search: impl Fn(usize, &mut [f64]) + Sync) -> (Matrix, f64) {
    let mut distances = vec![f64::INFINITY; len * len];
    distances.par_chunks_mut(len).enumerate().for_each(|(source, row)| {
        checkpoint();
        row[source] = 0.0;
        search(source, row);
    });
    let diameter = distances.iter().copied().filter(|distance| distance.is_finite()).fold(0.0, f64::max);
    (Matrix::new(len, len, distances), diameter)
}
