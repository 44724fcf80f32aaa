//! Groups the points of both sides into cells, within which a plan moves mass cheaply.
//!
//! The measure of distance is the *reduced cost* `C_ij − f_i − g_j`, so this serves cost matrices too. Each cell is
//! around a *landmark*: a point that was far from all earlier landmarks for its weight, with its best partner. Far
//! clusters and lone points therefore get cells of their own.

use super::iterate::Iterate;
use crate::model::{Geometry, Side};
use crate::numeric::statistics::highest;
use crate::ops::Meter;

/// An infinite distance counts as this, so that weights still rank the points that are out of reach.
const OUT_OF_REACH: f64 = 1e100;

pub(crate) struct Cells {
    /// Each cell's point of a and point of b.
    pub landmarks: Vec<[usize; 2]>,
    /// For each side and cell, the points that have weight, ascending.
    pub members: [Vec<Vec<usize>>; 2],
}

impl Cells {
    /// At most `count` cells, or none if no point with weight has a partner.
    pub fn new(
        meter: &Meter,
        geometry: &Geometry,
        iterate: &Iterate,
        weights: [&[f64]; 2],
        count: usize,
    ) -> Self {
        let mut sides = Side::BOTH.map(|side| Points::new(weights[side], &iterate.potentials[side]));
        let (mut landmarks, mut pairs) = (Vec::new(), 0);
        for _ in 0..count {
            let [a, b] = sides.each_ref().map(|points| points.most_remote(iterate.epsilon));
            let (side, (remoteness, at)) = if b.0 > a.0 { (Side::B, b) } else { (Side::A, a) };
            if remoteness < 0.0 {
                break;
            }
            let (cell, point) = (landmarks.len(), sides[side].indices[at]);
            let mut attract = |side: Side, point: usize| {
                pairs += geometry.len(side.other());
                sides[side.other()].attract(
                    cell,
                    &geometry.costs_from(side, point),
                    iterate.potentials[side][point],
                )
            };
            if let Some(partner) = attract(side, point) {
                attract(side.other(), partner);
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

/// One side's points that have weight.
struct Points {
    indices: Vec<usize>,
    weights: Vec<f64>,
    potentials: Vec<f64>,
    /// The nearest landmark, and the reduced cost to it: −∞ for a point that has been tried as one.
    cells: Vec<usize>,
    distances: Vec<f64>,
}

impl Points {
    fn new(weights: &[f64], potentials: &[f64]) -> Self {
        let indices: Vec<usize> = (0..weights.len()).filter(|&i| weights[i] > 0.0).collect();
        let [weights, potentials] =
            [weights, potentials].map(|values| indices.iter().map(|&i| values[i]).collect());
        Self {
            weights,
            potentials,
            cells: vec![0; indices.len()],
            distances: vec![OUT_OF_REACH; indices.len()],
            indices,
        }
    }

    /// The largest weighted distance and its place. It is negative if every point has been tried.
    fn most_remote(&self, epsilon: f64) -> (f64, usize) {
        let remoteness = |(weight, &distance): (&f64, &f64)| {
            if distance == f64::NEG_INFINITY { -1.0 } else { weight * (distance.max(0.0) + epsilon) }
        };
        let values: Vec<f64> = self.weights.iter().zip(&self.distances).map(remoteness).collect();
        let top = highest(&values);
        (top, values.iter().position(|&value| value == top).unwrap_or(0))
    }

    /// Moves to a new cell the points that are nearest to its landmark, which has these costs and this potential. It
    /// gives the nearest of all.
    fn attract(&mut self, cell: usize, costs: &[f64], potential: f64) -> Option<usize> {
        let mut partner = (None, OUT_OF_REACH);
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
