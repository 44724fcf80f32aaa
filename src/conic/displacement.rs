//! McCann's displacement interpolation: each pair of a plan moves along its segment at constant speed. Mass that a
//! partial plan leaves behind fades where it is, and mass that it does not bring appears. Where a point sends or gets more than its
//! weight, its pairs grow or shrink on the way.

use super::lift::heavy_entries;
use crate::error::Result;
use crate::model::{Cost, Penalty, Side};
use crate::numeric::Matrix;
use crate::plan::SparsePlan;
use crate::solve::Solution;

/// A point that keeps under this share of its weight is moved whole, as the rest is rounding.
const MIN_LEFT_SHARE: f64 = 1e-12;

#[derive(Clone, Debug)]
pub(super) struct Displacement {
    pub points: [Matrix; 2],
    pub paths: Vec<DisplacementPath>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct DisplacementPath {
    /// Its first and its last point, each as a side and a row.
    ends: [(Side, usize); 2],
    /// Its mass there. It is linear in between.
    pub masses: [f64; 2],
}

impl Displacement {
    pub fn new(solution: &Solution, points: &[Matrix; 2]) -> Result<Self> {
        let (problem, weights) = (solution.problem(), solution.problem().weights());
        let plan = SparsePlan::new(weights.map(<[f64]>::len), heavy_entries(solution.plan())?);
        // The weight that a point's pairs share among them.
        let moved = |side: Side, i: usize| {
            let (weight, marginal) = (weights[side][i], plan.marginals[side][i]);
            let is_whole =
                problem.penalties[side] == Penalty::balanced() || marginal >= weight * (1.0 - MIN_LEFT_SHARE);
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

    pub fn ends(&self, path: &DisplacementPath) -> [&[f64]; 2] {
        path.ends.map(|(side, i)| self.points[side].row(i))
    }

    /// `∫∫ ½|v|² dμ dt`
    pub fn kinetic_energy(&self) -> f64 {
        let energy = |path: &DisplacementPath| {
            let [x, y] = self.ends(path);
            path.masses[0].midpoint(path.masses[1]) * Cost::SqEuclidean.between(x, y) / 2.0
        };
        self.paths.iter().map(energy).sum()
    }
}
