//! The tiles that a survey keeps, at a bit each. One mask serves the passes of both sides.

use super::pattern::{BAND, BAND_STRIPS, STRIP};
use crate::model::Side;
use crate::ops::{MemoryBudget, Reservation};

/// A mask of up to this many bytes a point counts as linear memory, and not against the budget.
const FREE_BYTES_PER_POINT: usize = 64;
/// A larger one takes at most one part in this many of the budget. Past that, its tiles are widened.
const BUDGET_PARTS: usize = 4;
const WORD_BITS: usize = u32::BITS as usize;

/// A bit for each band of a against each `grain` bands of b.
pub(crate) struct TileMask {
    lens: [usize; 2],
    grain: usize,
    words: Vec<u32>,
    _memory: Reservation,
}

impl TileMask {
    /// It keeps no tile yet.
    pub fn empty(lens: [usize; 2], budget: &MemoryBudget) -> Self {
        let [rows, columns] = lens.map(|len| len.div_ceil(BAND));
        let (finest, free) =
            (4 * rows * columns.div_ceil(WORD_BITS), FREE_BYTES_PER_POINT * (lens[0] + lens[1]));
        let memory = budget.reserve_up_to(finest.saturating_sub(free).min(budget.total() / BUDGET_PARTS));
        let row_words = ((free + memory.bytes()) / (4 * rows)).max(1);
        let grain = columns.div_ceil(WORD_BITS * row_words);
        Self { lens, grain, words: vec![0; rows * columns.div_ceil(WORD_BITS * grain)], _memory: memory }
    }

    /// The bands of b under one bit.
    pub fn grain(&self) -> usize {
        self.grain
    }

    /// The words of one band of a.
    pub fn row_words(&self) -> usize {
        self.lens[Side::B].div_ceil(BAND * WORD_BITS * self.grain)
    }

    /// Band after band of a. Bit `k mod 32` of a band's word `k / 32` is its `k`-th tile.
    pub fn words_mut(&mut self) -> &mut [u32] {
        &mut self.words
    }

    pub fn keep_all(&mut self) {
        let (tiles, row_words) = (self.lens[Side::B].div_ceil(BAND * self.grain), self.row_words());
        for row in self.words.chunks_exact_mut(row_words) {
            row.fill(u32::MAX);
            row[row_words - 1] >>= row_words * WORD_BITS - tiles;
        }
    }

    /// Its share of all the pairs.
    pub fn density(&self) -> f64 {
        let tiles: usize = self.words.iter().map(|word| word.count_ones() as usize).sum();
        tiles as f64 / (self.lens[0].div_ceil(BAND) * self.lens[1].div_ceil(BAND * self.grain)) as f64
    }

    /// The other side's bands that a band of `side` visits, ascending.
    pub fn bands(&self, side: Side, band: usize) -> Vec<usize> {
        let (row_words, count) = (self.row_words(), self.lens[side.other()].div_ceil(BAND));
        if side == Side::B {
            let (word, bit) = (band / self.grain / WORD_BITS, band / self.grain % WORD_BITS);
            return (0..count).filter(|row| self.words[row * row_words + word] >> bit & 1 == 1).collect();
        }
        let mut bands = Vec::new();
        for (at, mut word) in self.words[band * row_words..][..row_words].iter().copied().enumerate() {
            while word != 0 {
                let first = (at * WORD_BITS + word.trailing_zeros() as usize) * self.grain;
                bands.extend(first..count.min(first + self.grain));
                word &= word - 1;
            }
        }
        bands
    }

    /// The same as strips.
    pub fn strips(&self, side: Side, band: usize) -> Vec<u32> {
        let count = self.lens[side.other()].div_ceil(STRIP);
        let strips = |band: usize| band * BAND_STRIPS..count.min((band + 1) * BAND_STRIPS);
        self.bands(side, band).into_iter().flat_map(strips).map(|strip| strip as u32).collect()
    }
}
