//! Selects entries from the rows of one panel: the `k` highest scores of each row, or all scores above a
//! per-row threshold (its *floor*).

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::GemmFloat;
use super::tile::{CHUNK_COLUMN_TILES, Pairs};
use crate::numeric::simd::Vector;
use crate::ops::Entry;
use crate::ops::lowering::TILE_COLUMNS;
use crate::ops::lowering::kernels::{FAR, UNREACHABLE};

/// The number of leading column tiles that a top-k search with `k ≤ TILE_COLUMNS` scores beforehand, to get a
/// lower bound on each row's k-th best score. Without that bound, most heap updates would come from these
/// first columns.
const PREVIEWED_COLUMN_TILES: usize = 64;

/// The inputs of a pass that selects entries by their score `bias_j − cost_ij`, in kernel units.
pub(super) struct EntrySelection<'a, T> {
    pub level: Level,
    pub pairs: Pairs<'a, T>,
    pub bias: &'a [[T; TILE_COLUMNS]],
    /// The total number of rows of the pass, not counting the padding to whole SIMD vectors.
    pub rows: usize,
}

/// Orders entries by score. Of two equal scores, the one in the lower column ranks higher.
#[derive(PartialEq)]
struct Ranked(Entry);

impl Eq for Ranked {}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.score.total_cmp(&other.0.score).then(other.0.column.cmp(&self.0.column))
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T: GemmFloat> EntrySelection<'_, T> {
    /// Returns the pairs, among the rows of `panel` (one per SIMD lane) and `column_tiles`, whose score
    /// exceeds `floors[row]`.
    pub fn above(&self, panel: usize, column_tiles: &[u32], floors: &[f64]) -> Vec<Entry> {
        let mut entries = Vec::new();
        self.scan(panel, column_tiles, &|row| floors[row], &mut |entry| {
            entries.push(entry);
            floors[entry.row]
        });
        entries
    }

    /// Returns the `k` highest-scoring entries of each row of `panel` among `column_tiles`, in no particular
    /// order. A row with fewer than `k` finite scores gives only those.
    pub fn best(&self, panel: usize, column_tiles: &[u32], k: usize) -> Vec<Entry> {
        let mut heaps: Vec<_> = (0..T::LANES)
            .map(|_| BinaryHeap::with_capacity(k.min(TILE_COLUMNS * column_tiles.len())))
            .collect();
        let mut floors = vec![UNREACHABLE; T::LANES];
        if k <= TILE_COLUMNS {
            let first = &column_tiles[..column_tiles.len().min(PREVIEWED_COLUMN_TILES)];
            dispatch!(self.level, simd => self.raise_floors(simd, panel, first, &mut floors));
        }
        self.scan(panel, column_tiles, &|row| floors[row % T::LANES], &mut |entry| {
            let heap = &mut heaps[entry.row % T::LANES];
            if heap.len() < k {
                heap.push(Reverse(Ranked(entry)));
            } else if let Some(mut worst) = heap.peek_mut() {
                *worst = Reverse(Ranked(entry));
            }
            heap.peek()
                .filter(|_| heap.len() == k)
                .map_or(floors[entry.row % T::LANES], |worst| worst.0.0.score)
        });
        heaps.into_iter().flatten().map(|ranked| ranked.0.0).collect()
    }

    /// Raises each row's entry of `floors` to just below a score that at least [`TILE_COLUMNS`] of its
    /// columns reach, which is a valid threshold for a top-k search with `k ≤ TILE_COLUMNS`. That score is
    /// the minimum, over the positions within a column tile, of the maximum score at that position.
    #[inline(always)]
    fn raise_floors<S: Simd>(&self, simd: S, panel: usize, column_tiles: &[u32], floors: &mut [f64]) {
        let mut tops: [Vector<T, S>; TILE_COLUMNS] = [T::splat(simd, -FAR); TILE_COLUMNS];
        let mut chunk = [tops; CHUNK_COLUMN_TILES];
        for column_tiles in column_tiles.chunks(CHUNK_COLUMN_TILES) {
            self.pairs.fill_scores(simd, panel, column_tiles, self.bias, &mut chunk);
            for scores in &chunk[..column_tiles.len()] {
                for (top, &score) in tops.iter_mut().zip(scores) {
                    *top = top.max(score);
                }
            }
        }
        for (lane, floor) in floors.iter_mut().enumerate() {
            let least = tops.iter().map(|top| top[lane].into()).fold(FAR, f64::min);
            // The margin keeps the top-k threshold strictly below the score `least`, so that ties pass, even
            // after it is rounded to f32.
            *floor = floor.max(least - 1e-6 * least.abs() - 1e-30);
        }
    }

    /// Calls `found` on each entry of `panel` in `column_tiles` whose score exceeds its row's threshold.
    /// `floor(row)` gives the initial threshold, and `found` returns the row's new one.
    fn scan(
        &self,
        panel: usize,
        column_tiles: &[u32],
        floor: &dyn Fn(usize) -> f64,
        found: &mut dyn FnMut(Entry) -> f64,
    ) {
        dispatch!(self.level, simd => self.scan_with(simd, panel, column_tiles, floor, found));
    }

    #[inline(always)]
    fn scan_with<S: Simd>(
        &self,
        simd: S,
        panel: usize,
        column_tiles: &[u32],
        floor: &dyn Fn(usize) -> f64,
        found: &mut dyn FnMut(Entry) -> f64,
    ) {
        let first_row = panel * T::LANES;
        let mut floors: Vector<T, S> = T::splat(simd, FAR);
        for row in first_row..self.rows.min(first_row + T::LANES) {
            floors[row - first_row] = T::of(floor(row));
        }
        let mut chunk = [[floors; TILE_COLUMNS]; CHUNK_COLUMN_TILES];
        for column_tiles in column_tiles.chunks(CHUNK_COLUMN_TILES) {
            if !self
                .pairs
                .fill_scores(simd, panel, column_tiles, self.bias, &mut chunk)
                .simd_gt(floors)
                .any_true()
            {
                continue;
            }
            for (&column_tile, scores) in column_tiles.iter().zip(&chunk) {
                for (column, scores) in (column_tile as usize * TILE_COLUMNS..).zip(scores) {
                    let mut lanes = scores.simd_gt(floors).to_bitmask();
                    while lanes != 0 {
                        let lane = lanes.trailing_zeros() as usize;
                        floors[lane] =
                            T::of(found(Entry { row: first_row + lane, column, score: scores[lane].into() }));
                        lanes &= lanes - 1;
                    }
                }
            }
        }
    }
}
