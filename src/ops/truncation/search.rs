//! Finds the columns that can matter to each cell of rows, from the top of the rows' k-d tree down.
//!
//! For the rows x = c + u of a box with centre c and half-widths h, under the squared distance,
//!
//! ```text
//! score(x, j) = score(c, j) + 2u·(y_j − c) − |u|²
//! ```
//!
//! The last term is common to a row and the middle one is linear in u, so by Jensen's inequality a column's
//! share of row x is at most its share of c times `2^(inverse_temperature · 2u·(y_j − ȳ))`, where ȳ is the mean of the
//! columns under c's shares. The potential's slope across the box, which is many ε, has cancelled. Other
//! costs are bounded by the nearest and the farthest point of the box.
//!
//! A cell drops each column whose bound is under its part of the truncation tolerance, and hands the rest to its children.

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

/// Children per cell. Testing the columns at every level of a binary tree costs more than it saves.
const FANOUT: usize = 4;
/// The cells are not split if their children could list over this many column tiles in all, per point of the longer side. That
/// keeps a pattern's memory linear in the points.
const MAX_COLUMN_TILES_PER_POINT: usize = 64;
/// A thread takes cells that have at least this many column tiles to test. Fewer are done before another thread wakes.
const MIN_PARALLEL_TESTS: usize = 1 << 12;
/// The threshold is lowered by this many units in the last place, as the kernels compute the same scores in another
/// order. A wider margin only keeps more tiles.
const THRESHOLD_ULPS: f64 = 8.0;

/// The lowest and the highest coordinates of some rows.
type BoundingBox = [[f64; LOW_DIMENSION]; 2];

fn union([low, high]: BoundingBox, [other_low, other_high]: &BoundingBox) -> BoundingBox {
    [std::array::from_fn(|k| low[k].min(other_low[k])), std::array::from_fn(|k| high[k].max(other_high[k]))]
}

/// A closure can carry `#[inline(always)]` only as an argument, and SIMD code must be inlined to be fast.
#[inline(always)]
fn inlined<F>(closure: F) -> F {
    closure
}

const EMPTY: BoundingBox = [[f64::INFINITY; LOW_DIMENSION], [f64::NEG_INFINITY; LOW_DIMENSION]];

/// The search for the tiles that hold all but a tolerance of each row's mass.
pub(crate) struct TileTruncation<T> {
    level: Level,
    form: Form,
    panels: [Arc<Panels<T>>; 2],
    /// The box of each row tile of each side.
    row_tiles: [Vec<BoundingBox>; 2],
}

impl<T: Float> TileTruncation<T> {
    /// For clouds of low dimension in spatial order.
    pub fn new(level: Level, lowering: &LoweredGeometry) -> Self {
        let dimension = lowering.dimension(Side::A);
        let panels = Side::BOTH.map(|side| lowering.panels::<T>(side));
        let row_tiles = Side::BOTH.map(|side| {
            let point = |i| {
                [std::array::from_fn(|k| if k < dimension { panels[side].get(i, k).into() } else { 0.0 }); 2]
            };
            let row_tile = |first: usize| {
                (first..lowering.len(side).min(first + TILE_ROWS))
                    .fold(EMPTY, |bounds, i| union(bounds, &point(i)))
            };
            (0..lowering.len(side)).step_by(TILE_ROWS).map(row_tile).collect()
        });
        Self { level, form: lowering.form(), panels, row_tiles }
    }
}

impl<T: Float> TileSearch for TileTruncation<T> {
    fn find(&self, pass: KernelPass, keep: Keep) -> TilePattern {
        let row_tiles = self.row_tiles[pass.side].len();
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
        let most_column_tiles = MAX_COLUMN_TILES_PER_POINT * pass.bias.len().max(row_tiles * TILE_ROWS);

        // The cells of one level, each of `span` row tiles but the last, as the column tiles that they keep.
        let mut span = FANOUT.pow(depth);
        let mut cells = vec![search.column_tiles_of(0, span, &(0..panels as u32).collect::<Vec<_>>())];
        while span > 1 && FANOUT * column_tile_count(&cells) <= most_column_tiles {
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

/// The search for one pass.
struct PassSearch<'a, T> {
    truncation: &'a TileTruncation<T>,
    side: Side,
    inverse_temperature: f64,
    /// In whole panels.
    bias: Vec<T>,
    keep: Keep,
    /// Levels above the row tiles.
    depth: u32,
}

impl<T: Float> PassSearch<'_, T> {
    /// The column tiles of each cell of `span` row tiles, from those of the level above.
    fn children(&self, mut parents: Vec<Vec<u32>>, span: usize) -> Vec<Vec<u32>> {
        let cells_per_task = MIN_PARALLEL_TESTS * parents.len() / column_tile_count(&parents).max(1);
        parents.par_iter_mut().with_min_len(FANOUT * cells_per_task).for_each(|column_tiles| {
            column_tiles.iter_mut().for_each(|column_tile| *column_tile /= (T::LANES / TILE_COLUMNS) as u32);
            column_tiles.dedup();
        });
        let (panels, cells) = (parents, 0..self.truncation.row_tiles[self.side].len().div_ceil(span));
        let child = |cell: usize| self.column_tiles_of(cell * span, span, &panels[cell / FANOUT]);
        cells.into_par_iter().with_min_len(cells_per_task).map(child).collect()
    }

    /// The column tiles of the candidate panels that a cell needs. It has `span` row tiles from `first`, or as many as there are.
    fn column_tiles_of(&self, first: usize, span: usize, candidates: &[u32]) -> Vec<u32> {
        checkpoint();
        let bounds = self.truncation.row_tiles[self.side][first..].iter().take(span).fold(EMPTY, union);

        let tolerance_share =
            if span == 1 { ROW_TILE_SHARE } else { (1.0 - ROW_TILE_SHARE) / f64::from(self.depth) };
        dispatch!(self.truncation.level, simd => match self.truncation.panels[0].lines() {
            1 => self.kept_column_tiles::<_, 1>(simd, bounds, tolerance_share, candidates),
            2 => self.kept_column_tiles::<_, 2>(simd, bounds, tolerance_share, candidates),
            3 => self.kept_column_tiles::<_, 3>(simd, bounds, tolerance_share, candidates),
            _ => self.kept_column_tiles::<_, 4>(simd, bounds, tolerance_share, candidates),
        })
    }

    /// The column tiles of the candidate panels that the rows in a box need.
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

        // Each column's score from the box's centre under the squared distance, or else from its farthest point.
        let mut floors = Vec::with_capacity(candidates.len());
        let mut top = T::splat(simd, LOWEST);
        for &panel in candidates {
            let (bias, offsets) = self.load::<S, D>(simd, panel, centre);
            let mut squared = zero;
            for k in 0..D {
                let reach = if form == Form::Square { offsets[k] } else { offsets[k].abs() + half[k] };
                squared = add_term(squared, reach);
            }
            let floor = bias - radial::<T, S>(simd, form, squared);
            top = top.max(floor);
            floors.push(floor);
        }
        let top = top.reduce_max();

        // The total weight of those scores, and ȳ − c under them.
        let exp2 = Exp2::<T, S>::new(simd, self.inverse_temperature);
        let (mut total, mut mean) = (zero, [zero; D]);
        for (&panel, &floor) in candidates.iter().zip(&floors) {
            let (weight, offsets) = (exp2.of(floor - top), self.load::<S, D>(simd, panel, centre).1);
            total += weight;
            for k in 0..D {
                mean[k] = weight.mul_add(offsets[k], mean[k]);
            }
        }
        let total: f64 = total.reduce_sum().into();
        for mean in &mut mean {
            *mean = T::splat(simd, mean.reduce_sum().into() / total.max(1.0));
        }

        // Each column's highest and lowest score over the box, on a scale common to each row.
        let bounds = inlined(
            #[inline(always)]
            |panel: u32, floor: Vector<T, S>| {
                let (bias, offsets) = self.load::<S, D>(simd, panel, centre);
                let mut sum = zero;
                if form == Form::Square {
                    for k in 0..D {
                        sum = (offsets[k] - mean[k]).abs().mul_add(half[k] + half[k], sum);
                    }
                    return (floor + sum, floor - sum);
                }
                for k in 0..D {
                    let gap = (offsets[k].abs() - half[k]).max(zero);
                    sum = add_term(sum, gap);
                }
                (bias - radial::<T, S>(simd, form, sum), floor)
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
                for (&panel, &floor) in candidates.iter().zip(&floors) {
                    lows.extend(bounds(panel, floor).1.as_slice().iter().map(|&low| low.into()));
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
        for (&panel, &floor) in candidates.iter().zip(&floors) {
            let kept = bounds(panel, floor).0.simd_ge(threshold).to_bitmask();
            for at in 0..column_tiles_per_panel {
                column_tiles[len] = panel * column_tiles_per_panel as u32 + at as u32;
                len += usize::from((kept >> (at * TILE_COLUMNS)) as u8 != 0);
            }
        }

        column_tiles[..len].to_vec()
    }

    /// A panel's bias, and its columns less the box's centre.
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
