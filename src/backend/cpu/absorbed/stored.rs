//! Tiles of G that are kept between sweeps: as many as fit, or a *sampled kernel* of them.
//!
//! A sampled kernel draws each tile with a probability that grows with its share of its rows, and divides its entries by that. So
//! its products are unbiased, its size is linear in the points, and the few pairs that dominate a row are always in it.

use fearless_simd::prelude::*;

use super::arena::Arena;
use super::tiles::{Scratch, Tiles};
use crate::backend::cpu::GemmFloat;
use crate::numeric::random::uniform_at;
use crate::ops::Reservation;
use crate::ops::lowering::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS};

/// Rounds in which the draws that the certain tiles leave over go to the others.
const FILLING_ROUNDS: usize = 4;

pub(super) struct StoredKernel {
    pub shares: Vec<StoredShare>,
    pub _memory: Reservation,
}

/// The first column tiles of one share of a [`Matvec`](super::matvec::Matvec).
#[derive(Default)]
pub(super) struct StoredShare {
    panels: Vec<u32>,
    entries: Arena,
    /// Where each column tile's tiles end.
    ends: Vec<usize>,
}

impl StoredShare {
    pub fn with_room(tiles: usize) -> Self {
        Self { entries: Arena::with_room(tiles), ..Self::default() }
    }

    pub fn column_tiles(&self) -> usize {
        self.ends.len()
    }

    pub fn tiles(&self) -> usize {
        self.panels.len()
    }

    pub fn column_tile(&self, at: usize) -> Tiles<'_> {
        let range = at.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[at];
        Tiles { panels: &self.panels[range.clone()], entries: &self.entries.tiles()[range] }
    }

    /// Stores the share's next row tile, if there is room.
    pub fn add_row_tile(&mut self, column_tiles: &[Scratch; COLUMN_TILES_PER_ROW_TILE]) {
        let tiles: usize = column_tiles.iter().map(|column_tile| column_tile.tiles().panels.len()).sum();
        if tiles <= self.entries.room() {
            for Tiles { panels, entries } in column_tiles.iter().map(Scratch::tiles) {
                self.panels.extend_from_slice(panels);
                self.entries.extend(entries);
                self.ends.push(self.panels.len());
            }
        }
    }

    /// Stores at most `draws` tiles of the share's next column tile, whose rows have these `sums` under the columns' `factors`.
    /// `seed` sets the draw.
    #[inline(always)]
    pub fn add_sample<T: GemmFloat, S: Simd>(
        &mut self,
        simd: S,
        tiles: Tiles,
        (factors, sums): (&[T], [f64; TILE_COLUMNS]),
        (draws, seed): (usize, usize),
    ) {
        let shares = tiles.shares::<T, S>(simd, factors, sums);
        let (rate, mut position) = (sampling_rate(&shares, draws as f64), uniform_at(seed as u64));
        // Systematic sampling spreads the draws over the columns, which are in spatial order.
        for ((&panel, mut tile), share) in tiles.panels.iter().zip(tiles.entries.iter().copied()).zip(shares)
        {
            let chance = (rate * share).min(1.0);
            position += chance;
            if position >= 1.0 && self.entries.room() > 0 {
                position -= 1.0;
                tile.scale::<T, S>(simd, 1.0 / chance);
                self.panels.push(panel);
                self.entries.extend(&[tile]);
            }
        }
        self.ends.push(self.panels.len());
    }
}

/// A rate at which the chances `min(1, rate · share)` add up to nearly `draws`, and no more.
fn sampling_rate(shares: &[f64], draws: f64) -> f64 {
    (0..FILLING_ROUNDS).fold(0.0, |rate, _| {
        let add = |(certain, rest), &share: &f64| {
            if rate * share >= 1.0 { (certain + 1.0, rest) } else { (certain, rest + share) }
        };
        let (certain, rest) = shares.iter().fold((0.0, 0.0), add);
        Some((draws - certain) / rest).filter(|next: &f64| next.is_finite()).unwrap_or(rate)
    })
}
