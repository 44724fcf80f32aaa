//! One visit to the kept tiles of G, which sums its rows, its columns or both.
//!
//! The bands of a are dealt in turn to a few *shares*, so each has some of every region and as much work. A share
//! stores its first strips, as far as its part of the budget goes, and computes the others on each sweep. The entries are
//! the same either way, so no softmin depends on the budget.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use rayon::prelude::*;

use super::stored::{StoredKernel, StoredShare};
use super::tiles::{Evaluator, Scratch, TILE_BYTES};
use crate::backend::cpu::{Cpu, Scalar};
use crate::model::Side;
use crate::numeric::checkpoint;
use crate::ops::Reservation;
use crate::ops::lowering::survey::Survey;
use crate::ops::lowering::{BAND, BAND_STRIPS, STRIP};

/// Kept pairs per share, below which waking a thread costs more than it saves.
const MIN_SHARE_PAIRS: usize = 1 << 18;
/// More shares than threads let the others make up for a thread that is held up.
const SHARES_PER_THREAD: usize = 3;
/// A column's sum moves to f64 after this many bands, so that its rounding does not grow with the column.
const BANDS_PER_SUM: usize = 64;

/// What a sweep keeps of the tiles that it visits.
#[derive(Clone, Copy)]
enum Keep {
    Nothing,
    /// Whole bands, up to this many tiles in each share.
    Bands(usize),
    /// A sample of this many tiles of each strip.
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

pub(super) struct Sweep<'a, T> {
    pub cpu: &'a Cpu<T>,
    pub survey: &'a Survey,
    /// The factor of each column in the sums of the rows, in whole panels, if the rows are summed.
    pub column_factors: Option<&'a [T]>,
    pub row_factors: RowFactors<'a>,
    /// If the rows' costs are summed too, each column's shift plus its offset, in whole panels.
    pub cost_shifts: Option<&'a [T]>,
}

/// What was not summed is empty, or 0.
pub(super) struct Sums {
    /// Each row's sum, and that of its costs.
    pub rows: Vec<[f64; 2]>,
    pub columns: Vec<f64>,
    /// The entries that were computed or read, in whole tiles.
    pub pairs: usize,
}

impl<T: Scalar> Sweep<'_, T> {
    fn kept_pairs(&self) -> usize {
        let [rows, columns] = self.cpu.lens.map(|len| len.next_multiple_of(BAND) as f64);
        (self.survey.density * rows * columns) as usize
    }

    fn shares(&self) -> usize {
        let most =
            (SHARES_PER_THREAD * rayon::current_num_threads()).min(self.cpu.lens[Side::A].div_ceil(BAND));
        (self.kept_pairs() / MIN_SHARE_PAIRS).clamp(1, most)
    }

    pub fn run(&self, stored: Option<&StoredKernel>) -> Sums {
        self.over(stored.map_or_else(|| self.shares(), |stored| stored.shares.len()), stored, Keep::Nothing).0
    }

    /// The same, which also stores what the budget has room for.
    pub fn run_and_store(&self) -> (Sums, StoredKernel) {
        // Shares differ a little in size, and what they leave unused goes back to the budget.
        let wanted = 2 * self.kept_pairs().div_ceil(STRIP * T::LANES) * TILE_BYTES;
        let (memory, count) = (self.cpu.budget.reserve_up_to(wanted), self.shares());
        self.keeping(count, Keep::Bands(memory.bytes() / TILE_BYTES / count), memory)
    }

    /// The same, which also draws a sketch. It does nothing if a sketch would be too large a part of the kernel to save
    /// time, or if the budget has no room for a useful one.
    pub fn run_and_sketch(&self) -> Option<(Sums, StoredKernel)> {
        let [strips_a, strips_b] = self.cpu.lens.map(|len| len.div_ceil(BAND) * BAND_STRIPS);
        let kept = self.kept_pairs() / (STRIP * T::LANES);
        let (fewest, wanted) = self.cpu.strategy.sample_size(kept, TILE_BYTES, strips_a.max(strips_b))?;
        let memory = self.cpu.budget.reserve_up_to(wanted * TILE_BYTES);
        let tiles = memory.bytes() / TILE_BYTES;
        (tiles >= fewest).then(|| self.keeping(self.shares(), Keep::Sample(tiles / strips_a), memory))
    }

    fn keeping(&self, count: usize, keep: Keep, mut memory: Reservation) -> (Sums, StoredKernel) {
        let (sums, shares) = self.over(count, None, keep);
        memory.shrink_to(shares.iter().map(|share| share.tiles() * TILE_BYTES).sum());
        (sums, StoredKernel { shares, _memory: memory })
    }

    /// In `count` shares.
    fn over(&self, count: usize, stored: Option<&StoredKernel>, keep: Keep) -> (Sums, Vec<StoredShare>) {
        let (evaluator, nothing) =
            (Evaluator::new(self.cpu, self.survey, self.cost_shifts.is_some()), StoredShare::default());
        let rows = self.cpu.lens[Side::A];
        let share = |index: usize| {
            let bands = (index..rows.div_ceil(BAND)).step_by(count);
            let mut new = StoredShare::with_room(match keep {
                Keep::Nothing => 0,
                Keep::Bands(tiles) => tiles,
                Keep::Sample(draws) => draws * bands.len() * BAND_STRIPS,
            });
            let old = stored.map_or(&nothing, |stored| &stored.shares[index]);
            let sums =
                dispatch!(self.cpu.level, simd => self.share(simd, &evaluator, bands, old, (keep, &mut new)));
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
        let rows = (0..rows).map(|i| parts[i / BAND % count].0[i / BAND / count * BAND + i % BAND]).collect();
        let pairs = parts.iter().map(|part| part.2).sum::<usize>().min(self.cpu.lens[0] * self.cpu.lens[1]);
        (Sums { rows, columns, pairs }, parts.into_iter().map(|part| part.1).collect())
    }

    /// The sums of a share's rows, band after band, and its part of the columns'.
    #[inline(always)]
    fn share<S: Simd>(
        &self,
        simd: S,
        evaluator: &Evaluator<T>,
        bands: impl ExactSizeIterator<Item = usize>,
        stored: &StoredShare,
        (keep, new): (Keep, &mut StoredShare),
    ) -> Sums {
        let (len, count) = (self.cpu.lens[Side::A], bands.len());
        let width = if let RowFactors::None = self.row_factors {
            0
        } else {
            self.cpu.lens[Side::B].next_multiple_of(T::LANES)
        };
        let mut sums = Sums { rows: vec![[0.0; 2]; count * BAND], columns: vec![0.0; width], pairs: 0 };
        let (mut recent, mut scratch) = (vec![T::default(); width], <[Scratch; BAND_STRIPS]>::default());
        for (at, band) in bands.enumerate() {
            checkpoint();
            let is_idle = matches!(self.row_factors, RowFactors::Given(factors)
                if factors[band * BAND..len.min((band + 1) * BAND)].iter().all(|&factor| factor == 0.0));
            let is_stored = at * BAND_STRIPS < stored.strips();
            if !is_idle && !is_stored {
                sums.pairs += evaluator.band(simd, band, &mut scratch);
                if matches!(keep, Keep::Bands(_)) && new.strips() == at * BAND_STRIPS {
                    new.add_band(&scratch);
                }
            }
            for (strip, scratch) in scratch.iter().enumerate().filter(|_| !is_idle) {
                let tiles = if is_stored { stored.strip(at * BAND_STRIPS + strip) } else { scratch.tiles() };
                sums.pairs += if is_stored { tiles.panels.len() * STRIP * T::LANES } else { 0 };
                let own = &mut sums.rows[at * BAND + strip * STRIP..][..STRIP];
                if let Some(factors) = self.column_factors {
                    let totals = tiles.row_sums::<T, S>(simd, factors);
                    own.iter_mut().zip(totals).for_each(|(row, sum)| row[0] = sum);
                    if let Keep::Sample(draws) = keep {
                        new.add_sample::<T, S>(
                            simd,
                            tiles,
                            (factors, totals),
                            (draws, band * BAND_STRIPS + strip),
                        );
                    }
                    if let Some(shifts) =
                        evaluator.shifts_a.get(band * BAND_STRIPS + strip).copied().zip(self.cost_shifts)
                    {
                        let exponents = (!is_stored).then(|| scratch.exponents());
                        let costs =
                            tiles.row_costs::<T, S>(simd, factors, shifts, self.survey.sharpness, exponents);
                        own.iter_mut().zip(costs).for_each(|(row, cost)| row[1] = cost);
                    }
                }
                let mut factors = [T::default(); STRIP];
                for ((factor, row), &[sum, _]) in
                    factors.iter_mut().zip(band * BAND + strip * STRIP..len).zip(&*own)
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
            if (at + 1) % BANDS_PER_SUM == 0 || at + 1 == count {
                sums.columns
                    .iter_mut()
                    .zip(&mut recent)
                    .for_each(|(sum, recent)| *sum += std::mem::take(recent).into());
            }
        }
        sums
    }
}
