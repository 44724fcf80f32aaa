//! The tiles that a screening pass keeps, at a bit each. One mask serves the passes of both sides.

use super::pattern::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS};
use crate::model::Side;
use crate::ops::{MemoryBudget, Reservation};

/// A mask of up to this many bytes a point counts as linear memory, and not against the budget.
const FREE_BYTES_PER_POINT: usize = 64;
/// A larger one takes at most one part in this many of the budget. Past that, its tiles are widened.
const BUDGET_PARTS: usize = 4;
const WORD_BITS: usize = u32::BITS as usize;

/// A bit for each row tile of a against each `grain` row tiles of b.
pub(crate) struct TileMask {
    lens: [usize; 2],
    grain: usize,
    words: Vec<u32>,
    _memory: Reservation,
}

impl TileMask {
    /// It keeps no tile yet.
    pub fn empty(lens: [usize; 2], budget: &MemoryBudget) -> Self {
        let [rows, columns] = lens.map(|len| len.div_ceil(TILE_ROWS));
        let (finest, free) =
            (4 * rows * columns.div_ceil(WORD_BITS), FREE_BYTES_PER_POINT * (lens[0] + lens[1]));
        let memory = budget.reserve_up_to(finest.saturating_sub(free).min(budget.total() / BUDGET_PARTS));
        let row_words = ((free + memory.bytes()) / (4 * rows)).max(1);
        let grain = columns.div_ceil(WORD_BITS * row_words);
        Self { lens, grain, words: vec![0; rows * columns.div_ceil(WORD_BITS * grain)], _memory: memory }
    }

    /// The row tiles of b under one bit.
    pub fn grain(&self) -> usize {
        self.grain
    }

    /// The words of one row tile of a.
    pub fn row_words(&self) -> usize {
        self.lens[Side::B].div_ceil(TILE_ROWS * WORD_BITS * self.grain)
    }

    /// Row tile after row tile of a. Bit `k mod 32` of a row tile's word `k / 32` is its `k`-th tile.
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

    /// Its share of all the pairs.
    pub fn density(&self) -> f64 {
        let tiles: usize = self.words.iter().map(|word| word.count_ones() as usize).sum();
        tiles as f64
            / (self.lens[0].div_ceil(TILE_ROWS) * self.lens[1].div_ceil(TILE_ROWS * self.grain)) as f64
    }

    /// The other side's row tiles that a row tile of `side` visits, ascending.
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

    /// The same as column tiles.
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
