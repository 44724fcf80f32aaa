//! Tile search: kernel truncation by branch and bound on a k-d tree of the rows. From the root down, it finds
//! the columns that can hold mass for each *cell*, a node of the tree that covers consecutive row tiles.
//!
//! For the rows `x = c + u` in a cell's bounding box, which has the centre c, the squared distance gives
//!
//! ```text
//! score(x, j) = score(c, j) + 2u·(y_j − c) − |u|²
//! ```
//!
//! The last term is the same for all columns, and the middle one is linear in u. Let `p(x, j)` be the
//! fraction of row x's mass in column j, and `ȳ = Σ_j p(c, j) y_j`. By Jensen's inequality,
//!
//! ```text
//! p(x, j) ≤ p(c, j) · 2^(inverse_temperature · 2u·(y_j − ȳ))
//! ```
//!
//! The potential's variation across the box, which is many times ε, cancels in this bound. Other costs are
//! bounded by the distances to the nearest and the farthest point of the box.
//!
//! A cell drops each column whose bound is below its part of the truncation tolerance, and passes the
//! remaining columns to its children.

use std::sync::Arc;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use super::{Keep, ROW_TILE_SHARE, TileSearch};
use crate::model::Side;
use crate::numeric::checkpoint;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::simd::{Exp2, Float, Vector};
use crate::ops::Panels;
use crate::ops::lowering::kernels::{FAR, Form, KernelPass, LOWEST, UNREACHABLE};
use crate::ops::lowering::radial::radial;
use crate::ops::lowering::{Coordinates, LoweredGeometry, TILE_COLUMNS, TILE_ROWS, TilePattern};

/// The number of children of each node in the tree of rows that is searched for tiles to skip. Testing the
/// columns at every level of a binary tree would cost more than it saves.
const FANOUT: usize = 4;
/// The most column tiles that a truncated pass's lists may hold in total, per point of the larger side. The
/// search stops descending its tree if the next level could exceed it, which keeps memory linear in the
/// number of points.
const MAX_COLUMN_TILES_PER_POINT: usize = 64;
/// The fewest column tiles that one parallel task tests against bounding boxes, in the search for tiles to
/// skip. One thread finishes a smaller task before another could wake.
const MIN_PARALLEL_TESTS: usize = 1 << 12;
/// The safety margin by which the score threshold for skipping a tile is lowered, in units in the last place.
/// The kernels compute the same scores in a different order, and so round differently. A wider margin only
/// keeps more tiles.
const THRESHOLD_ULPS: f64 = 8.0;

/// An axis-aligned bounding box, as `[lower corner, upper corner]`, in kernel units.
type BoundingBox = [[f64; LOW_DIMENSION]; 2];

fn union([low, high]: BoundingBox, [other_low, other_high]: &BoundingBox) -> BoundingBox {
    [std::array::from_fn(|k| low[k].min(other_low[k])), std::array::from_fn(|k| high[k].max(other_high[k]))]
}

/// Returns `closure` unchanged. Rust accepts `#[inline(always)]` on a closure only where it is a function
/// argument, and SIMD closures must be inlined to be fast.
#[inline(always)]
fn inlined<F>(closure: F) -> F {
    closure
}

const EMPTY: BoundingBox = [[f64::INFINITY; LOW_DIMENSION], [f64::NEG_INFINITY; LOW_DIMENSION]];

/// The CPU's tile search between two low-dimensional clouds. It uses bounding boxes to find the tiles that
/// hold all but a tolerance of each row's mass.
pub(crate) struct BoxTileSearch<T> {
    /// The SIMD instruction set to dispatch to.
    level: Level,
    form: Form,
    panels: [Arc<Panels<T>>; 2],
    /// The bounding box of each row tile, indexed by side.
    row_tile_boxes: [Vec<BoundingBox>; 2],
}

impl<T: Float> BoxTileSearch<T> {
    /// Prepares the search for tiles to skip, by computing each row tile's bounding box. The clouds of
    /// `lowering` must be in k-d order, with at most [`LOW_DIMENSION`] coordinates.
    pub fn new(level: Level, lowering: &LoweredGeometry) -> Self {
        let dimension = lowering.dimension(Side::A);
        let panels = Side::BOTH.map(|side| lowering.panels::<T>(side));
        let row_tile_boxes = Side::BOTH.map(|side| {
            let point = |i| {
                [std::array::from_fn(|k| if k < dimension { panels[side].get(i, k).into() } else { 0.0 }); 2]
            };
            let bounding_box = |first: usize| {
                (first..lowering.len(side).min(first + TILE_ROWS))
                    .fold(EMPTY, |bounds, i| union(bounds, &point(i)))
            };
            (0..lowering.len(side)).step_by(TILE_ROWS).map(bounding_box).collect()
        });
        Self { level, form: lowering.form(), panels, row_tile_boxes }
    }
}

impl<T: Float> TileSearch for BoxTileSearch<T> {
    fn find(&self, pass: KernelPass, keep: Keep) -> TilePattern {
        let row_tiles = self.row_tile_boxes[pass.side].len();
        let panels = pass.bias.len().div_ceil(T::LANES);
        let mut bias = vec![T::of(-FAR); panels * T::LANES];
        bias.iter_mut().zip(pass.bias).for_each(|(slot, &value)| *slot = T::of(value));
        let depth = row_tiles.next_power_of_two().ilog2().div_ceil(FANOUT.ilog2());
        let search = PassSearch {
            truncation: self,
            side: pass.side,
            inverse_temperature: pass.inverse_temperature,
            bias,
            keep,
            depth,
        };
        let max_column_tiles = MAX_COLUMN_TILES_PER_POINT * pass.bias.len().max(row_tiles * TILE_ROWS);

        // `cells` holds the kept column tiles of each cell at the current level of the tree. Each cell covers
        // `span` row tiles, except that the last may cover fewer.
        let mut span = FANOUT.pow(depth);
        let mut cells = vec![search.column_tiles_of(0, span, &(0..panels as u32).collect::<Vec<_>>())];
        while span > 1 && FANOUT * column_tile_count(&cells) <= max_column_tiles {
            span /= FANOUT;
            cells = search.children(cells, span);
        }

        let mut pattern = TilePattern {
            lists: Vec::with_capacity(row_tiles),
            column_tiles: Vec::with_capacity(column_tile_count(&cells)),
        };
        for column_tiles in cells {
            let start = pattern.column_tiles.len();
            pattern.column_tiles.extend(column_tiles);
            pattern.lists.extend(std::iter::repeat_n(start..pattern.column_tiles.len(), span));
        }
        pattern.lists.truncate(row_tiles);
        pattern
    }
}

fn column_tile_count(cells: &[Vec<u32>]) -> usize {
    cells.iter().map(Vec::len).sum()
}

/// The inputs of one pass's search for tiles to skip, shared by all the nodes of its tree of rows.
struct PassSearch<'a, T> {
    truncation: &'a BoxTileSearch<T>,
    side: Side,
    inverse_temperature: f64,
    /// The bias of each column in kernel units, padded with −[`FAR`] to a whole number of SIMD vectors.
    bias: Vec<T>,
    keep: Keep,
    /// The number of levels above the leaves (single row tiles) in the tree of rows that is searched for
    /// tiles to skip.
    depth: u32,
}

impl<T: Float> PassSearch<'_, T> {
    /// Descends one level of the tree of rows, in the search for tiles to skip. Given the column tiles that
    /// each parent node kept, returns those that each child keeps. A child covers `span` row tiles.
    fn children(&self, mut parents: Vec<Vec<u32>>, span: usize) -> Vec<Vec<u32>> {
        let cells_per_task = MIN_PARALLEL_TESTS * parents.len() / column_tile_count(&parents).max(1);
        parents.par_iter_mut().with_min_len(FANOUT * cells_per_task).for_each(|column_tiles| {
            column_tiles.iter_mut().for_each(|column_tile| *column_tile /= (T::LANES / TILE_COLUMNS) as u32);
            column_tiles.dedup();
        });
        let (panels, cells) = (parents, 0..self.truncation.row_tile_boxes[self.side].len().div_ceil(span));
        let child = |cell: usize| self.column_tiles_of(cell * span, span, &panels[cell / FANOUT]);
        cells.into_par_iter().with_min_len(cells_per_task).map(child).collect()
    }

    /// Returns the column tiles that one node of the tree of rows cannot skip, among the panels (SIMD-wide
    /// groups of columns) `candidates`. The node covers up to `span` row tiles, starting at the row tile
    /// `first`.
    fn column_tiles_of(&self, first: usize, span: usize, candidates: &[u32]) -> Vec<u32> {
        checkpoint();
        let bounds = self.truncation.row_tile_boxes[self.side][first..].iter().take(span).fold(EMPTY, union);

        let tolerance_share =
            if span == 1 { ROW_TILE_SHARE } else { (1.0 - ROW_TILE_SHARE) / f64::from(self.depth) };
        dispatch!(self.truncation.level, simd => match self.truncation.panels[0].lines() {
            1 => self.kept_column_tiles::<_, 1>(simd, bounds, tolerance_share, candidates),
            2 => self.kept_column_tiles::<_, 2>(simd, bounds, tolerance_share, candidates),
            3 => self.kept_column_tiles::<_, 3>(simd, bounds, tolerance_share, candidates),
            _ => self.kept_column_tiles::<_, 4>(simd, bounds, tolerance_share, candidates),
        })
    }

    /// Returns the column tiles, among the panels (SIMD-wide groups of columns) `candidates`, that may matter
    /// to some row in the box `[low, high]`. `tolerance_share` is the fraction of the truncation tolerance
    /// that this level of the tree may spend.
    #[inline(always)]
    fn kept_column_tiles<S: Simd, const D: usize>(
        &self,
        simd: S,
        [low, high]: BoundingBox,
        tolerance_share: f64,
        candidates: &[u32],
    ) -> Vec<u32> {
        let (zero, form) = (T::splat(simd, 0.0), self.truncation.form);
        let (mut centre, mut half) = ([zero; D], [zero; D]);
        for k in 0..D {
            (centre[k], half[k]) =
                (T::splat(simd, low[k].midpoint(high[k])), T::splat(simd, (high[k] - low[k]) / 2.0));
        }

        let add_term = inlined(
            #[inline(always)]
            |sum: Vector<T, S>, length: Vector<T, S>| {
                if form == Form::Absolute { sum + length } else { length.mul_add(length, sum) }
            },
        );

        // Each column's base score. Under the squared distance it is the score from the box's centre. Under
        // other costs it is the score from the box's farthest point, a lower bound for every row.
        let mut base_scores = Vec::with_capacity(candidates.len());
        let mut top = T::splat(simd, LOWEST);
        for &panel in candidates {
            let (bias, offsets) = self.load::<S, D>(simd, panel, centre);
            let mut squared = zero;
            for k in 0..D {
                let reach = if form == Form::Square { offsets[k] } else { offsets[k].abs() + half[k] };
                squared = add_term(squared, reach);
            }
            let base_score = bias - radial::<T, S>(simd, form, squared);
            top = top.max(base_score);
            base_scores.push(base_score);
        }
        let top = top.reduce_max();

        // The total weight of the base scores, and the weighted mean of the columns relative to the box's
        // centre, ȳ − c.
        let exp2 = Exp2::<T, S>::new(simd, self.inverse_temperature);
        let (mut total, mut mean) = (zero, [zero; D]);
        for (&panel, &base_score) in candidates.iter().zip(&base_scores) {
            let (weight, offsets) = (exp2.of(base_score - top), self.load::<S, D>(simd, panel, centre).1);
            total += weight;
            for k in 0..D {
                mean[k] = weight.mul_add(offsets[k], mean[k]);
            }
        }
        let total: f64 = total.reduce_sum().into();
        for mean in &mut mean {
            *mean = T::splat(simd, mean.reduce_sum().into() / total.max(1.0));
        }

        // Returns upper and lower bounds on each column's score over the rows in the box, up to a term that
        // depends only on the row.
        let bounds = inlined(
            #[inline(always)]
            |panel: u32, base_score: Vector<T, S>| {
                let (bias, offsets) = self.load::<S, D>(simd, panel, centre);
                let mut sum = zero;
                if form == Form::Square {
                    for k in 0..D {
                        sum = (offsets[k] - mean[k]).abs().mul_add(half[k] + half[k], sum);
                    }
                    return (base_score + sum, base_score - sum);
                }
                for k in 0..D {
                    let gap = (offsets[k].abs() - half[k]).max(zero);
                    sum = add_term(sum, gap);
                }
                (bias - radial::<T, S>(simd, form, sum), base_score)
            },
        );
        let threshold = match self.keep {
            Keep::Mass(truncation_tolerance) => {
                top.into()
                    + (total * truncation_tolerance * tolerance_share / (candidates.len() * T::LANES) as f64)
                        .log2()
                        / self.inverse_temperature
            }
            Keep::Best(k) => {
                let mut lows: Vec<f64> = Vec::with_capacity(candidates.len() * T::LANES);
                for (&panel, &base_score) in candidates.iter().zip(&base_scores) {
                    lows.extend(bounds(panel, base_score).1.as_slice().iter().map(|&low| low.into()));
                }
                if k > lows.len() {
                    UNREACHABLE
                } else {
                    *lows.select_nth_unstable_by(k - 1, |x, y| y.total_cmp(x)).1
                }
            }
        };
        let rounding = THRESHOLD_ULPS * (threshold.abs() + 1.0) / (1u64 << T::MANTISSA_BITS) as f64;
        let threshold = T::of((threshold - rounding).max(UNREACHABLE));

        let column_tiles_per_panel = T::LANES / TILE_COLUMNS;
        let (mut column_tiles, mut len) = (vec![0; candidates.len() * column_tiles_per_panel + 1], 0);
        for (&panel, &base_score) in candidates.iter().zip(&base_scores) {
            let kept = bounds(panel, base_score).0.simd_ge(threshold).to_bitmask();
            for at in 0..column_tiles_per_panel {
                column_tiles[len] = panel * column_tiles_per_panel as u32 + at as u32;
                len += usize::from((kept >> (at * TILE_COLUMNS)) as u8 != 0);
            }
        }

        column_tiles[..len].to_vec()
    }

    /// Loads one panel (a SIMD-wide group) of columns. Returns their biases, and their coordinates relative
    /// to `centre`.
    #[inline(always)]
    fn load<S: Simd, const D: usize>(
        &self,
        simd: S,
        panel: u32,
        centre: [Vector<T, S>; D],
    ) -> (Vector<T, S>, [Vector<T, S>; D]) {
        let lines = &self.truncation.panels[self.side.other()].panel(panel as usize)[..D * T::LANES];
        let mut offsets = centre;
        for k in 0..D {
            offsets[k] = Vector::<T, S>::from_slice(simd, &lines[k * T::LANES..][..T::LANES]) - centre[k];
        }
        (Vector::<T, S>::from_slice(simd, &self.bias[panel as usize * T::LANES..][..T::LANES]), offsets)
    }
}
