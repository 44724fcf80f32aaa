//! Finds the columns of least reduced cost `|x − y_j|² − g_j` for one row `x`, by branch and bound on a k-d
//! tree of the columns.
//!
//! For a cell with centre `c` and half-widths `h`, and any *anchor* point `p`,
//!
//! ```text
//! |x − y_j|² − g_j  =  |x − c|² + 2(p − x)·(y_j − c) + (|p − y_j|² − |p − c|² − g_j)
//!                   ≥  |x − c|² − 2 Σ_k |p − x|_k h_k + floor
//! ```
//!
//! where the cell's *floor* is the minimum of the last bracket over its columns. If the anchor is near the
//! rows that the cell's columns are matched to, the potential's slope across the cell cancels and the bound
//! is tight. A floor stays valid as long as potentials only fall.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x8, mask64x8};
use rayon::prelude::*;

use crate::numeric::checkpoint;
use crate::numeric::kd_order::{LEAF_POINTS, LOW_DIMENSION};

/// A point's coordinates, padded with zeros to a fixed dimension.
pub(super) type PaddedPoint = [f64; LOW_DIMENSION];
/// One value for each of the eight children of a tree cell, which fills one SIMD vector.
type ChildValues = [f64; LEAF_POINTS];

/// Each term of a k-d tree cell's lower bound on the reduced costs is loosened by this fraction of its
/// magnitude, to cover its rounding error.
const ROUNDING: f64 = 16.0 * f64::EPSILON;
/// The greatest depth of the eight-way tree, which is enough for as many points as a `u32` can index.
const MAX_LEVELS: usize = 11;
/// A lookup table from a byte to the positions of its set bits, lowest first.
const SET_BITS: [[u8; LEAF_POINTS]; 256] = {
    let (mut table, mut byte) = ([[0; LEAF_POINTS]; 256], 0usize);
    while byte < 256 {
        let (mut bits, mut place) = (byte, 0);
        while bits != 0 {
            table[byte][place] = bits.trailing_zeros() as u8;
            (bits, place) = (bits & (bits - 1), place + 1);
        }
        byte += 1;
    }
    table
};
/// The number of points whose k-d tree searches for their best partners form one parallel task.
pub(super) const TASK_POINTS: usize = 512;
/// The fewest points in one parallel task when computing the k-d tree cells' lower bounds on the reduced
/// costs. Smaller tasks are not worth a thread.
const MIN_FLOOR_TASK: usize = 1 << 14;

/// Returns `|x − y|²`, with the same rounding as [`Cost::between`](crate::Cost).
#[inline(always)]
pub(super) fn squared_distance(x: &PaddedPoint, y: &PaddedPoint) -> f64 {
    (0..LOW_DIMENSION).fold(0.0, |sum, k| sum + (x[k] - y[k]) * (x[k] - y[k]))
}

pub(super) fn mean(points: &[PaddedPoint]) -> PaddedPoint {
    std::array::from_fn(|k| points.iter().map(|point| point[k]).sum::<f64>() / points.len() as f64)
}

/// Collects the columns' potential, padded with −∞ to a whole number of leaves so that no search picks the
/// padding.
pub(super) fn padded(potential: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut potential: Vec<f64> = potential.collect();
    potential.resize(potential.len().next_multiple_of(LEAF_POINTS), f64::NEG_INFINITY);
    potential
}

/// The bounding boxes and anchors of eight sibling cells of the k-d tree, along one coordinate axis. A cell's
/// anchor is roughly the mean position of its points' likely partners.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct ChildExtents {
    centres: ChildValues,
    /// The full width of each cell, twice its half-width, rounded up.
    widths: ChildValues,
    anchors: ChildValues,
}

/// A k-d tree with eight children per cell, over a cloud that is in k-d order. The cells of level 0 are the
/// leaves, and hold eight points each.
pub(super) struct CellTree<'a> {
    pub points: &'a [PaddedPoint],
    dimension: usize,
    /// The points' coordinates, transposed for SIMD and indexed by `leaf * dimension + axis`.
    leaves: Vec<ChildValues>,
    /// For each level from the leaves up, the extents of each group of eight siblings, indexed by
    /// `group * dimension + axis`.
    levels: Vec<Vec<ChildExtents>>,
}

/// The part of each k-d tree cell's lower bound on the reduced costs that depends on the potential `g`,
/// indexed by level and cell: the minimum of `|anchor − y_j|² − |anchor − centre|² − g_j` over its columns,
/// where `anchor` is a fixed point near their likely partners. The padding is +∞.
#[derive(Default)]
pub(super) struct Floors(Vec<Vec<f64>>);

/// The result of a range search in a [`CellTree`], with its reusable buffers and a work counter.
#[derive(Default)]
pub(super) struct NearestColumns {
    /// The (reduced cost, column index) pairs found by the last search, in no particular order.
    pub columns: Vec<(f64, u32)>,
    /// The number of k-d tree cells opened plus the number of columns found, summed over all searches.
    pub work: usize,
    /// Buffers for the k-d tree cells that a range search opens at the current level and at the next.
    cells: [Vec<u32>; 2],
}

impl<'a> CellTree<'a> {
    /// Builds the tree over `points`, which are in k-d order. `anchors` gives, for each point, roughly the
    /// position of the point that it will be matched to. Better anchors give tighter bounds.
    pub fn new(points: &'a [PaddedPoint], dimension: usize, anchors: &[PaddedPoint]) -> Self {
        let axis =
            |leaf: &[PaddedPoint], k: usize| std::array::from_fn(|lane| leaf[lane.min(leaf.len() - 1)][k]);
        let leaves =
            points.chunks(LEAF_POINTS).flat_map(|leaf| (0..dimension).map(move |k| axis(leaf, k))).collect();
        let mut levels = Vec::new();
        for size in std::iter::successors(Some(LEAF_POINTS), |size| {
            Some(size * LEAF_POINTS).filter(|&size| size < points.len())
        }) {
            let mut level =
                vec![ChildExtents::default(); points.len().div_ceil(size * LEAF_POINTS) * dimension];
            for (cell, (points, anchors)) in points.chunks(size).zip(anchors.chunks(size)).enumerate() {
                let (anchor, lane) = (mean(anchors), cell % LEAF_POINTS);
                for (k, extents) in
                    level[cell / LEAF_POINTS * dimension..][..dimension].iter_mut().enumerate()
                {
                    let widen = |(low, high): (f64, f64), point: &PaddedPoint| {
                        (low.min(point[k]), high.max(point[k]))
                    };
                    let (low, high) = points.iter().fold((f64::INFINITY, f64::NEG_INFINITY), widen);
                    let centre = low.midpoint(high);
                    let width = 2.0 * (high - centre).max(centre - low) * (1.0 + ROUNDING);
                    (extents.centres[lane], extents.widths[lane], extents.anchors[lane]) =
                        (centre, width, anchor[k]);
                }
            }
            levels.push(level);
        }
        Self { points, dimension, leaves, levels }
    }

    /// Returns the work of recomputing every cell's lower bound with [`floors`](Self::floors), as the number
    /// of points read.
    pub fn floors_work(&self) -> usize {
        self.points.len() * self.levels.len()
    }

    /// Computes every cell's floor (the potential's part of its lower bound on the reduced costs) for the
    /// columns' `potential`.
    pub fn floors(&self, potential: &[f64]) -> Floors {
        let of_level = |(level, extents): (usize, &Vec<ChildExtents>)| {
            let size = LEAF_POINTS.pow(level as u32 + 1);
            let floor = |(cell, (points, potential)): (usize, (&[PaddedPoint], &[f64]))| {
                let (mut centre, mut anchor) = (PaddedPoint::default(), PaddedPoint::default());
                for (k, extents) in
                    extents[cell / LEAF_POINTS * self.dimension..][..self.dimension].iter().enumerate()
                {
                    (centre[k], anchor[k]) =
                        (extents.centres[cell % LEAF_POINTS], extents.anchors[cell % LEAF_POINTS]);
                }
                let lowered = |(point, &g): (&PaddedPoint, &f64)| {
                    (1.0 - ROUNDING) * squared_distance(&anchor, point) - g - ROUNDING * g.abs().min(f64::MAX)
                };
                let least = points
                    .iter()
                    .zip(potential)
                    .map(lowered)
                    .fold(f64::INFINITY, |x, y| if y < x { y } else { x });
                least - (1.0 + ROUNDING) * squared_distance(&anchor, &centre)
            };
            let cells = self.points.par_chunks(size).zip(potential.par_chunks(size)).enumerate();
            let mut floors: Vec<f64> = cells.with_min_len(MIN_FLOOR_TASK.div_ceil(size)).map(floor).collect();
            floors.resize(floors.len().next_multiple_of(LEAF_POINTS), f64::INFINITY);
            floors
        };
        Floors(self.levels.iter().enumerate().map(of_level).collect())
    }

    /// Returns the least reduced cost from `x` and the column that attains it. The cost is +∞ if no potential
    /// is finite. Adds the number of cells opened to `work`.
    ///
    /// `potential` must be padded with −∞ to whole leaves, and nowhere exceed the potential from which
    /// `floors` was computed.
    pub fn best(
        &self,
        x: &PaddedPoint,
        (potential, floors): (&[f64], &Floors),
        work: &mut usize,
    ) -> (f64, u32) {
        dispatch!(Level::new(), simd => {
            // Depth-first search, lowest bound first. `bounds[level]` holds the lower bounds of the current
            // eight siblings, with +∞ for those already visited.
            let (infinity, top) = (f64x8::splat(simd, f64::INFINITY), self.levels.len() - 1);
            let (mut bounds, mut level, mut siblings) = ([infinity; MAX_LEVELS], top, 0);
            let mut best = (f64::INFINITY, 0);
            bounds[top] = self.bounds(simd, x, floors, top, 0);
            loop {
                let (least, lane) = least_lane(bounds[level]);
                if least >= best.0 {
                    if level == top {
                        return best;
                    }
                    (level, siblings) = (level + 1, siblings / LEAF_POINTS);
                    continue;
                }
                bounds[level] = mask64x8::from_bitmask(simd, 1 << lane).select(infinity, bounds[level]);
                let cell = siblings * LEAF_POINTS + lane;
                *work += 1;
                if level > 0 {
                    (level, siblings) = (level - 1, cell);
                    bounds[level] = self.bounds(simd, x, floors, level, siblings);
                } else if let (least, lane) = least_lane(self.reduced_costs(simd, x, potential, cell))
                    && least < best.0
                {
                    best = (least, (cell * LEAF_POINTS + lane) as u32);
                }
            }
        })
    }

    /// Puts in `found` every column whose reduced cost from `x` is at most `limit`, which must be finite.
    /// `potential` must be padded with −∞ to whole leaves, and nowhere exceed the potential from which the
    /// cells' lower bounds, `floors`, were computed.
    pub fn within(
        &self,
        x: &PaddedPoint,
        (potential, floors): (&[f64], &Floors),
        limit: f64,
        found: &mut NearestColumns,
    ) {
        let NearestColumns { columns, work, cells: [cells, children] } = found;
        dispatch!(Level::new(), simd => {
            // Breadth-first, with no branch on a bound, so that the processor can overlap the work on several
            // cells.
            let mut count = 1;
            grow_to(cells, 1)[0] = 0;
            for level in (0..self.levels.len()).rev() {
                let (slots, mut kept) = (grow_to(children, LEAF_POINTS * count), 0);
                for &cell in &cells[..count] {
                    let is_open =
                        self.bounds(simd, x, floors, level, cell as usize).simd_le(limit).to_bitmask();
                    let open =
                        SET_BITS[is_open as u8 as usize].map(|lane| cell * LEAF_POINTS as u32 + u32::from(lane));
                    slots[kept..][..LEAF_POINTS].copy_from_slice(&open);
                    kept += is_open.count_ones() as usize;
                }
                std::mem::swap(cells, children);
                (count, *work) = (kept, *work + kept);
            }
            columns.clear();
            for &leaf in &cells[..count] {
                let reduced = self.reduced_costs(simd, x, potential, leaf as usize);
                let mut is_within = reduced.simd_le(limit).to_bitmask();
                while is_within != 0 {
                    let lane = is_within.trailing_zeros() % LEAF_POINTS as u32;
                    columns.push((reduced[lane as usize], leaf * LEAF_POINTS as u32 + lane));
                    is_within &= is_within - 1;
                }
            }
        });
        *work += columns.len();
    }

    /// Returns the least reduced cost and best column of each of `rows`, searched in parallel, and the total
    /// number of cells opened.
    pub fn best_of_each(&self, rows: &[PaddedPoint], potential: &[f64]) -> (Vec<(f64, u32)>, usize) {
        let (floors, mut found) = (self.floors(potential), vec![(0.0, 0); rows.len()]);
        let task = |(found, rows): (&mut [(f64, u32)], &[PaddedPoint])| {
            checkpoint();
            let mut work = 0;
            found
                .iter_mut()
                .zip(rows)
                .for_each(|(best, x)| *best = self.best(x, (potential, &floors), &mut work));
            work
        };
        let work = found.par_chunks_mut(TASK_POINTS).zip(rows.par_chunks(TASK_POINTS)).map(task).sum();
        (found, work)
    }

    /// Returns the reduced costs from `x` to the eight points of `leaf`, with the same rounding as
    /// [`squared_distance`].
    #[inline(always)]
    fn reduced_costs<S: Simd>(&self, simd: S, x: &PaddedPoint, potential: &[f64], leaf: usize) -> f64x8<S> {
        let mut costs = f64x8::splat(simd, 0.0);
        for (coordinates, &x) in self.leaves[leaf * self.dimension..][..self.dimension].iter().zip(x) {
            let difference = f64x8::from_slice(simd, coordinates) - x;
            costs += difference * difference;
        }
        costs - f64x8::from_slice(simd, &potential[leaf * LEAF_POINTS..][..LEAF_POINTS])
    }

    /// Returns a lower bound on the reduced costs from `x` for each of the eight cells in group `siblings` of
    /// `level`.
    #[inline(always)]
    fn bounds<S: Simd>(
        &self,
        simd: S,
        x: &PaddedPoint,
        floors: &Floors,
        level: usize,
        siblings: usize,
    ) -> f64x8<S> {
        let (mut squares, mut bounds) = (
            f64x8::splat(simd, 0.0),
            f64x8::from_slice(simd, &floors.0[level][siblings * LEAF_POINTS..][..LEAF_POINTS]),
        );
        for (extents, &x) in self.levels[level][siblings * self.dimension..][..self.dimension].iter().zip(x) {
            let difference = f64x8::from_slice(simd, &extents.centres) - x;
            squares = difference.mul_add(difference, squares);
            bounds -= (f64x8::from_slice(simd, &extents.anchors) - x).abs()
                * f64x8::from_slice(simd, &extents.widths);
        }
        squares.mul_add(1.0 - ROUNDING, bounds)
    }
}

/// Returns the minimum of `values` and the first lane that holds it.
#[inline(always)]
fn least_lane<S: Simd>(values: f64x8<S>) -> (f64, usize) {
    let least = values.reduce_min();
    (least, values.simd_eq(least).to_bitmask().trailing_zeros() as usize % LEAF_POINTS)
}

/// Grows `buffer` to at least `len` elements if it is shorter, and returns it as a slice.
#[inline(always)]
fn grow_to(buffer: &mut Vec<u32>, len: usize) -> &mut [u32] {
    if buffer.len() < len {
        buffer.resize(2 * len, 0);
    }
    buffer
}
