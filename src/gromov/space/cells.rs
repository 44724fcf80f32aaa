//! A space merged into cells of neighbouring points.
//!
//! Distances on factors are bilinear, so those between the cells' mean coordinates are the mean distances between their points. The
//! merged problem's optimum is therefore off by the square of a cell's width, where a sample's is off by the width itself.

use super::factors::Factors;
use super::{Distances, Space};
use crate::model::Cost;
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::numeric::statistics::median;

/// A cell whose squared width is over this many times the median one has outliers, which its mean would not stand for. It is not merged.
const MAX_RELATIVE_WIDTH: f64 = 16.0;

/// A partition of a space's points.
pub(crate) struct SpacePartition {
    /// The cell of each point, and the point's share of that cell's mass.
    members: Vec<(usize, f64)>,
    masses: Vec<f64>,
}

impl SpacePartition {
    /// A row for each cell, which is the weighted mean of its points' rows.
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

    /// The value of each point's cell.
    pub fn at_points(&self, values: &[f64]) -> Vec<f64> {
        self.members.iter().map(|&(cell, _)| values[cell]).collect()
    }

    /// A point's part of an amount that each cell has.
    pub fn part_of(&self, point: usize, amount: impl FnOnce(usize) -> f64) -> f64 {
        let (cell, share) = self.members[point];
        share * amount(cell)
    }
}

impl Space {
    /// Its cells of up to `size` points, and the space between them. `None` unless the distances have factors.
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
