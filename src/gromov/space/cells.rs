//! Coarsens a space with low-rank distances by merging neighbouring points into cells, for a multiscale
//! Gromov-Wasserstein solve.
//!
//! The distances are bilinear in the factor coordinates, so the distance between two cells' mean coordinates
//! is exactly the mean distance between their points. The error of the merged problem's optimum is therefore
//! of second order in a cell's width, whereas that of a subsample is of first order.

use super::factors::Factors;
use super::{Distances, Space};
use crate::model::Cost;
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::numeric::statistics::median;

/// When neighbouring points are merged into cells for a coarse Gromov-Wasserstein problem, a cell whose
/// squared width exceeds the cells' median by this factor is left as single points, because it contains
/// outliers that its mean would represent poorly.
const MAX_RELATIVE_WIDTH: f64 = 16.0;

/// A partition of a space's points into cells of neighbours, each of which is one point of a coarse
/// Gromov-Wasserstein problem.
pub(crate) struct SpacePartition {
    /// For each point, the index of its cell and its fraction of that cell's mass.
    members: Vec<(usize, f64)>,
    /// The total weight of the points that are merged into each cell.
    masses: Vec<f64>,
}

impl SpacePartition {
    /// Averages `rows`, which has one row per point, within each cell by weight. Returns one row per cell.
    pub fn means(&self, rows: &Matrix) -> Matrix {
        let (width, mut means) = (rows.ncols(), vec![0.0; self.masses.len() * rows.ncols()]);
        for (point, &(cell, share)) in self.members.iter().enumerate() {
            means[cell * width..]
                .iter_mut()
                .zip(rows.row(point))
                .for_each(|(mean, own)| *mean += share * own);
        }
        Matrix::new(self.masses.len(), width, means)
    }

    /// Expands `values`, which has one entry per cell, to one entry per point, by copying.
    pub fn at_points(&self, values: &[f64]) -> Vec<f64> {
        self.members.iter().map(|&(cell, _)| values[cell]).collect()
    }

    /// Returns the part of its cell's `amount(cell)` that belongs to `point`, in proportion to its weight.
    pub fn part_of(&self, point: usize, amount: impl FnOnce(usize) -> f64) -> f64 {
        let (cell, share) = self.members[point];
        share * amount(cell)
    }
}

impl Space {
    /// Merges neighbouring points into cells of up to `size`, and returns the partition and the space whose
    /// points are those cells. Returns `None` unless the distances have low-rank factors.
    pub(crate) fn merged(&self, size: usize) -> Option<(SpacePartition, Space)> {
        let Factors { coordinates, form } = self.factors()?;
        let order = spatial_order(self.points().unwrap_or(&coordinates));
        let weighted: Vec<usize> = order.iter().copied().filter(|&point| self.weights[point] > 0.0).collect();
        let mut cells = SpacePartition { members: vec![(0, 0.0); self.len()], masses: Vec::new() };
        let width = |points: &[usize]| -> f64 {
            let from_first = |&point: &usize| {
                Cost::SqEuclidean.between(coordinates.row(points[0]), coordinates.row(point))
            };
            points.iter().map(from_first).fold(0.0, f64::max)
        };
        let widths: Vec<f64> = weighted.chunks(size).map(width).collect();
        let widest = MAX_RELATIVE_WIDTH * median(widths.iter().copied());
        let parts = weighted
            .chunks(size)
            .zip(widths)
            .flat_map(|(points, width)| points.chunks(if width > widest { 1 } else { size }));
        for (cell, points) in parts.enumerate() {
            let mass: f64 = points.iter().map(|&point| self.weights[point]).sum();
            points.iter().for_each(|&point| cells.members[point] = (cell, self.weights[point] / mass));
            cells.masses.push(mass);
        }
        let factors = Factors { coordinates: cells.means(&coordinates), form };
        let distances = Distances::Factored(factors, self.points().map(|points| cells.means(points)));
        let weights = cells.masses[..].into();
        Some((cells, Space { distances, weights }))
    }
}
