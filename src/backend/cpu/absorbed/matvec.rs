//! One visit to the kept tiles of G, which sums its rows, its columns or both.
//!
//! The row tiles of a are dealt in turn to a few *shares*, so each has some of every region and as much work. A share
//! stores its first column tiles, as far as its part of the budget goes, and computes the others on each matvec. The entries are
//! the same either way, so no softmin depends on the budget.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use rayon::prelude::*;

use super::stored::{StoredKernel, StoredShare};
use super::tiles::{Evaluator, Scratch, TILE_BYTES};
use crate::backend::cpu::{Cpu, GemmFloat};
use crate::model::Side;
use crate::numeric::checkpoint;
use crate::ops::Reservation;
use crate::ops::lowering::screening::Screening;
use crate::ops::lowering::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS};

/// Kept pairs per share, below which waking a thread costs more than it saves.
const MIN_SHARE_PAIRS: usize = 1 << 18;
/// More shares than threads let the others make up for a thread that is held up.
const SHARES_PER_THREAD: usize = 3;
/// A column's sum moves to f64 after this many row tiles, so that its rounding does not grow with the column.
const ROW_TILES_PER_SUM: usize = 64;

/// What a matvec keeps of the tiles that it visits.
#[derive(Clone, Copy)]
enum TilesToStore {
    Nothing,
    /// Whole row tiles, up to this many tiles in each share.
    RowTiles(usize),
    /// A sample of this many tiles of each column tile.
    Sample(usize),
}

/// The factor of each row in the sums of the columns.
#[derive(Clone, Copy)]
pub(super) enum RowFactors<'a> {
    /// The columns are not summed.
    None,
    Given(&'a [f64]),
    /// From the row and its own sum.
    OfSum(&'a (dyn Fn(usize, f64) -> f64 + Sync)),
}

pub(super) struct Matvec<'a, T> {
    pub cpu: &'a Cpu<T>,
    pub screening: &'a Screening,
    /// The factor of each column in the sums of the rows, in whole panels, if the rows are summed.
    pub column_factors: Option<&'a [T]>,
    pub row_factors: RowFactors<'a>,
    /// If the rows' costs are summed too, each column's shift plus its offset, in whole panels.
    pub cost_shifts: Option<&'a [T]>,
}

/// What was not summed is empty, or 0.
pub(super) struct MatvecSums {
    /// Each row's sum, and that of its costs.
    pub rows: Vec<[f64; 2]>,
    pub columns: Vec<f64>,
    /// The entries that were computed or read, in whole tiles.
    pub pairs: usize,
}

impl<T: GemmFloat> Matvec<'_, T> {
    fn kept_pairs(&self) -> usize {
        let [rows, columns] = self.cpu.lens.map(|len| len.next_multiple_of(TILE_ROWS) as f64);
        (self.screening.density * rows * columns) as usize
    }

    fn shares(&self) -> usize {
        let most = (SHARES_PER_THREAD * rayon::current_num_threads())
            .min(self.cpu.lens[Side::A].div_ceil(TILE_ROWS));
        (self.kept_pairs() / MIN_SHARE_PAIRS).clamp(1, most)
    }

    pub fn run(&self, stored: Option<&StoredKernel>) -> MatvecSums {
        self.over(
            stored.map_or_else(|| self.shares(), |stored| stored.shares.len()),
            stored,
            TilesToStore::Nothing,
        )
        .0
    }

    /// The same, which also stores what the budget has room for.
    pub fn run_and_store(&self) -> (MatvecSums, StoredKernel) {
        // Shares differ a little in size, and what they leave unused goes back to the budget.
        let wanted = 2 * self.kept_pairs().div_ceil(TILE_COLUMNS * T::LANES) * TILE_BYTES;
        let (memory, count) = (self.cpu.budget.reserve_up_to(wanted), self.shares());
        self.keeping(count, TilesToStore::RowTiles(memory.bytes() / TILE_BYTES / count), memory)
    }

    /// The same, which also draws a sampled kernel. It does nothing if a sampled kernel would be too large a part of the kernel to save
    /// time, or if the budget has no room for a useful one.
    pub fn run_and_sample(&self) -> Option<(MatvecSums, StoredKernel)> {
        let [column_tiles_a, column_tiles_b] =
            self.cpu.lens.map(|len| len.div_ceil(TILE_ROWS) * COLUMN_TILES_PER_ROW_TILE);
        let kept = self.kept_pairs() / (TILE_COLUMNS * T::LANES);
        let (fewest, wanted) =
            self.cpu.strategy.sample_size(kept, TILE_BYTES, column_tiles_a.max(column_tiles_b))?;
        let memory = self.cpu.budget.reserve_up_to(wanted * TILE_BYTES);
        let tiles = memory.bytes() / TILE_BYTES;
        (tiles >= fewest)
            .then(|| self.keeping(self.shares(), TilesToStore::Sample(tiles / column_tiles_a), memory))
    }

    fn keeping(
        &self,
        count: usize,
        keep: TilesToStore,
        mut memory: Reservation,
    ) -> (MatvecSums, StoredKernel) {
        let (sums, shares) = self.over(count, None, keep);
        memory.shrink_to(shares.iter().map(|share| share.tiles() * TILE_BYTES).sum());
        (sums, StoredKernel { shares, _memory: memory })
    }

    /// In `count` shares.
    fn over(
        &self,
        count: usize,
        stored: Option<&StoredKernel>,
        keep: TilesToStore,
    ) -> (MatvecSums, Vec<StoredShare>) {
        let (evaluator, nothing) =
            (Evaluator::new(self.cpu, self.screening, self.cost_shifts.is_some()), StoredShare::default());
        let rows = self.cpu.lens[Side::A];
        let share = |index: usize| {
            let row_tiles = (index..rows.div_ceil(TILE_ROWS)).step_by(count);
            let mut new = StoredShare::with_room(match keep {
                TilesToStore::Nothing => 0,
                TilesToStore::RowTiles(tiles) => tiles,
                TilesToStore::Sample(draws) => draws * row_tiles.len() * COLUMN_TILES_PER_ROW_TILE,
            });
            let old = stored.map_or(&nothing, |stored| &stored.shares[index]);
            let sums = dispatch!(self.cpu.level, simd => self.share(simd, &evaluator, row_tiles, old, (keep, &mut new)));
            (vec![(sums.rows, new, sums.pairs)], sums.columns)
        };
        let merge = |(mut parts, mut columns): (Vec<_>, Vec<f64>), (more, other): (Vec<_>, Vec<f64>)| {
            parts.extend(more);
            columns.iter_mut().zip(other).for_each(|(sum, other)| *sum += other);
            (parts, columns)
        };
        // Single shares fix the tree of additions, so that a result does not depend on the threads' timing.
        let all = if count == 1 {
            Some(share(0))
        } else {
            (0..count).into_par_iter().with_max_len(1).map(share).reduce_with(merge)
        };
        let (parts, mut columns) = all.unwrap_or_default();
        columns.truncate(self.cpu.lens[Side::B]);
        let rows = (0..rows)
            .map(|i| parts[i / TILE_ROWS % count].0[i / TILE_ROWS / count * TILE_ROWS + i % TILE_ROWS])
            .collect();
        let pairs = parts.iter().map(|part| part.2).sum::<usize>().min(self.cpu.lens[0] * self.cpu.lens[1]);
        (MatvecSums { rows, columns, pairs }, parts.into_iter().map(|part| part.1).collect())
    }

    /// The sums of a share's rows, row tile after row tile, and its part of the columns'.
    #[inline(always)]
    fn share<S: Simd>(
        &self,
        simd: S,
        evaluator: &Evaluator<T>,
        row_tiles: impl ExactSizeIterator<Item = usize>,
        stored: &StoredShare,
        (keep, new): (TilesToStore, &mut StoredShare),
    ) -> MatvecSums {
        let (len, count) = (self.cpu.lens[Side::A], row_tiles.len());
        let width = if let RowFactors::None = self.row_factors {
            0
        } else {
            self.cpu.lens[Side::B].next_multiple_of(T::LANES)
        };
        let mut sums =
            MatvecSums { rows: vec![[0.0; 2]; count * TILE_ROWS], columns: vec![0.0; width], pairs: 0 };
        let (mut recent, mut scratch) =
            (vec![T::default(); width], <[Scratch; COLUMN_TILES_PER_ROW_TILE]>::default());
        for (at, row_tile) in row_tiles.enumerate() {
            checkpoint();
            let is_idle = matches!(self.row_factors, RowFactors::Given(factors)
                if factors[row_tile * TILE_ROWS..len.min((row_tile + 1) * TILE_ROWS)].iter().all(|&factor| factor == 0.0));
            let is_stored = at * COLUMN_TILES_PER_ROW_TILE < stored.column_tiles();
            if !is_idle && !is_stored {
                sums.pairs += evaluator.row_tile(simd, row_tile, &mut scratch);
                if matches!(keep, TilesToStore::RowTiles(_))
                    && new.column_tiles() == at * COLUMN_TILES_PER_ROW_TILE
                {
                    new.add_row_tile(&scratch);
                }
            }
            for (column_tile, scratch) in scratch.iter().enumerate().filter(|_| !is_idle) {
                let tiles = if is_stored {
                    stored.column_tile(at * COLUMN_TILES_PER_ROW_TILE + column_tile)
                } else {
                    scratch.tiles()
                };
                sums.pairs += if is_stored { tiles.panels.len() * TILE_COLUMNS * T::LANES } else { 0 };
                let own = &mut sums.rows[at * TILE_ROWS + column_tile * TILE_COLUMNS..][..TILE_COLUMNS];
                if let Some(factors) = self.column_factors {
                    let totals = tiles.row_sums::<T, S>(simd, factors);
                    own.iter_mut().zip(totals).for_each(|(row, sum)| row[0] = sum);
                    if let TilesToStore::Sample(draws) = keep {
                        new.add_sample::<T, S>(
                            simd,
                            tiles,
                            (factors, totals),
                            (draws, row_tile * COLUMN_TILES_PER_ROW_TILE + column_tile),
                        );
                    }
                    if let Some(shifts) = evaluator
                        .shifts_a
                        .get(row_tile * COLUMN_TILES_PER_ROW_TILE + column_tile)
                        .copied()
                        .zip(self.cost_shifts)
                    {
                        let exponents = (!is_stored).then(|| scratch.exponents());
                        let costs = tiles.row_costs::<T, S>(
                            simd,
                            factors,
                            shifts,
                            self.screening.inverse_temperature,
                            exponents,
                        );
                        own.iter_mut().zip(costs).for_each(|(row, cost)| row[1] = cost);
                    }
                }
                let mut factors = [T::default(); TILE_COLUMNS];
                for ((factor, row), &[sum, _]) in
                    factors.iter_mut().zip(row_tile * TILE_ROWS + column_tile * TILE_COLUMNS..len).zip(&*own)
                {
                    match self.row_factors {
                        RowFactors::None => {}
                        RowFactors::Given(given) => *factor = T::of(given[row]),
                        RowFactors::OfSum(of_sum) => *factor = T::of(of_sum(row, sum)),
                    }
                }
                if width > 0 {
                    tiles.add_to_columns::<T, S>(simd, factors, &mut recent);
                }
            }
            if (at + 1) % ROW_TILES_PER_SUM == 0 || at + 1 == count {
                sums.columns
                    .iter_mut()
                    .zip(&mut recent)
                    .for_each(|(sum, recent)| *sum += std::mem::take(recent).into());
            }
        }
        sums
    }
}
