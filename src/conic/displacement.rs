//! McCann's displacement interpolation, extended to unbalanced plans. Each pair of a plan is a particle:
//!
//! ```text
//! position(t) = (1 − t) x + t y        mass(t) = (1 − t) m₀ + t m₁
//! ```
//!
//! Mass of a that the plan does not move fades out in place, and mass of b that it does not deliver fades in.
//! Where a point sends or receives more than its weight, its particles grow or shrink on the way.

use super::lift::heavy_entries;
use crate::error::Result;
use crate::model::{Cost, Penalty, Side};
use crate::numeric::Matrix;
use crate::plan::SparsePlan;
use crate::solve::Solution;

/// In a displacement interpolation, if the plan leaves less than this fraction of a point's weight unmoved,
/// the remainder is taken to be rounding error, and the whole weight moves.
const MIN_UNMOVED_FRACTION: f64 = 1e-12;

/// A displacement interpolation: the points of both sides, and the particles that travel between them.
#[derive(Clone, Debug)]
pub(super) struct Displacement {
    pub points: [Matrix; 2],
    pub paths: Vec<DisplacementPath>,
}

/// One particle of a displacement interpolation, which moves in a straight line as its mass changes linearly.
#[derive(Clone, Copy, Debug)]
pub(super) struct DisplacementPath {
    /// The start and end points of a displacement interpolation's particle, each as a side and a row of that
    /// side's points. They are the same point for mass that fades in or out.
    ends: [(Side, usize); 2],
    /// The particle's mass at time 0 and at time 1 of the displacement interpolation. It is interpolated
    /// linearly in between.
    pub masses: [f64; 2],
}

impl Displacement {
    pub fn new(solution: &Solution, points: &[Matrix; 2]) -> Result<Self> {
        let (problem, weights) = (solution.problem(), solution.problem().weights());
        let plan = SparsePlan::new(weights.map(<[f64]>::len), heavy_entries(solution.plan())?);
        // The part of a point's weight that travels, to be divided among its pairs: its marginal, or its
        // whole weight if the marginal reaches that weight, or is positive on a balanced side.
        let moved = |side: Side, i: usize| {
            let (weight, marginal) = (weights[side][i], plan.marginals[side][i]);
            let is_whole = problem.penalties[side] == Penalty::balanced()
                || marginal >= weight * (1.0 - MIN_UNMOVED_FRACTION);
            if is_whole && marginal > 0.0 { weight } else { marginal }
        };
        let mut paths = Vec::new();
        for entry in plan.entries(Side::A) {
            let ends = [(Side::A, entry.row), (Side::B, entry.column)];
            paths.push(DisplacementPath {
                ends,
                masses: ends.map(|(side, i)| moved(side, i) * (entry.mass / plan.marginals[side][i])),
            });
        }
        for side in Side::BOTH {
            let left = weights[side].iter().enumerate().map(|(i, weight)| (i, weight - moved(side, i)));
            let stays = |(i, mass)| DisplacementPath {
                ends: [(side, i); 2],
                masses: side.pick([mass, 0.0], [0.0, mass]),
            };
            paths.extend(left.filter(|point| point.1 > 0.0).map(stays));
        }
        Ok(Self { points: points.clone(), paths })
    }

    /// Returns the coordinates of the start and end points of `path`.
    pub fn ends(&self, path: &DisplacementPath) -> [&[f64]; 2] {
        path.ends.map(|(side, i)| self.points[side].row(i))
    }

    /// Returns the kinetic energy of all the particles, integrated from time 0 to 1: `∫∫ ½|v|² dμ dt`.
    pub fn kinetic_energy(&self) -> f64 {
        let energy = |path: &DisplacementPath| {
            let [x, y] = self.ends(path);
            path.masses[0].midpoint(path.masses[1]) * Cost::SqEuclidean.between(x, y) / 2.0
        };
        self.paths.iter().map(energy).sum()
    }
}
