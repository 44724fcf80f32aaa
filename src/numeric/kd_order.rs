//! Sorts a point cloud in the leaf order of a k-d tree, so that points that are close in the order are close
//! in space. A cell of the tree is split along its widest coordinate in low dimension, and along its
//! principal axis in high dimension.

use std::sync::Arc;

use super::keyed::KeyedRow;
use super::matrix::Matrix;
use super::principal_axis::NormalisedCloud;
use crate::numeric::checkpoint;

/// The number of points in a leaf of the k-d tree, which equals one column tile of the kernels.
pub(crate) const LEAF_POINTS: usize = 8;
/// The highest dimension that counts as low. Up to it, a point's coordinates fit in registers, and
/// axis-aligned bounding boxes of k-d cells are tight.
pub(crate) const LOW_DIMENSION: usize = 4;
/// The approximate number of points that are sampled to find a k-d cell's widest axis, along which it is
/// split. A poor choice of axis only makes the cells less compact.
const AXIS_SAMPLE: usize = 64;
/// The two halves of a k-d cell are sorted in parallel only if it has more coordinates (points × dimension)
/// than this. A smaller cell is finished before another thread would wake.
const MIN_PARALLEL_COORDINATES: usize = 1 << 13;

/// The maximum number of pairs of sibling k-d leaves that are sampled to estimate how compact an order's
/// cells are ([`relative_cell_width`]).
const MEASURED_CELLS: usize = 256;
/// The factor by which the cells of a cached k-d order may widen ([`relative_cell_width`]), as the points
/// move, before they must be sorted again.
const MAX_WIDENING: f64 = 1.1;
/// A cached k-d order is never reused for moved points if its [`relative_cell_width`] exceeds this. A random
/// order has a width of 1, and one that is nearly as wide, as for noise in high dimension, cannot be told
/// apart from it.
const MAX_CARRIED_WIDTH: f64 = 0.8;

/// Returns the row indices of `points` in the order of a k-d tree's leaves. Every run of `LEAF_POINTS · 2ᵏ`
/// entries that starts at a multiple of its length is one cell of the tree. The order is cached in the
/// matrix, so that a cloud is sorted only once.
pub(crate) fn spatial_order(points: &Matrix) -> Arc<[usize]> {
    // The sort runs outside `get_or_init`, which would hold its lock during the parallel work.
    if let Some((order, _)) = points.cached_spatial_order().get() {
        return order.clone();
    }
    let mut keyed: Vec<KeyedRow> = (0..points.nrows()).map(|row| KeyedRow::new(0.0, row)).collect();
    let dimension = points.ncols();
    if dimension <= LOW_DIMENSION {
        split(&mut keyed, dimension, &|cell| key_by_widest_axis(points.as_slice(), dimension, cell));
    } else if keyed.len() > LEAF_POINTS {
        let normalised = NormalisedCloud::new(points);
        split(&mut keyed, dimension, &|cell| normalised.key_by_principal_axis(cell));
    }
    cache_spatial_order(points, keyed.iter().map(|keyed| keyed.row()).collect())
}

/// Caches `order` as the spatial order of `points` unless one is cached already, and returns the cached
/// order. Any permutation gives correct results; a poor one only makes the passes slower.
pub(crate) fn cache_spatial_order(points: &Matrix, order: Arc<[usize]>) -> Arc<[usize]> {
    let width = relative_cell_width(points, &order);
    points.cached_spatial_order().get_or_init(|| (order, width)).0.clone()
}

/// Reuses the cached spatial order of `before` for `moved`, the same points at new positions, if its cells
/// were clearly more compact than a random order's and still are about as compact. Otherwise `moved` is left
/// to be sorted when its order is needed.
pub(crate) fn reuse_spatial_order(before: &Matrix, moved: &Matrix) {
    if let Some((order, width)) = before.cached_spatial_order().get()
        && order.len() == moved.nrows()
        && *width <= MAX_CARRIED_WIDTH
        && relative_cell_width(moved, order) <= MAX_WIDENING * width
    {
        moved.cached_spatial_order().get_or_init(|| (order.clone(), *width));
    }
}

/// Estimates how compact the cells of `order` are: the mean distance between points in sibling leaves,
/// divided by the mean distance between points half the order apart. It is small for a good order, and 1 for
/// a random one.
fn relative_cell_width(points: &Matrix, order: &[usize]) -> f64 {
    let total_distance = |offset: usize| -> f64 {
        let distance = |at: usize| {
            let (x, y) = (points.row(order[at]), points.row(order[(at + offset) % order.len()]));
            x.iter().zip(y).map(|(x, y)| (x - y).powi(2)).sum::<f64>().sqrt()
        };
        (0..order.len())
            .step_by(order.len().div_ceil(MEASURED_CELLS).next_multiple_of(2 * LEAF_POINTS))
            .map(distance)
            .sum()
    };
    total_distance(LEAF_POINTS) / total_distance(order.len() / 2)
}

/// Recursively partitions `cell` into k-d order. `set_keys` sets the key of each point of a cell to its
/// position along the axis on which that cell is to be split.
fn split(cell: &mut [KeyedRow], dimension: usize, set_keys: &(impl Fn(&mut [KeyedRow]) + Sync)) {
    let len = cell.len();
    if len <= LEAF_POINTS {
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

/// Sets the key of each point in `cell` to its coordinate on the axis along which the cell is widest.
/// `coordinates` holds the whole cloud in row-major order.
fn key_by_widest_axis(coordinates: &[f64], dimension: usize, cell: &mut [KeyedRow]) {
    let (mut low, mut high) = ([f64::INFINITY; LOW_DIMENSION], [f64::NEG_INFINITY; LOW_DIMENSION]);
    // The stride is odd so that the sample does not line up with a grid whose side is a power of two.
    for keyed in cell.iter().step_by((cell.len() / AXIS_SAMPLE) | 1) {
        for (k, &x) in coordinates[keyed.row() * dimension..][..dimension].iter().enumerate() {
            (low[k], high[k]) = (if x < low[k] { x } else { low[k] }, if x > high[k] { x } else { high[k] });
        }
    }
    let axis = (0..dimension).max_by(|&k, &l| (high[k] - low[k]).total_cmp(&(high[l] - low[l]))).unwrap_or(0);
    // Centre and scale the keys to the cell, so that f32 can tell them apart whatever the cell's position and
    // size.
    let origin = coordinates[cell[cell.len() / 2].row() * dimension + axis];
    let scale = (high[axis] - low[axis]).max(f64::MIN_POSITIVE).recip();
    for keyed in cell {
        *keyed = KeyedRow::new(
            ((coordinates[keyed.row() * dimension + axis] - origin) * scale) as f32,
            keyed.row(),
        );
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
            reuse_spatial_order(&points, &moved);
            assert_eq!(Arc::ptr_eq(&spatial_order(&moved), &order), is_carried);
        }
    }

    #[test]
    fn the_order_of_noise_is_not_carried_to_other_points() {
        let [noise, other] = [1, 2].map(|seed| crate::support::Rng(seed).cloud(2_000, 100));
        spatial_order(&noise);
        reuse_spatial_order(&noise, &other);
        assert!(other.cached_spatial_order().get().is_none());
    }
}
