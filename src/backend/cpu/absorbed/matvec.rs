//! One loop over the non-negligible (kept) tiles of the absorbed kernel G, which computes `G v`, `Gᵀ u` or
//! both.
//!
//! The row tiles of a are assigned round-robin to a few *shards*, which run in parallel. Each shard thus
//! covers every region of space and has about the same work. A shard stores its first row tiles, up to its
//! part of the memory budget, and recomputes the others in every matvec. Stored and recomputed entries are
//! identical, so the budget does not affect the result of an exact softmin.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use rayon::prelude::*;

use super::stored::{StoredKernel, StoredShard};
use super::tiles::{GROUP_ROWS, GROUPS_PER_ROW_TILE, GroupScratch, TILE_BYTES, TileEvaluator};
use crate::backend::cpu::{Cpu, GemmFloat};
use crate::model::Side;
use crate::numeric::checkpoint;
use crate::ops::Reservation;
use crate::ops::lowering::TILE_ROWS;
use crate::ops::lowering::screening::Screening;

/// The fewest pairs to visit per shard (parallel task) of a product with the absorbed kernel. With fewer,
/// waking a thread costs more time than it saves.
const MIN_SHARD_PAIRS: usize = 1 << 18;
/// The most shards (parallel tasks) per thread in a product with the absorbed kernel. Having several lets the
/// other threads take over the work of one that is delayed.
const SHARDS_PER_THREAD: usize = 3;
/// In a product with the transposed absorbed kernel, the number of row tiles that are summed in the kernel's
/// precision before a column's sum is moved to f64, so that its rounding error does not grow with the number
/// of rows.
const ROW_TILES_PER_SUM: usize = 64;

/// Which of the kernel tiles that a matvec computes are stored for later passes.
#[derive(Clone, Copy)]
enum TilesToStore {
    Nothing,
    /// Stores the exact kernel entries of whole row tiles, up to this many kernel tiles per shard (parallel
    /// task).
    RowTiles(usize),
    /// Stores a random sample of at most this many kernel tiles per row group (8 points of a), for
    /// approximate softmins.
    Sample(usize),
}

/// The source of the row factors (Sinkhorn scalings) `u_i` in the column sums `Σ_i G_ij u_i` of the absorbed
/// kernel G.
#[derive(Clone, Copy)]
pub(super) enum RowFactors<'a> {
    /// There are no row factors, and the column sums are not computed.
    None,
    /// The Sinkhorn scaling of each point of a, known in advance. A row tile whose scalings are all 0 is
    /// skipped.
    Given(&'a [f64]),
    /// A function `(row, row_sum) ↦ factor` that predicts a row's next Sinkhorn scaling, which lets one loop
    /// over the tiles compute the row sums and then the column sums.
    FromRowSum(&'a (dyn Fn(usize, f64) -> f64 + Sync)),
}

/// A request for products with the absorbed kernel G: the row sums `G v`, the column sums `Gᵀ u`, or both.
pub(super) struct Matvec<'a, T> {
    pub cpu: &'a Cpu<T>,
    pub screening: &'a Screening,
    /// The Sinkhorn scalings `v_j` in the absorbed kernel's row sums `Σ_j G_ij v_j`, padded to whole SIMD
    /// vectors. `None` skips the row sums.
    pub column_factors: Option<&'a [T]>,
    pub row_factors: RowFactors<'a>,
    /// For a mean-cost pass, each column's shift (absorbed potential) plus its cost offset, in kernel units
    /// and padded to whole SIMD vectors. It is used to recover costs from the kernel's entries. `None` skips
    /// the rows' weighted sums of costs.
    pub cost_shifts: Option<&'a [T]>,
}

/// The row sums and column sums that a [`Matvec`] computes with the absorbed kernel. Sums that it was not
/// asked for are empty or 0.
pub(super) struct MatvecSums {
    /// `[Σ_j G_ij v_j, Σ_j G_ij v_j (cost_ij + offset_j)]` for each point `i` of a, where G is the absorbed
    /// kernel and v the column factors.
    pub rows: Vec<[f64; 2]>,
    /// `Σ_i G_ij u_i` for each point `j` of b, where G is the absorbed kernel and u the row factors.
    pub columns: Vec<f64>,
    /// The number of kernel entries that were computed or read, counting each tile in full.
    pub pairs: usize,
}

impl<T: GemmFloat> Matvec<'_, T> {
    /// Returns the number of pairs in the tiles that the dense screening pass found to hold mass, including
    /// padding.
    fn kept_pairs(&self) -> usize {
        let [rows, columns] = self.cpu.lens.map(|len| len.next_multiple_of(TILE_ROWS) as f64);
        (self.screening.density * rows * columns) as usize
    }

    fn shard_count(&self) -> usize {
        let most = (SHARDS_PER_THREAD * rayon::current_num_threads())
            .min(self.cpu.lens[Side::A].div_ceil(TILE_ROWS));
        (self.kept_pairs() / MIN_SHARD_PAIRS).clamp(1, most)
    }

    /// Computes the requested products with the absorbed kernel, reading the tiles that are in `stored` and
    /// computing the others (all of them if it is `None`).
    pub fn run(&self, stored: Option<&StoredKernel>) -> MatvecSums {
        self.run_shards(
            stored.map_or_else(|| self.shard_count(), |stored| stored.shards.len()),
            stored,
            TilesToStore::Nothing,
        )
        .0
    }

    /// Computes the requested products with the absorbed kernel, and returns with them as many of its tiles
    /// as fit in the memory budget, for later passes to reuse.
    pub fn run_and_store(&self) -> (MatvecSums, StoredKernel) {
        // Reserves twice the kernel's estimated size, because the shards (parallel tasks) get equal parts of
        // the memory but differ a little in size. The unused part is returned to the budget afterwards.
        let wanted = 2 * self.kept_pairs().div_ceil(GROUP_ROWS * T::LANES) * TILE_BYTES;
        let (memory, shard_count) = (self.cpu.budget.reserve_up_to(wanted), self.shard_count());
        self.run_and_keep(
            shard_count,
            TilesToStore::RowTiles(memory.bytes() / TILE_BYTES / shard_count),
            memory,
        )
    }

    /// Computes the requested products with the absorbed kernel, and on the way draws a random sample of its
    /// tiles for later approximate softmins.
    ///
    /// Returns `None`, with nothing computed, if the sample would be too large a fraction of the kernel to
    /// save time, or if the memory budget cannot hold a useful sample.
    pub fn run_and_sample(&self) -> Option<(MatvecSums, StoredKernel)> {
        let [groups_a, groups_b] = self.cpu.lens.map(|len| len.div_ceil(TILE_ROWS) * GROUPS_PER_ROW_TILE);
        let kept = self.kept_pairs() / (GROUP_ROWS * T::LANES);
        let (fewest, wanted) = self.cpu.strategy.sample_size(kept, TILE_BYTES, groups_a.max(groups_b))?;
        let memory = self.cpu.budget.reserve_up_to(wanted * TILE_BYTES);
        let tiles = memory.bytes() / TILE_BYTES;
        (tiles >= fewest)
            .then(|| self.run_and_keep(self.shard_count(), TilesToStore::Sample(tiles / groups_a), memory))
    }

    /// Computes the requested products with the absorbed kernel and stores the tiles that `keep` selects.
    /// `memory` is the reservation for those tiles, and is shrunk to what they use.
    fn run_and_keep(
        &self,
        shard_count: usize,
        keep: TilesToStore,
        mut memory: Reservation,
    ) -> (MatvecSums, StoredKernel) {
        let (sums, shards) = self.run_shards(shard_count, None, keep);
        memory.shrink_to(shards.iter().map(|shard| shard.tile_count() * TILE_BYTES).sum());
        (sums, StoredKernel { shards, _memory: memory })
    }

    /// Runs the matvec as `shard_count` parallel tasks (shards) over interleaved row tiles, reading the
    /// kernel tiles that are in `stored`. Returns the merged sums, and each shard's newly stored tiles as
    /// selected by `keep`.
    fn run_shards(
        &self,
        shard_count: usize,
        stored: Option<&StoredKernel>,
        keep: TilesToStore,
    ) -> (MatvecSums, Vec<StoredShard>) {
        let (evaluator, empty) = (
            TileEvaluator::new(self.cpu, self.screening, self.cost_shifts.is_some()),
            StoredShard::default(),
        );
        let rows = self.cpu.lens[Side::A];
        let shard = |index: usize| {
            let row_tiles = (index..rows.div_ceil(TILE_ROWS)).step_by(shard_count);
            let mut new = StoredShard::with_capacity(match keep {
                TilesToStore::Nothing => 0,
                TilesToStore::RowTiles(tiles) => tiles,
                TilesToStore::Sample(draws) => draws * row_tiles.len() * GROUPS_PER_ROW_TILE,
            });
            let old = stored.map_or(&empty, |stored| &stored.shards[index]);
            let sums = dispatch!(self.cpu.level, simd => {
                self.run_shard(simd, &evaluator, row_tiles, old, (keep, &mut new))
            });
            (vec![(sums.rows, new, sums.pairs)], sums.columns)
        };
        let merge = |(mut parts, mut columns): (Vec<_>, Vec<f64>), (more, other): (Vec<_>, Vec<f64>)| {
            parts.extend(more);
            columns.iter_mut().zip(other).for_each(|(sum, other)| *sum += other);
            (parts, columns)
        };
        // One shard per rayon task fixes the order of the additions, so that the result does not depend on
        // thread timing.
        let all = if shard_count == 1 {
            Some(shard(0))
        } else {
            (0..shard_count).into_par_iter().with_max_len(1).map(shard).reduce_with(merge)
        };
        let (parts, mut columns) = all.unwrap_or_default();
        columns.truncate(self.cpu.lens[Side::B]);
        let rows = (0..rows)
            .map(|i| {
                parts[i / TILE_ROWS % shard_count].0[i / TILE_ROWS / shard_count * TILE_ROWS + i % TILE_ROWS]
            })
            .collect();
        let pairs = parts.iter().map(|part| part.2).sum::<usize>().min(self.cpu.lens[0] * self.cpu.lens[1]);
        (MatvecSums { rows, columns, pairs }, parts.into_iter().map(|part| part.1).collect())
    }

    /// Runs the matvec on the `row_tiles` of one shard (parallel task). Returns the sums of those rows, in
    /// that order, and their contribution to the column sums. Tiles are read from `stored` where it has them,
    /// and those that `keep` selects are appended to `new`.
    #[inline(always)]
    fn run_shard<S: Simd>(
        &self,
        simd: S,
        evaluator: &TileEvaluator<T>,
        row_tiles: impl ExactSizeIterator<Item = usize>,
        stored: &StoredShard,
        (keep, new): (TilesToStore, &mut StoredShard),
    ) -> MatvecSums {
        let (len, count) = (self.cpu.lens[Side::A], row_tiles.len());
        let width = if let RowFactors::None = self.row_factors {
            0
        } else {
            self.cpu.lens[Side::B].next_multiple_of(T::LANES)
        };
        let mut sums =
            MatvecSums { rows: vec![[0.0; 2]; count * TILE_ROWS], columns: vec![0.0; width], pairs: 0 };
        let (mut partial_columns, mut scratch) =
            (vec![T::default(); width], <[GroupScratch; GROUPS_PER_ROW_TILE]>::default());
        for (at, row_tile) in row_tiles.enumerate() {
            checkpoint();
            let is_skipped = matches!(self.row_factors, RowFactors::Given(factors)
                if factors[row_tile * TILE_ROWS..len.min((row_tile + 1) * TILE_ROWS)]
                    .iter()
                    .all(|&factor| factor == 0.0));
            let is_stored = at * GROUPS_PER_ROW_TILE < stored.group_count();
            if !is_skipped && !is_stored {
                sums.pairs += evaluator.compute_row_tile(simd, row_tile, &mut scratch);
                if matches!(keep, TilesToStore::RowTiles(_)) && new.group_count() == at * GROUPS_PER_ROW_TILE
                {
                    new.add_row_tile(&scratch);
                }
            }
            for (group, scratch) in scratch.iter().enumerate().filter(|_| !is_skipped) {
                let tiles = if is_stored {
                    stored.group_tiles(at * GROUPS_PER_ROW_TILE + group)
                } else {
                    scratch.tiles()
                };
                sums.pairs += if is_stored { tiles.panels.len() * GROUP_ROWS * T::LANES } else { 0 };
                let group_sums = &mut sums.rows[at * TILE_ROWS + group * GROUP_ROWS..][..GROUP_ROWS];
                if let Some(factors) = self.column_factors {
                    let totals = tiles.row_sums::<T, S>(simd, factors);
                    group_sums.iter_mut().zip(totals).for_each(|(row, sum)| row[0] = sum);
                    if let TilesToStore::Sample(draws) = keep {
                        new.add_sample::<T, S>(
                            simd,
                            tiles,
                            (factors, totals),
                            (draws, row_tile * GROUPS_PER_ROW_TILE + group),
                        );
                    }
                    if let Some(shifts) = evaluator
                        .shifts_a
                        .get(row_tile * GROUPS_PER_ROW_TILE + group)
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
                        group_sums.iter_mut().zip(costs).for_each(|(row, cost)| row[1] = cost);
                    }
                }
                let mut factors = [T::default(); GROUP_ROWS];
                for ((factor, row), &[sum, _]) in
                    factors.iter_mut().zip(row_tile * TILE_ROWS + group * GROUP_ROWS..len).zip(&*group_sums)
                {
                    match self.row_factors {
                        RowFactors::None => {}
                        RowFactors::Given(given) => *factor = T::of(given[row]),
                        RowFactors::FromRowSum(factor_from_sum) => *factor = T::of(factor_from_sum(row, sum)),
                    }
                }
                if width > 0 {
                    tiles.add_to_columns::<T, S>(simd, factors, &mut partial_columns);
                }
            }
            if (at + 1) % ROW_TILES_PER_SUM == 0 || at + 1 == count {
                sums.columns
                    .iter_mut()
                    .zip(&mut partial_columns)
                    .for_each(|(sum, partial_columns)| *sum += std::mem::take(partial_columns).into());
            }
        }
        sums
    }
}
