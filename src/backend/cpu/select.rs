//! Picks out the high scores of a panel's rows.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};

use super::Scalar;
use super::tile::{Pairs, TILE};
use crate::numeric::simd::Vector;
use crate::ops::Entry;
use crate::ops::lowering::STRIP;
use crate::ops::lowering::kernels::{FAR, UNREACHABLE};

/// Most of a ranking's updates come from its first columns, so these many strips are scored once beforehand to set a floor.
const PREVIEWED_STRIPS: usize = 64;

pub(super) struct Selection<'a, T> {
    pub level: Level,
    pub pairs: Pairs<'a, T>,
    pub bias: &'a [[T; STRIP]],
    /// The number of rows in all panels.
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

impl<T: Scalar> Selection<'_, T> {
    pub fn above(&self, panel: usize, strips: &[u32], floors: &[f64]) -> Vec<Entry> {
        let mut entries = Vec::new();
        self.scan(panel, strips, &|row| floors[row], &mut |entry| {
            entries.push(entry);
            floors[entry.row]
        });
        entries
    }

    pub fn best(&self, panel: usize, strips: &[u32], k: usize) -> Vec<Entry> {
        let mut heaps: Vec<_> =
            (0..T::LANES).map(|_| BinaryHeap::with_capacity(k.min(STRIP * strips.len()))).collect();
        let mut floors = vec![UNREACHABLE; T::LANES];
        if k <= STRIP {
            let first = &strips[..strips.len().min(PREVIEWED_STRIPS)];
            dispatch!(self.level, simd => self.preview(simd, panel, first, &mut floors));
        }
        self.scan(panel, strips, &|row| floors[row % T::LANES], &mut |entry| {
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

    /// Raises each row's floor to just under a score that a strip's worth of its columns reach: the least, over the places
    /// in a strip, of the best score in that place.
    #[inline(always)]
    fn preview<S: Simd>(&self, simd: S, panel: usize, strips: &[u32], floors: &mut [f64]) {
        let mut tops: [Vector<T, S>; STRIP] = [T::splat(simd, -FAR); STRIP];
        let mut tile = [tops; TILE];
        for strips in strips.chunks(TILE) {
            self.pairs.fill(simd, panel, strips, self.bias, &mut tile);
            for scores in &tile[..strips.len()] {
                for (top, &score) in tops.iter_mut().zip(scores) {
                    *top = top.max(score);
                }
            }
        }
        for (lane, floor) in floors.iter_mut().enumerate() {
            let least = tops.iter().map(|top| top[lane].into()).fold(FAR, f64::min);
            // By a margin that survives rounding to f32.
            *floor = floor.max(least - 1e-6 * least.abs() - 1e-30);
        }
    }

    /// Calls `found` on each score above its row's floor. `found` returns that row's new floor.
    fn scan(
        &self,
        panel: usize,
        strips: &[u32],
        floor: &dyn Fn(usize) -> f64,
        found: &mut dyn FnMut(Entry) -> f64,
    ) {
        dispatch!(self.level, simd => self.scan_with(simd, panel, strips, floor, found));
    }

    #[inline(always)]
    fn scan_with<S: Simd>(
        &self,
        simd: S,
        panel: usize,
        strips: &[u32],
        floor: &dyn Fn(usize) -> f64,
        found: &mut dyn FnMut(Entry) -> f64,
    ) {
        let first_row = panel * T::LANES;
        let mut floors: Vector<T, S> = T::splat(simd, FAR);
        for row in first_row..self.rows.min(first_row + T::LANES) {
            floors[row - first_row] = T::of(floor(row));
        }
        let mut tile = [[floors; STRIP]; TILE];
        for strips in strips.chunks(TILE) {
            if !self.pairs.fill(simd, panel, strips, self.bias, &mut tile).simd_gt(floors).any_true() {
                continue;
            }
            for (&strip, scores) in strips.iter().zip(&tile) {
                for (column, scores) in (strip as usize * STRIP..).zip(scores) {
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
