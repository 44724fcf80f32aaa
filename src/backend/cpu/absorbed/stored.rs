//! The tiles of the absorbed kernel that are stored between matvecs: either as many exact tiles as fit in
//! memory, or a *sampled kernel*.
//!
//! A sampled kernel is drawn by systematic importance sampling with Horvitz-Thompson weights. In each row
//! group,
//!
//! ```text
//! p_t = min(1, rate · importance_t)       Σ_t p_t ≈ draws
//! ```
//!
//! is the probability of keeping tile t, whose entries are then divided by `p_t`. A tile's importance grows
//! with its fraction of its rows' mass. So the sample's products are unbiased, its size is linear in the
//! number of points, and the few pairs that dominate a row are always in it.

use fearless_simd::prelude::*;

use super::arena::Arena;
use super::tiles::{GROUP_ROWS, GROUPS_PER_ROW_TILE, GroupScratch, GroupTiles};
use crate::backend::cpu::GemmFloat;
use crate::numeric::random::uniform_at;
use crate::ops::Reservation;

/// The number of fixed-point iterations that find the rate at which kernel tiles are importance-sampled. Each
/// one caps the most important tiles at probability 1 and redistributes their surplus draws to the other
/// tiles.
const RATE_ITERATIONS: usize = 4;

/// Stored tiles of the absorbed kernel, exact or sampled, divided among the shards (parallel tasks) of the
/// matvec that computed them.
pub(super) struct StoredKernel {
    pub shards: Vec<StoredShard>,
    /// The tiles' reservation in the memory budget, which is released on drop.
    pub _memory: Reservation,
}

/// The stored kernel tiles of one shard (parallel task) of a [`Matvec`](super::matvec::Matvec). They cover
/// the shard's first row groups, and the matvec recomputes the rest.
#[derive(Default)]
pub(super) struct StoredShard {
    /// For each stored kernel tile, the index of the panel (SIMD group of b's points) that it covers.
    panels: Vec<u32>,
    entries: Arena,
    /// For each stored row group (8 points of a), the offset in `panels` and `entries` just past its last
    /// kernel tile, as in a CSR row pointer.
    ends: Vec<usize>,
}

impl StoredShard {
    pub fn with_capacity(tiles: usize) -> Self {
        Self { entries: Arena::with_capacity(tiles), ..Self::default() }
    }

    pub fn group_count(&self) -> usize {
        self.ends.len()
    }

    pub fn tile_count(&self) -> usize {
        self.panels.len()
    }

    /// Returns the stored kernel tiles of the row group (8 points of a) whose index within this parallel
    /// task's rows is `group`.
    pub fn group_tiles(&self, group: usize) -> GroupTiles<'_> {
        let range = group.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[group];
        GroupTiles { panels: &self.panels[range.clone()], entries: &self.entries.tiles()[range] }
    }

    /// Stores the kernel tiles of the next row tile, given as two `groups` of 8 rows, or nothing if they do
    /// not all fit in the reserved memory.
    pub fn add_row_tile(&mut self, groups: &[GroupScratch; GROUPS_PER_ROW_TILE]) {
        let tiles: usize = groups.iter().map(|group| group.tiles().panels.len()).sum();
        if tiles <= self.entries.spare_capacity() {
            for GroupTiles { panels, entries } in groups.iter().map(GroupScratch::tiles) {
                self.panels.extend_from_slice(panels);
                self.entries.extend(entries);
                self.ends.push(self.panels.len());
            }
        }
    }

    /// Stores a random sample of at most `draws` of `tiles`, the kernel tiles of the next group of 8 rows,
    /// each divided by its probability of being drawn. `factors` are the columns' Sinkhorn scalings and
    /// `sums` the group's row sums under them, which set the probabilities. The same `seed` gives the same
    /// sample.
    #[inline(always)]
    pub fn add_sample<T: GemmFloat, S: Simd>(
        &mut self,
        simd: S,
        tiles: GroupTiles,
        (factors, sums): (&[T], [f64; GROUP_ROWS]),
        (draws, seed): (usize, usize),
    ) {
        let importances = tiles.importances::<T, S>(simd, factors, sums);
        let (rate, mut position) = (sampling_rate(&importances, draws as f64), uniform_at(seed as u64));
        // Systematic sampling spreads the draws evenly over the columns, which are in spatial order.
        for ((&panel, mut tile), importance) in
            tiles.panels.iter().zip(tiles.entries.iter().copied()).zip(importances)
        {
            let probability = (rate * importance).min(1.0);
            position += probability;
            if position >= 1.0 && self.entries.spare_capacity() > 0 {
                position -= 1.0;
                tile.scale::<T, S>(simd, 1.0 / probability);
                self.panels.push(panel);
                self.entries.extend(&[tile]);
            }
        }
        self.ends.push(self.panels.len());
    }
}

/// Returns a `rate` at which the kernel tiles' sampling probabilities `min(1, rate · importance)` sum to at
/// most `draws`, and to nearly that if there are enough tiles.
fn sampling_rate(importances: &[f64], draws: f64) -> f64 {
    (0..RATE_ITERATIONS).fold(0.0, |rate, _| {
        let add = |(certain, rest), &importance: &f64| {
            if rate * importance >= 1.0 { (certain + 1.0, rest) } else { (certain, rest + importance) }
        };
        let (certain, rest) = importances.iter().fold((0.0, 0.0), add);
        Some((draws - certain) / rest).filter(|next: &f64| next.is_finite()).unwrap_or(rate)
    })
}
