//! A bit mask of the tiles that a screening pass keeps. One mask serves the passes over both sides.

use super::pattern::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS};
use crate::model::Side;
use crate::ops::{MemoryBudget, Reservation};

/// The bytes per point that the bit mask of tiles to visit may use without being charged to the memory
/// budget, because that much is only linear in the problem's size.
const FREE_BYTES_PER_POINT: usize = 64;
/// The bit mask of tiles to visit may reserve at most `1 / BUDGET_PARTS` of the memory budget. If it would
/// need more, each bit covers more columns instead.
const BUDGET_PARTS: usize = 4;
const WORD_BITS: usize = u32::BITS as usize;

/// The blocks of pairs that a dense (screening) pass found to hold mass, as a bit matrix. Each bit covers one
/// row tile of a's points ([`TILE_ROWS`] of them) against `grain` consecutive row tiles of b's points.
pub(crate) struct TileMask {
    lens: [usize; 2],
    grain: usize,
    words: Vec<u32>,
    _memory: Reservation,
}

impl TileMask {
    /// Returns a mask that keeps no tile, for sides of `lens` points, with each bit covering as few tiles as
    /// the memory `budget` allows.
    pub fn empty(lens: [usize; 2], budget: &MemoryBudget) -> Self {
        let [rows, columns] = lens.map(|len| len.div_ceil(TILE_ROWS));
        let (finest, free) =
            (4 * rows * columns.div_ceil(WORD_BITS), FREE_BYTES_PER_POINT * (lens[0] + lens[1]));
        let memory = budget.reserve_up_to(finest.saturating_sub(free).min(budget.total() / BUDGET_PARTS));
        let row_words = ((free + memory.bytes()) / (4 * rows)).max(1);
        let grain = columns.div_ceil(WORD_BITS * row_words);
        Self { lens, grain, words: vec![0; rows * columns.div_ceil(WORD_BITS * grain)], _memory: memory }
    }

    /// Returns the number of consecutive row tiles of b that one bit of the tile mask covers. It is 1 unless
    /// memory is short.
    pub fn grain(&self) -> usize {
        self.grain
    }

    /// Returns the number of 32-bit words in each row of the bit mask of tiles to visit. There is one such
    /// row for each row tile of a.
    pub fn row_words(&self) -> usize {
        self.lens[Side::B].div_ceil(TILE_ROWS * WORD_BITS * self.grain)
    }

    /// Returns the mask's bits, as [`row_words`](Self::row_words) words for each row tile of a in turn. Bit
    /// `k mod 32` of word `k / 32` in a row covers the `k`-th group of `grain` row tiles of b.
    pub fn words_mut(&mut self) -> &mut [u32] {
        &mut self.words
    }

    pub fn keep_all(&mut self) {
        let (tiles, row_words) = (self.lens[Side::B].div_ceil(TILE_ROWS * self.grain), self.row_words());
        for row in self.words.chunks_exact_mut(row_words) {
            row.fill(u32::MAX);
            row[row_words - 1] >>= row_words * WORD_BITS - tiles;
        }
    }

    /// Returns the fraction of the mask's bits that are set, which is about the fraction of all pairs that it
    /// keeps.
    pub fn density(&self) -> f64 {
        let tiles: usize = self.words.iter().map(|word| word.count_ones() as usize).sum();
        tiles as f64
            / (self.lens[0].div_ceil(TILE_ROWS) * self.lens[1].div_ceil(TILE_ROWS * self.grain)) as f64
    }

    /// Returns the indices of the other side's row tiles that may exchange mass with `row_tile` of `side`,
    /// according to the mask, in ascending order.
    pub fn row_tiles(&self, side: Side, row_tile: usize) -> Vec<usize> {
        let (row_words, count) = (self.row_words(), self.lens[side.other()].div_ceil(TILE_ROWS));
        if side == Side::B {
            let (word, bit) = (row_tile / self.grain / WORD_BITS, row_tile / self.grain % WORD_BITS);
            return (0..count).filter(|row| self.words[row * row_words + word] >> bit & 1 == 1).collect();
        }
        let mut row_tiles = Vec::new();
        for (at, mut word) in self.words[row_tile * row_words..][..row_words].iter().copied().enumerate() {
            while word != 0 {
                let first = (at * WORD_BITS + word.trailing_zeros() as usize) * self.grain;
                row_tiles.extend(first..count.min(first + self.grain));
                word &= word - 1;
            }
        }
        row_tiles
    }

    /// Returns the indices of the column tiles (groups of [`TILE_COLUMNS`] points of the other side) that
    /// `row_tile` of `side` must visit, in ascending order.
    pub fn column_tiles(&self, side: Side, row_tile: usize) -> Vec<u32> {
        let count = self.lens[side.other()].div_ceil(TILE_COLUMNS);
        let column_tiles = |row_tile: usize| {
            row_tile * COLUMN_TILES_PER_ROW_TILE..count.min((row_tile + 1) * COLUMN_TILES_PER_ROW_TILE)
        };
        self.row_tiles(side, row_tile)
            .into_iter()
            .flat_map(column_tiles)
            .map(|column_tile| column_tile as u32)
            .collect()
    }
}
