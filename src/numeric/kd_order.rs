//! Sorts a cloud along a k-d tree, so that points near each other in the order are near each other in space.

use std::sync::Arc;

use super::matrix::Matrix;
use super::statistics::dot;
use crate::numeric::checkpoint;

/// Points in a leaf of the tree: one strip of the kernels.
pub(crate) const CELL: usize = 8;
/// Up to this dimension a point fits in registers, and boxes around cells are tight.
pub(crate) const LOW_DIMENSION: usize = 4;
/// Points, and power iterations, that estimate a cell's principal direction. A poor estimate only makes looser cells,
/// so both are few.
const SAMPLE: usize = 48;
const POWER_ITERATIONS: usize = 2;
/// A cell with fewer coordinates is split faster than another thread wakes.
const MIN_PARALLEL_COORDINATES: usize = 1 << 13;

/// The cells whose widths stand for all, and the factor by which they may grow before moved points are sorted again.
const MEASURED_CELLS: usize = 256;
const MAX_WIDENING: f64 = 1.1;
/// A random order has a relative cell width of 1. An order that is wider than this, as that of noise in high dimension is,
/// cannot be told from one, and is never carried over.
const MAX_CARRIED_WIDTH: f64 = 0.8;

/// The leaves of a k-d tree, left to right. Every run of `CELL · 2ᵏ` points that starts at a multiple of
/// its length is one cell of the tree. The matrix keeps it, so a cloud is sorted once.
pub(crate) fn spatial_order(points: &Matrix) -> Arc<[usize]> {
    // Not `get_or_init` around the sorting, whose lock would be held across parallel work.
    if let Some((order, _)) = points.known_spatial_order().get() {
        return order.clone();
    }
    let mut keyed: Vec<(f64, usize)> = (0..points.nrows()).map(|i| (0.0, i)).collect();
    split(points, &mut keyed);
    keep_order(points, keyed.iter().map(|&(_, i)| i).collect())
}

/// Makes `order` the cloud's spatial order, unless it has one. Any order gives right answers, and a poor one slow passes.
pub(crate) fn keep_order(points: &Matrix, order: Arc<[usize]>) -> Arc<[usize]> {
    let width = relative_cell_width(points, &order);
    points.known_spatial_order().get_or_init(|| (order, width)).0.clone()
}

/// Gives points that have `moved` the order that they had `before`, if its cells are still about as compact.
pub(crate) fn carry_order(before: &Matrix, moved: &Matrix) {
    if let Some((order, width)) = before.known_spatial_order().get()
        && order.len() == moved.nrows()
        && *width <= MAX_CARRIED_WIDTH
        && relative_cell_width(moved, order) <= MAX_WIDENING * width
    {
        moved.known_spatial_order().get_or_init(|| (order.clone(), *width));
    }
}

/// The mean distance between two sibling leaves, over that between the two halves of the cloud.
fn relative_cell_width(points: &Matrix, order: &[usize]) -> f64 {
    let total_distance = |offset: usize| -> f64 {
        let distance = |at: usize| {
            let (x, y) = (points.row(order[at]), points.row(order[(at + offset) % order.len()]));
            x.iter().zip(y).map(|(x, y)| (x - y).powi(2)).sum::<f64>().sqrt()
        };
        (0..order.len())
            .step_by(order.len().div_ceil(MEASURED_CELLS).next_multiple_of(2 * CELL))
            .map(distance)
            .sum()
    };
    total_distance(CELL) / total_distance(order.len() / 2)
}

fn split(points: &Matrix, cell: &mut [(f64, usize)]) {
    let len = cell.len();
    if len <= CELL {
        return;
    }
    checkpoint();
    if points.ncols() <= LOW_DIMENSION {
        let axis = widest_axis(points, cell);
        cell.iter_mut().for_each(|(key, i)| *key = points[(*i, axis)]);
    } else {
        let direction = principal_direction(points, cell);
        cell.iter_mut().for_each(|(key, i)| *key = dot(points.row(*i), &direction));
    }
    let middle = len.next_power_of_two() / 2;
    cell.select_nth_unstable_by(middle, |x, y| x.0.total_cmp(&y.0));
    let (left, right) = cell.split_at_mut(middle);
    if len * points.ncols() > MIN_PARALLEL_COORDINATES {
        rayon::join(|| split(points, left), || split(points, right));
    } else {
        split(points, left);
        split(points, right);
    }
}

fn widest_axis(points: &Matrix, cell: &[(f64, usize)]) -> usize {
    let (mut low, mut high) = ([f64::INFINITY; LOW_DIMENSION], [f64::NEG_INFINITY; LOW_DIMENSION]);
    for &(_, i) in cell {
        for (k, &x) in points.row(i).iter().enumerate() {
            (low[k], high[k]) = (low[k].min(x), high[k].max(x));
        }
    }
    (0..points.ncols()).max_by(|&k, &l| (high[k] - low[k]).total_cmp(&(high[l] - low[l]))).unwrap_or(0)
}

/// Power iteration on a sample, from its farthest point. In high dimension no single axis parts
/// clusters.
fn principal_direction(points: &Matrix, cell: &[(f64, usize)]) -> Vec<f64> {
    let dimension = points.ncols();
    let mut sample: Vec<f64> = Vec::with_capacity(SAMPLE * dimension);
    cell.iter().step_by(cell.len().div_ceil(SAMPLE)).for_each(|&(_, i)| sample.extend(points.row(i)));
    let mut mean = vec![0.0; dimension];
    let share = dimension as f64 / sample.len() as f64;
    sample.chunks(dimension).for_each(|x| add(&mut mean, share, x));
    sample.chunks_mut(dimension).for_each(|x| add(x, -1.0, &mean));

    let lengths = sample.chunks(dimension).map(|x| (dot(x, x), x));
    let (scale, farthest) = lengths.max_by(|x, y| x.0.total_cmp(&y.0)).unwrap_or((0.0, &mean));
    let mut direction = farthest.to_vec();
    for _ in 0..POWER_ITERATIONS {
        let mut next = vec![0.0; dimension];
        sample.chunks(dimension).for_each(|x| add(&mut next, dot(x, &direction) / scale, x));
        direction = next;
    }
    direction
}

fn add(sum: &mut [f64], factor: f64, x: &[f64]) {
    sum.iter_mut().zip(x).for_each(|(sum, x)| *sum += factor * x);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::Rng;

    #[test]
    fn an_order_is_carried_over_a_smooth_motion_and_not_over_a_shuffle() {
        let points = Rng(1).cloud(5_000, 3);
        let order = spatial_order(&points);
        let bent = points.clone().map(|i, _, x| 3.0 * x + 0.2 * points[(i, 0)].powi(2) + 7.0);
        for (moved, is_carried) in
            [(bent, true), (Rng(2).cloud(5_000, 3), false), (Rng(1).cloud(4_999, 3), false)]
        {
            carry_order(&points, &moved);
            assert_eq!(Arc::ptr_eq(&spatial_order(&moved), &order), is_carried);
        }
    }

    #[test]
    fn the_order_of_noise_is_not_carried_to_other_points() {
        let [noise, other] = [1, 2].map(|seed| crate::support::Rng(seed).cloud(2_000, 100));
        spatial_order(&noise);
        carry_order(&noise, &other);
        assert!(other.known_spatial_order().get().is_none());
    }
}
