//! The dense pass of a [screening pass](crate::ops::lowering::screening). It needs only the highest score of each row in each tile,
//! so it takes one exponential a tile and none a pair.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use rayon::prelude::*;

use super::{BLOCK, Cpu, GemmFloat, in_column_tiles};
use crate::model::Side;
use crate::numeric::checkpoint;
use crate::numeric::simd::{Exp2, Vector, log2};
use crate::ops::lowering::kernels::{FAR, LOWEST, UNREACHABLE};
use crate::ops::lowering::screening::ScreeningRequest;
use crate::ops::lowering::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS, TileMask};

pub(super) fn screening<T: GemmFloat>(cpu: &Cpu<T>, request: ScreeningRequest) -> (TileMask, Vec<f64>) {
    let mut mask = TileMask::empty(cpu.lens, &cpu.budget);
    let (row_words, grain, mut shifts) = (mask.row_words(), mask.grain(), vec![0.0; cpu.lens[Side::A]]);
    let screener =
        Screener { cpu, request, start: in_column_tiles(request.shifts.iter().copied(), -FAR), grain };
    let blocks =
        mask.words_mut().par_chunks_mut(BLOCK / TILE_ROWS * row_words).zip(shifts.par_chunks_mut(BLOCK));
    blocks.enumerate().with_min_len(cpu.min_task(BLOCK)).for_each_init(
        Vec::new,
        |tops, (block, (words, shifts))| {
            checkpoint();
            dispatch!(cpu.level, simd => screener.block(simd, block * BLOCK / T::LANES, tops, words, shifts));
        },
    );
    (mask, shifts)
}

struct Screener<'a, T> {
    cpu: &'a Cpu<T>,
    request: ScreeningRequest<'a>,
    /// The shifts of b.
    start: Vec<[T; TILE_COLUMNS]>,
    grain: usize,
}

impl<T: GemmFloat> Screener<'_, T> {
    /// Writes the mask's `words` and the `shifts` of the rows from `first_panel` on. `tops` is scratch memory.
    #[inline(always)]
    fn block<S: Simd>(
        &self,
        simd: S,
        first_panel: usize,
        tops: &mut Vec<T>,
        words: &mut [u32],
        shifts: &mut [f64],
    ) {
        let (pairs, column_tiles) = (self.cpu.pairs(Side::A), &self.cpu.column_tiles[Side::B]);
        let (panels, tiles) = (
            shifts.len().div_ceil(T::LANES),
            column_tiles.len().div_ceil(COLUMN_TILES_PER_ROW_TILE * self.grain),
        );
        tops.resize(panels * tiles * T::LANES, T::default());
        let mut scores = [[T::splat(simd, 0.0); TILE_COLUMNS]; COLUMN_TILES_PER_ROW_TILE];
        // The panels take turns on a tile's columns while those are in the cache.
        for (tile, column_tiles) in column_tiles.chunks(COLUMN_TILES_PER_ROW_TILE * self.grain).enumerate() {
            for panel in 0..panels {
                let mut top = T::splat(simd, LOWEST);
                for column_tiles in column_tiles.chunks(COLUMN_TILES_PER_ROW_TILE) {
                    top = top.max(pairs.fill(
                        simd,
                        first_panel + panel,
                        column_tiles,
                        &self.start,
                        &mut scores,
                    ));
                }
                top.store_slice(&mut tops[(panel * tiles + tile) * T::LANES..][..T::LANES]);
            }
        }

        let ScreeningRequest { inverse_temperature, log_threshold, .. } = self.request;
        let (exp2, row_words) = (Exp2::<T, S>::new(simd, inverse_temperature), tiles.div_ceil(32));
        for (panel, (tops, shifts)) in
            tops.chunks_exact(tiles * T::LANES).zip(shifts.chunks_mut(T::LANES)).enumerate()
        {
            let (mut top, mut sum) = (T::splat(simd, LOWEST), T::splat(simd, 0.0));
            for line in tops.chunks_exact(T::LANES) {
                top = top.max(Vector::<T, S>::from_slice(simd, line));
            }
            for line in tops.chunks_exact(T::LANES) {
                sum = exp2.add_to(sum, Vector::<T, S>::from_slice(simd, line) - top);
            }
            // This lies between a row's highest score and its log-sum-exp.
            let levels =
                log2::<T, S>(simd, sum.max(T::of(1.0))).mul_add(T::of(1.0 / inverse_temperature), top);
            for (shift, &level) in shifts.iter_mut().zip(levels.as_slice()) {
                *shift = if level.into() < UNREACHABLE { -FAR } else { -level.into() };
            }
            let mut floors = (levels + T::of(log_threshold / inverse_temperature)).max(T::of(UNREACHABLE));
            floors.as_mut_slice()[shifts.len()..].fill(T::of(FAR));
            let words = &mut words[panel * T::LANES / TILE_ROWS * row_words..][..row_words];
            for (tile, line) in tops.chunks_exact(T::LANES).enumerate() {
                let is_kept = Vector::<T, S>::from_slice(simd, line).simd_ge(floors).any_true();
                words[tile / 32] |= u32::from(is_kept) << (tile % 32);
            }
        }
    }
}
