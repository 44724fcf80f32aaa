//! Sorts a cloud along a k-d tree, so that points near each other in the order are near each other in space.

use std::sync::Arc;

use super::keyed::Keyed;
use super::matrix::Matrix;
use super::principal_axis::RoundedCloud;
use crate::numeric::checkpoint;

/// Points in a leaf of the tree: one column tile of the kernels.
pub(crate) const CELL: usize = 8;
/// Up to this dimension a point fits in registers, and boxes around cells are tight.
pub(crate) const LOW_DIMENSION: usize = 4;
/// The points that a cell's widest axis is judged by. A poor choice only makes looser cells.
const AXIS_SAMPLE: usize = 64;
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
    let mut keyed: Vec<Keyed> = (0..points.nrows()).map(|row| Keyed::new(0.0, row)).collect();
    let dimension = points.ncols();
    if dimension <= LOW_DIMENSION {
        split(&mut keyed, dimension, &|cell| key_by_widest_axis(points.as_slice(), dimension, cell));
    } else if keyed.len() > CELL {
        let rounded = RoundedCloud::new(points);
        split(&mut keyed, dimension, &|cell| rounded.key_by_principal_axis(cell));
    }
    keep_order(points, keyed.iter().map(|keyed| keyed.row()).collect())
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

/// Sorts a cell down to its leaves. `set_keys` gives its points their places along the axis that it is cut across.
fn split(cell: &mut [Keyed], dimension: usize, set_keys: &(impl Fn(&mut [Keyed]) + Sync)) {
    let len = cell.len();
    if len <= CELL {
        return;
    }
    set_keys(cell);
    let middle = len.next_power_of_two() / 2;
    cell.select_nth_unstable(middle);
    let (left, right) = cell.split_at_mut(middle);
    if len * dimension > MIN_PARALLEL_COORDINATES {
        checkpoint();
        rayon::join(|| split(left, dimension, set_keys), || split(right, dimension, set_keys));
    } else {
        split(left, dimension, set_keys);
        split(right, dimension, set_keys);
    }
}

/// `coordinates` has the points row after row.
fn key_by_widest_axis(coordinates: &[f64], dimension: usize, cell: &mut [Keyed]) {
    let (mut low, mut high) = ([f64::INFINITY; LOW_DIMENSION], [f64::NEG_INFINITY; LOW_DIMENSION]);
    // An odd stride does not follow the lines of a grid whose side is a power of two.
    for keyed in cell.iter().step_by((cell.len() / AXIS_SAMPLE) | 1) {
        for (k, &x) in coordinates[keyed.row() * dimension..][..dimension].iter().enumerate() {
            (low[k], high[k]) = (if x < low[k] { x } else { low[k] }, if x > high[k] { x } else { high[k] });
        }
    }
    let axis = (0..dimension).max_by(|&k, &l| (high[k] - low[k]).total_cmp(&(high[l] - low[l]))).unwrap_or(0);
    // Relative to the cell, so that f32 resolves it wherever it lies and whatever its size.
    let origin = coordinates[cell[cell.len() / 2].row() * dimension + axis];
    let scale = (high[axis] - low[axis]).max(f64::MIN_POSITIVE).recip();
    for keyed in cell {
        *keyed =
            Keyed::new(((coordinates[keyed.row() * dimension + axis] - origin) * scale) as f32, keyed.row());
    }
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
