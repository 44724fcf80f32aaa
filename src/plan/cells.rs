//! Groups the points of both sides into cells, within which a plan moves mass cheaply.
//!
//! The measure of distance is the *reduced cost* `C_ij − f_i − g_j`, so this serves cost matrices too. Each cell is
//! around a *landmark*: a point that was far from all earlier landmarks for its weight, with its best partner. Far
//! clusters and lone points therefore get cells of their own.

use super::iterate::Iterate;
use crate::model::{Geometry, Side};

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
    pub fn new(geometry: &Geometry, iterate: &Iterate, weights: [&[f64]; 2], count: usize) -> Self {
        let points =
            weights.map(|weights| (0..weights.len()).filter(|&i| weights[i] > 0.0).collect::<Vec<_>>());
        // For each of those, the nearest landmark and the reduced cost to it.
        let mut nearest = points.each_ref().map(|points| vec![(0, OUT_OF_REACH); points.len()]);
        let mut landmarks = Vec::new();
        for _ in 0..count {
            let remoteness = |(side, at): (Side, usize)| {
                weights[side][points[side][at]] * (nearest[side][at].1.max(0.0) + iterate.epsilon)
            };
            let open =
                Side::BOTH.into_iter().flat_map(|side| (0..points[side].len()).map(move |at| (side, at)));
            let open = open.filter(|&(side, at)| nearest[side][at].1 > f64::NEG_INFINITY);
            let Some((_, (side, at))) =
                open.map(|point| (remoteness(point), point)).reduce(|x, y| if y.0 > x.0 { y } else { x })
            else {
                break;
            };

            let cell = landmarks.len();
            // Brings the other side's points that are nearest to `point` into the new cell, and gives the nearest of all.
            let mut attract = |side: Side, point: usize| {
                let (costs, own) = (geometry.costs_from(side, point), iterate.potentials[side][point]);
                let mut partner = (None, OUT_OF_REACH);
                for (&other, nearest) in points[side.other()].iter().zip(&mut nearest[side.other()]) {
                    let distance = costs[other] - own - iterate.potentials[side.other()][other];
                    if distance < nearest.1 {
                        *nearest = (cell, distance);
                    }
                    if distance < partner.1 {
                        partner = (Some(other), distance);
                    }
                }
                partner.0
            };
            let point = points[side][at];
            if let Some(partner) = attract(side, point) {
                attract(side.other(), partner);
                landmarks.push(side.pick([point, partner], [partner, point]));
                nearest[side][at].0 = cell;
            }
            nearest[side][at].1 = f64::NEG_INFINITY;
        }
        let members = Side::BOTH.map(|side| {
            let mut members = vec![Vec::new(); landmarks.len()];
            for (&point, &(cell, _)) in points[side].iter().zip(&nearest[side]) {
                members.get_mut(cell).into_iter().for_each(|members| members.push(point));
            }
            members
        });
        Self { landmarks, members }
    }
}
