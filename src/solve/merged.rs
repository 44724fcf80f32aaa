//! Coarsens a point cloud for the multiscale solver, by merging each leaf of its k-d tree into its centre of
//! mass.
//!
//! Where points are scattered, as in a heavy tail, a leaf is many times wider than the blur. Its centre would
//! represent none of its points, and those are the points whose potentials converge most slowly. So a
//! heavy-tailed cloud keeps the points of its wide leaves unmerged.

use crate::model::{Constraint, Cost, Penalty};
use crate::numeric::Matrix;
use crate::numeric::kd_order::{LEAF_POINTS, LOW_DIMENSION, cache_spatial_order, spatial_order};
use crate::numeric::statistics::median;
use crate::strategy::solvers::{MIN_COARSENED_POINTS, is_heavy_tailed, kept_leaf_width};

/// One side of a multiscale solve's coarse level: a cloud whose k-d leaves are merged into their centres of
/// mass.
pub(super) struct MergedCloud {
    pub points: Matrix,
    pub weights: Vec<f64>,
    pub penalty: Penalty,
    /// The typical size of a merged k-d leaf, in cost units: the median cost from a leaf's centre to its
    /// first point.
    pub width: f64,
    /// Whether the cloud is heavy-tailed, so that the points of its widest k-d leaves were left unmerged.
    pub has_tail: bool,
}

impl MergedCloud {
    /// Merges each k-d leaf of `points`, whose weights and penalty are in `side`, into its centre of mass. A
    /// small cloud is not merged at all. A heavy-tailed cloud in low dimension keeps the points of its widest
    /// leaves, where the limit on width depends on the problem's `epsilon`.
    pub fn new(points: &Matrix, side: &Constraint, cost: Cost, epsilon: f64) -> Self {
        let (order, size) =
            (spatial_order(points), if points.nrows() < MIN_COARSENED_POINTS { 1 } else { LEAF_POINTS });
        let leaves: Vec<&[usize]> =
            order.chunks(size).filter(|leaf| leaf.iter().any(|&i| side.weights[i] > 0.0)).collect();
        let merged = Self::of_cells(points, side, cost, &leaves);
        if leaves.len() == order.len().div_ceil(size) {
            // If no weightless k-d leaf was dropped, the leaves' centres are already in k-d order, so record
            // that and save a sort.
            cache_spatial_order(&merged.points, (0..leaves.len()).collect());
        }
        if points.ncols() > LOW_DIMENSION {
            return merged;
        }
        let radius = |(leaf, members): (usize, &&[usize])| {
            let with_mass = members.iter().filter(|&&i| side.weights[i] > 0.0);
            with_mass.map(|&i| cost.between(merged.points.row(leaf), points.row(i))).fold(0.0, f64::max)
        };
        let radii: Vec<f64> = leaves.iter().enumerate().map(radius).collect();
        let share_over = |limit: f64| {
            let wide = radii.iter().zip(&merged.weights).filter(|leaf| *leaf.0 > limit);
            wide.map(|leaf| leaf.1).sum::<f64>() / side.mass()
        };
        if !is_heavy_tailed(merged.width, epsilon, share_over) {
            return merged;
        }
        let limit = kept_leaf_width(merged.width, epsilon);
        let cells = leaves
            .iter()
            .zip(&radii)
            .flat_map(|(leaf, &radius)| leaf.chunks(if radius > limit { 1 } else { LEAF_POINTS }));
        let cells: Vec<&[usize]> = cells.filter(|cell| cell.iter().any(|&i| side.weights[i] > 0.0)).collect();
        Self { width: merged.width, has_tail: true, ..Self::of_cells(points, side, cost, &cells) }
    }

    /// Merges each of `cells`, a list of point indices, into its centre of mass. Every cell must have a
    /// positive total weight.
    fn of_cells(points: &Matrix, side: &Constraint, cost: Cost, cells: &[&[usize]]) -> Self {
        let weights: Vec<f64> =
            cells.iter().map(|cell| cell.iter().map(|&i| side.weights[i]).sum()).collect();
        let mut centres = vec![0.0; cells.len() * points.ncols()];
        for ((centre, cell), mass) in centres.chunks_exact_mut(points.ncols()).zip(cells).zip(&weights) {
            for &i in *cell {
                let share = side.weights[i] / mass;
                centre.iter_mut().zip(points.row(i)).for_each(|(sum, x)| *sum += share * x);
            }
        }
        let centres = Matrix::new(cells.len(), points.ncols(), centres);
        let width = median((0..cells.len()).map(|c| cost.between(centres.row(c), points.row(cells[c][0]))));
        let means = |values: &[f64]| {
            let mean = |(cell, mass): (&&[usize], &f64)| {
                cell.iter().map(|&i| side.weights[i] / mass * values[i]).sum()
            };
            cells.iter().zip(&weights).map(mean).collect()
        };
        Self { points: centres, penalty: side.penalty.map_per_point(means), weights, width, has_tail: false }
    }
}
