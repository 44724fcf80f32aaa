//! Clusters the points of both sides into cells, within which a plan moves mass cheaply, by weighted
//! farthest-point sampling (greedy k-centre).
//!
//! The distance is the *reduced cost*, so this works for cost matrices as well as for points:
//!
//! ```text
//! d(i, j) = C_ij − f_i − g_j
//! next landmark = argmax over the points of  weight · (max(d to the nearest landmark, 0) + ε)
//! ```
//!
//! A *landmark* is the chosen point together with its nearest partner on the other side, and each point joins
//! the cell of its nearest landmark. Distant clusters and outliers therefore get cells of their own.

use super::iterate::Iterate;
use crate::model::{Geometry, Side};
use crate::numeric::statistics::highest;
use crate::ops::Meter;

/// When points are clustered around landmarks, a point's initial distance to the nearest one. It is huge but
/// finite, so that `weight · distance` still ranks unreached points by weight.
const UNREACHED_DISTANCE: f64 = 1e100;

/// A partition of the points of a and b into clusters (cells), for a coarse correction or for routing a
/// certificate's missing mass. Each point joins the nearest *landmark* pair by reduced cost `C − f − g`.
pub(crate) struct Cells {
    /// For each cell, the pair at its centre: the index of a point of a, and that of a point of b.
    pub landmarks: Vec<[usize; 2]>,
    /// `members[side][cell]` lists the indices of that cell's points in ascending order. Points of zero
    /// weight are in no cell.
    pub members: [Vec<Vec<usize>>; 2],
}

impl Cells {
    /// Clusters the points of positive weight into at most `count` cells, by their reduced costs under
    /// `iterate`. There are no cells if none of those points has a partner at a finite cost.
    pub fn new(
        meter: &Meter,
        geometry: &Geometry,
        iterate: &Iterate,
        weights: [&[f64]; 2],
        count: usize,
    ) -> Self {
        let mut sides = Side::BOTH.map(|side| CellAssignment::new(weights[side], &iterate.potentials[side]));
        let (mut landmarks, mut pairs) = (Vec::new(), 0);
        for _ in 0..count {
            let [a, b] = sides.each_ref().map(|points| points.farthest(iterate.epsilon));
            let (side, (remoteness, at)) = if b.0 > a.0 { (Side::B, b) } else { (Side::A, a) };
            if remoteness < 0.0 {
                break;
            }
            let (cell, point) = (landmarks.len(), sides[side].indices[at]);
            let mut assign_to_cell = |side: Side, point: usize| {
                pairs += geometry.len(side.other());
                sides[side.other()].assign_to_cell(
                    cell,
                    &geometry.costs_from(side, point),
                    iterate.potentials[side][point],
                )
            };
            if let Some(partner) = assign_to_cell(side, point) {
                assign_to_cell(side.other(), partner);
                landmarks.push(side.pick([point, partner], [partner, point]));
                sides[side].cells[at] = cell;
            }
            sides[side].distances[at] = f64::NEG_INFINITY;
        }
        meter.record_costs(geometry, "grouping the points into cells around landmarks", pairs);
        let members = sides.map(|points| {
            let mut members = vec![Vec::new(); landmarks.len()];
            for (point, cell) in points.indices.into_iter().zip(points.cells) {
                members.get_mut(cell).into_iter().for_each(|members| members.push(point));
            }
            members
        });
        Self { landmarks, members }
    }
}

/// The state of farthest-point clustering on one side: its points of positive weight, and the cluster (cell)
/// that each is currently in. All the vectors are parallel to `indices`.
struct CellAssignment {
    indices: Vec<usize>,
    weights: Vec<f64>,
    potentials: Vec<f64>,
    /// For each point, the index of its cluster (cell): that of the nearest cluster centre chosen so far.
    cells: Vec<usize>,
    /// For each point, the reduced cost `C − f − g` to the nearest cluster centre (landmark) so far, or −∞
    /// once the point has been tried as a centre itself.
    distances: Vec<f64>,
}

impl CellAssignment {
    fn new(weights: &[f64], potentials: &[f64]) -> Self {
        let indices: Vec<usize> = (0..weights.len()).filter(|&i| weights[i] > 0.0).collect();
        let [weights, potentials] =
            [weights, potentials].map(|values| indices.iter().map(|&i| values[i]).collect());
        Self {
            weights,
            potentials,
            cells: vec![0; indices.len()],
            distances: vec![UNREACHED_DISTANCE; indices.len()],
            indices,
        }
    }

    /// Returns the best candidate for the next cluster centre in farthest-point sampling: the largest
    /// `weight · (distance + ε)`, and its position in `indices`. The value is negative if every point has
    /// been tried.
    fn farthest(&self, epsilon: f64) -> (f64, usize) {
        let remoteness = |(weight, &distance): (&f64, &f64)| {
            if distance == f64::NEG_INFINITY { -1.0 } else { weight * (distance.max(0.0) + epsilon) }
        };
        let values: Vec<f64> = self.weights.iter().zip(&self.distances).map(remoteness).collect();
        let top = highest(&values);
        (top, values.iter().position(|&value| value == top).unwrap_or(0))
    }

    /// Moves into the cluster `cell` every point that is nearer, by reduced cost, to its new centre
    /// (landmark) than to the point's current one. `costs` and `potential` belong to the centre's point on
    /// the other side.
    ///
    /// Returns the index of the point with the lowest reduced cost to that landmark, or `None` if all are
    /// infinite.
    fn assign_to_cell(&mut self, cell: usize, costs: &[f64], potential: f64) -> Option<usize> {
        let mut partner = (None, UNREACHED_DISTANCE);
        let nearest = self.cells.iter_mut().zip(&mut self.distances);
        for ((&point, own_potential), (own_cell, own_distance)) in
            self.indices.iter().zip(&self.potentials).zip(nearest)
        {
            let distance = costs[point] - potential - own_potential;
            if distance < *own_distance {
                (*own_cell, *own_distance) = (cell, distance);
            }
            if distance < partner.1 {
                partner = (Some(point), distance);
            }
        }
        partner.0
    }
}
