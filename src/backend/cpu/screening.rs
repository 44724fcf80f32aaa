//! The CPU's [screening pass](crate::ops::lowering::screening): a dense pass that finds the tiles that hold
//! mass.
//!
//! With β the inverse temperature, `s_j` the shifts (absorbed potentials) of b and θ the threshold on kernel
//! entries:
//!
//! ```text
//! m_it = max over the columns j of tile t of (s_j − cost_ij)
//! s_i  = −log₂(Σ_t 2^(β m_it)) / β
//! tile t is kept if 2^(β (s_i + m_it)) ≥ θ for any of its rows i
//! ```
//!
//! Only each row's maximum in each tile is needed, so there is one exponential per row and tile instead of
//! one per pair.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use rayon::prelude::*;

use super::{BLOCK_ROWS, Cpu, GemmFloat, in_column_tiles};
use crate::model::Side;
use crate::numeric::checkpoint;
use crate::numeric::simd::{Exp2, Vector, log2};
use crate::ops::lowering::kernels::{FAR, LOWEST, UNREACHABLE};
use crate::ops::lowering::screening::ScreeningRequest;
use crate::ops::lowering::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS, TileMask};

/// Scores every pair, to find the tiles that later passes must visit. Returns the mask of the tiles that have
/// a kernel entry at or above the request's threshold, and the shifts (absorbed potentials) of a: about minus
/// each row's log-sum-exp, or −[`FAR`] for a row with no finite score.
pub(super) fn screen_tiles<T: GemmFloat>(cpu: &Cpu<T>, request: ScreeningRequest) -> (TileMask, Vec<f64>) {
    let mut mask = TileMask::empty(cpu.lens, &cpu.budget);
    let (row_words, grain, mut shifts) = (mask.row_words(), mask.grain(), vec![0.0; cpu.lens[Side::A]]);
    let screener =
        Screener { cpu, request, shifts_b: in_column_tiles(request.shifts.iter().copied(), -FAR), grain };
    let blocks = mask
        .words_mut()
        .par_chunks_mut(BLOCK_ROWS / TILE_ROWS * row_words)
        .zip(shifts.par_chunks_mut(BLOCK_ROWS));
    blocks.enumerate().with_min_len(cpu.min_blocks_per_task(BLOCK_ROWS)).for_each_init(
        Vec::new,
        |tile_maxima, (block, (words, shifts))| {
            checkpoint();
            dispatch!(cpu.level, simd => {
                screener.screen_block(simd, block * BLOCK_ROWS / T::LANES, tile_maxima, words, shifts)
            });
        },
    );
    (mask, shifts)
}

/// The inputs of one screening pass (the dense pass that finds the tiles that hold mass), shared by its
/// threads.
struct Screener<'a, T> {
    cpu: &'a Cpu<T>,
    request: ScreeningRequest<'a>,
    /// The shifts (absorbed potentials) of b's points, in kernel units, which take the place of the bias in
    /// the scores.
    shifts_b: Vec<[T; TILE_COLUMNS]>,
    /// The width of the tile that one bit of the mask of kept tiles covers, in units of [`TILE_ROWS`]
    /// columns. It is 1 unless memory is short.
    grain: usize,
}

impl<T: GemmFloat> Screener<'_, T> {
    /// Finds the tiles that hold mass for one block of a's rows, starting at the SIMD group `first_panel`.
    /// Sets their bits in the mask's `words`, and writes the rows' `shifts` (absorbed potentials).
    /// `tile_maxima` is scratch memory.
    #[inline(always)]
    fn screen_block<S: Simd>(
        &self,
        simd: S,
        first_panel: usize,
        tile_maxima: &mut Vec<T>,
        words: &mut [u32],
        shifts: &mut [f64],
    ) {
        let (pairs, column_tiles) = (self.cpu.pairs(Side::A), &self.cpu.column_tiles[Side::B]);
        let (panels, tiles) = (
            shifts.len().div_ceil(T::LANES),
            column_tiles.len().div_ceil(COLUMN_TILES_PER_ROW_TILE * self.grain),
        );
        tile_maxima.resize(panels * tiles * T::LANES, T::default());
        let mut scores = [[T::splat(simd, 0.0); TILE_COLUMNS]; COLUMN_TILES_PER_ROW_TILE];
        // The loop over panels is the inner one, so that they all reuse the tile's columns from the cache.
        for (tile, column_tiles) in column_tiles.chunks(COLUMN_TILES_PER_ROW_TILE * self.grain).enumerate() {
            for panel in 0..panels {
                let mut top = T::splat(simd, LOWEST);
                for column_tiles in column_tiles.chunks(COLUMN_TILES_PER_ROW_TILE) {
                    top = top.max(pairs.fill_scores(
                        simd,
                        first_panel + panel,
                        column_tiles,
                        &self.shifts_b,
                        &mut scores,
                    ));
                }
                top.store_slice(&mut tile_maxima[(panel * tiles + tile) * T::LANES..][..T::LANES]);
            }
        }

        let ScreeningRequest { inverse_temperature, log_threshold, .. } = self.request;
        let (exp2, row_words) = (Exp2::<T, S>::new(simd, inverse_temperature), tiles.div_ceil(32));
        for (panel, (tile_maxima, shifts)) in
            tile_maxima.chunks_exact(tiles * T::LANES).zip(shifts.chunks_mut(T::LANES)).enumerate()
        {
            let (mut top, mut sum) = (T::splat(simd, LOWEST), T::splat(simd, 0.0));
            for line in tile_maxima.chunks_exact(T::LANES) {
                top = top.max(Vector::<T, S>::from_slice(simd, line));
            }
            for line in tile_maxima.chunks_exact(T::LANES) {
                sum = exp2.add_to(sum, Vector::<T, S>::from_slice(simd, line) - top);
            }
            // The log-sum-exp of a row's tile maxima, which lies between its maximum score and its full
            // log-sum-exp.
            let levels =
                log2::<T, S>(simd, sum.max(T::of(1.0))).mul_add(T::of(1.0 / inverse_temperature), top);
            for (shift, &level) in shifts.iter_mut().zip(levels.as_slice()) {
                *shift = if level.into() < UNREACHABLE { -FAR } else { -level.into() };
            }
            let mut floors = (levels + T::of(log_threshold / inverse_temperature)).max(T::of(UNREACHABLE));
            floors.as_mut_slice()[shifts.len()..].fill(T::of(FAR));
            let words = &mut words[panel * T::LANES / TILE_ROWS * row_words..][..row_words];
            for (tile, line) in tile_maxima.chunks_exact(T::LANES).enumerate() {
                let is_kept = Vector::<T, S>::from_slice(simd, line).simd_ge(floors).any_true();
                words[tile / 32] |= u32::from(is_kept) << (tile % 32);
            }
        }
    }
}
