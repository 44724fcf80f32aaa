//! The CPU backend. Its kernels use the SIMD instruction set detected at run time, and run on rayon's
//! threads.

mod absorbed;
mod array;
mod axes;
mod fused;
mod gemm;
mod microkernel;
mod reduce;
mod screening;
mod select;
mod tile;

use std::borrow::Cow;
use std::sync::Arc;

use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use self::absorbed::Absorbed;
pub(crate) use self::array::CpuArray;
pub(crate) use self::axes::CpuAxes;
use self::gemm::Gemm;
use self::microkernel::FEATURE_BLOCK;
use self::reduce::{ChannelData, CpuReduction, SPAN_COLUMN_TILES};
use self::select::EntrySelection;
use self::tile::Pairs;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::checkpoint;

use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{
    BEST_STEP, Channels, ENTRIES_STEP, FAR, Form, KernelPass, Kernels, SCREENING_STEP,
};
use crate::ops::lowering::screening::ScreeningRequest;
use crate::ops::lowering::{Coordinates, F32Costs, TILE_COLUMNS, TILE_ROWS, TileMask};
use crate::ops::{Entry, Features, MemoryBudget, Meter, Panels, Processor, Sink};
use crate::strategy::{Path, Strategy, reads_costs_in_place};

/// The number of rows in one block, the unit of parallel work in a CPU log-sum-exp or screening pass. The
/// rows of a block reuse each chunk of columns while it is in the cache.
const BLOCK_ROWS: usize = 64;
/// The fewest blocks of rows per thread that keep all threads busy. A log-sum-exp pass with fewer is also
/// parallelised over ranges of columns.
const MIN_BLOCKS_PER_THREAD: usize = 4;
/// The fewest multiply-adds for which work is run in parallel. Below this, waking the other threads takes
/// longer than the work itself.
const MIN_PARALLEL_WORK: usize = 1 << 21;
/// The approximate number of pairs that a top-k or threshold pass scans before it hands its entries to the
/// sink. This bounds the memory of the buffered entries.
const PAIRS_PER_SELECTION: usize = 1 << 20;

/// A floating-point type (`f32` or `f64`) that has both SIMD vectors and a dense matrix product (GEMM).
pub(crate) trait GemmFloat: Float + Gemm {}

impl<T: Float + Gemm> GemmFloat for T {}

/// The CPU's kernels for one geometry, with its points or costs rescaled to kernel units and packed into
/// panels (one point per SIMD lane) of precision `T`.
pub(crate) struct Cpu<T> {
    /// The SIMD instruction set to dispatch to.
    level: Level,
    form: Form,
    /// The numbers of points of a and of b.
    lens: [usize; 2],
    /// The coordinates of each side's points, packed for SIMD loads. A cost matrix is packed only once, as
    /// b's entry, and a's is then empty.
    panels: [Arc<Panels<T>>; 2],
    /// The user's f32 cost matrix, if it is large and the kernels are f64: they then read it in place, and no
    /// packed copy is made. Otherwise `None`.
    in_place_costs: Option<F32Costs>,
    /// The indices `0, 1, …` of all the column tiles of each side's points: the list that a dense pass
    /// visits.
    column_tiles: [Vec<u32>; 2],
    absorbed: Absorbed,
    strategy: Strategy,
    budget: MemoryBudget,
    meter: Meter,
}

/// Returns the display name of the SIMD instruction set of `level`, such as "AVX2".
pub(crate) fn instruction_set(level: Level) -> &'static str {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    let sets = [
        (level.as_avx512().is_some(), "AVX-512"),
        (level.as_avx2().is_some(), "AVX2"),
        (level.as_sse2().is_some(), "SSE"),
    ];
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64")))]
    let sets = [(cfg!(target_arch = "aarch64") && !level.is_fallback(), "NEON")];
    sets.into_iter().find(|set| set.0).map_or("no SIMD", |set| set.1)
}

/// Rounds one value per column to `T` and groups them by column tile, filling the last tile with `padding`.
fn in_column_tiles<T: Float>(
    values: impl ExactSizeIterator<Item = f64>,
    padding: f64,
) -> Vec<[T; TILE_COLUMNS]> {
    let mut column_tiles = vec![[T::of(padding); TILE_COLUMNS]; values.len().div_ceil(TILE_COLUMNS)];
    column_tiles.as_flattened_mut().iter_mut().zip(values).for_each(|(slot, value)| *slot = T::of(value));
    column_tiles
}

impl<T: GemmFloat> Cpu<T> {
    /// Packs `geometry` for the CPU's SIMD kernels. Kernel entries that later passes cache count against the
    /// memory `budget`, and `meter` records the passes for the work report.
    pub fn new(
        level: Level,
        geometry: &impl Coordinates,
        strategy: &Strategy,
        budget: &MemoryBudget,
        meter: &Meter,
    ) -> Self {
        let lens = Side::BOTH.map(|side| geometry.len(side));
        // Reading the user's cost matrix without a packed copy needs a SIMD vector to have as many lanes as a
        // column tile has columns, which holds only in f64.
        let in_place_costs =
            (T::LANES == TILE_COLUMNS && reads_costs_in_place(lens)).then(|| geometry.f32_costs()).flatten();
        let panels = Side::BOTH.map(|side| {
            if geometry.form() != Form::Stored {
                return geometry.panels(side);
            }
            let (points, columns) = (
                if side == Side::B && in_place_costs.is_none() { lens[side] } else { 0 },
                lens[side.other()],
            );
            Arc::new(Panels::of_lines(
                points,
                columns,
                columns.next_multiple_of(TILE_ROWS),
                |first, row, line| geometry.write_costs(row, first, line),
            ))
        });
        let column_tiles = lens.map(|len| (0..len.div_ceil(TILE_COLUMNS) as u32).collect());

        Self {
            level,
            form: geometry.form(),
            lens,
            panels,
            in_place_costs,
            column_tiles,
            absorbed: Absorbed::default(),
            strategy: *strategy,
            budget: budget.clone(),
            meter: meter.clone(),
        }
    }

    /// Adds to the call's work report one step, described by `what`, that visited `pairs` pairs of points.
    fn record(&self, what: &'static str, pairs: usize) {
        self.meter.record(Processor::cpu::<T>(), self.lens, what, pairs);
    }

    /// Returns how many blocks of `block_rows` rows of a, each against all of b, one parallel task needs to
    /// be worth waking a thread.
    fn min_blocks_per_task(&self, block_rows: usize) -> usize {
        MIN_PARALLEL_WORK.div_ceil(block_rows * self.lens[Side::B] * self.strategy.shape.pair_work())
    }

    /// Returns the column tiles that `pass` visits for `row`: those that the bounding-box search listed (the
    /// pass's `pattern`), or else those that an earlier dense screening pass found to hold mass, or else all.
    fn column_tiles_of<'a>(&'a self, pass: KernelPass<'a>, row: usize) -> Cow<'a, [u32]> {
        match (pass.pattern, pass.screening.filter(|screening| screening.density < 1.0)) {
            (Some(pattern), _) => pattern.list(row / TILE_ROWS).into(),
            (None, Some(screening)) => screening.mask.column_tiles(pass.side, row / TILE_ROWS).into(),
            (None, None) => self.column_tiles[pass.side.other()].as_slice().into(),
        }
    }

    /// Returns the data from which to compute scores, with the points of `side` as rows.
    fn pairs(&self, side: Side) -> Pairs<'_, T> {
        Pairs {
            form: self.form,
            side,
            rows: &self.panels[side],
            columns: &self.panels[side.other()],
            in_place_costs: self.in_place_costs.as_ref(),
        }
    }

    /// Runs a top-k or threshold pass: calls `pick(selection, panel, column_tiles)` on every panel (SIMD
    /// group of rows) and sends the entries that it returns to `sink`. Panels are processed a few at a time
    /// to bound the buffered entries. `what` names the pass in the work report.
    fn select(
        &self,
        what: &'static str,
        pass: KernelPass,
        sink: Sink,
        pick: impl Fn(&EntrySelection<T>, usize, &[u32]) -> Vec<Entry> + Sync,
    ) -> Result<()> {
        let bias = in_column_tiles(pass.bias.iter().copied(), -FAR);
        let rows = self.lens[pass.side];
        let selection = EntrySelection { level: self.level, pairs: self.pairs(pass.side), bias: &bias, rows };
        let panels = rows.div_ceil(T::LANES);
        let group = (PAIRS_PER_SELECTION / (T::LANES * pass.bias.len())).max(rayon::current_num_threads());
        let visit = |panel: usize| {
            checkpoint();
            let column_tiles = self.column_tiles_of(pass, panel * T::LANES);
            let pairs = T::LANES.min(rows - panel * T::LANES)
                * pass.bias.len().min(TILE_COLUMNS * column_tiles.len());
            (pick(&selection, panel, &column_tiles), pairs)
        };
        let mut pairs = 0;
        let outcome = (0..panels).step_by(group).try_for_each(|first| {
            let found: Vec<_> = (first..panels.min(first + group)).into_par_iter().map(visit).collect();
            pairs += found.iter().map(|(_, pairs)| pairs).sum::<usize>();
            found.into_iter().flat_map(|(entries, _)| entries).try_for_each(&mut *sink)
        });
        self.record(what, pairs);
        outcome
    }

    /// Reduces each row by an online log-sum-exp, which computes the scores on the fly and stores no kernel.
    /// Returns [`Channels::width`] numbers per row: the maximum score, the sum of weights, and any weighted
    /// sums of costs or features that `channels` asks for.
    fn stream(&self, pass: KernelPass, channels: Channels) -> Vec<f64> {
        let (rows, columns, width) = (self.lens[pass.side], pass.bias.len(), channels.width());
        let bias = || in_column_tiles(pass.bias.iter().copied(), -FAR);
        let (start, channel_data) = match channels {
            Channels::None => (bias(), ChannelData::None),
            Channels::Cost { offsets } => {
                let offsets = in_column_tiles(offsets.iter().copied(), 0.0);
                (
                    vec![[T::default(); TILE_COLUMNS]; offsets.len()],
                    ChannelData::Cost { bias: bias(), offsets },
                )
            }
            Channels::Features(Features { count, value, sloped }) => (
                bias(),
                ChannelData::Features {
                    values: Panels::pack(columns, count, count.next_multiple_of(FEATURE_BLOCK), value),
                    sloped,
                },
            ),
        };
        let pairs = self.pairs(pass.side);
        let reduction = CpuReduction {
            pairs,
            inverse_temperature: pass.inverse_temperature,
            start: &start,
            channels: &channel_data,
            width,
        };

        // Computes the log-sum-exp of consecutive rows that share one list of column tiles. The list is cut
        // into spans, whose partial results are merged in f64.
        let run = |first_row: usize, column_tiles: &[u32], result: &mut [f64]| {
            let span = |column_tiles: &[u32], result: &mut [f64]| {
                checkpoint();
                dispatch!(self.level, simd => {
                    reduction.span(simd, first_row / T::LANES, column_tiles, result)
                });
            };
            let (first, rest) = column_tiles.split_at(column_tiles.len().min(SPAN_COLUMN_TILES));
            span(first, result);
            let len = result.len();
            let partial = |column_tiles: &[u32]| {
                let mut partial = vec![0.0; len];
                span(column_tiles, &mut partial);
                partial
            };
            if rows < MIN_BLOCKS_PER_THREAD * BLOCK_ROWS * rayon::current_num_threads() && !rest.is_empty() {
                let partials: Vec<_> = rest.par_chunks(SPAN_COLUMN_TILES).map(partial).collect();
                partials.iter().for_each(|partial| reduction.merge(result, partial));
            } else {
                rest.chunks(SPAN_COLUMN_TILES)
                    .for_each(|column_tiles| reduction.merge(result, &partial(column_tiles)));
            }
        };
        // Computes the log-sum-exp of one block of rows into `result`, and returns the number of pairs that
        // it visited.
        let block = |(block, mut result): (usize, &mut [f64])| {
            let (mut row, mut pairs) = (block * BLOCK_ROWS, 0);
            while !result.is_empty() {
                let column_tiles = self.column_tiles_of(pass, row);
                let has_same_column_tiles = |&offset: &usize| match &column_tiles {
                    Cow::Borrowed(column_tiles) => {
                        std::ptr::eq(*column_tiles, &*self.column_tiles_of(pass, row + offset))
                    }
                    Cow::Owned(_) => offset == 0,
                };
                let len =
                    ((0..result.len() / width).step_by(TILE_ROWS).take_while(has_same_column_tiles).count()
                        * TILE_ROWS)
                        .min(result.len() / width);
                let (run_result, rest) = result.split_at_mut(len * width);
                run(row, &column_tiles, run_result);
                pairs += len * columns.min(TILE_COLUMNS * column_tiles.len());
                (row, result) = (row + len, rest);
            }
            pairs
        };
        let mut result = vec![0.0; rows * width];

        let pairs = if rows.saturating_mul(columns).saturating_mul(self.strategy.shape.pair_work() + width)
            < MIN_PARALLEL_WORK
        {
            result.chunks_mut(BLOCK_ROWS * width).enumerate().map(block).sum()
        } else {
            result.par_chunks_mut(BLOCK_ROWS * width).enumerate().map(block).sum()
        };
        self.record(channels.step_name(pairs == rows * columns), pairs);
        result
    }
}

impl<T: GemmFloat> Kernels for Cpu<T> {
    type Float = T;

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        if pass.pattern.is_some() && self.strategy.allows(Path::TileSearch) {
            self.meter.record_path(Path::TileSearch);
        }
        Ok(match (pass.screening, pass.side, channels) {
            (Some(screening), Side::A, Channels::None) => {
                self.absorbed.reduce_rows(self, screening, pass, None)
            }
            (Some(screening), Side::A, Channels::Cost { offsets }) => {
                self.absorbed.reduce_rows(self, screening, pass, Some(offsets))
            }
            (Some(screening), Side::B, Channels::None) => self.absorbed.reduce_columns(self, screening, pass),
            _ => self.stream(pass, channels),
        })
    }

    fn has_sampled_kernel(&self, inverse_temperature: f64) -> bool {
        self.absorbed.has_sampled_kernel(inverse_temperature)
    }

    fn screening(&self, request: ScreeningRequest) -> Option<(TileMask, Vec<f64>)> {
        self.absorbed.free();
        self.meter.record_path(Path::Screening);
        self.record(SCREENING_STEP, self.lens[0] * self.lens[1]);
        Some(screening::screen_tiles(self, request))
    }

    fn release(&self) {
        self.absorbed.free();
    }

    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
        self.select(BEST_STEP, pass, sink, |selection, panel, column_tiles| {
            selection.best(panel, column_tiles, k)
        })
    }

    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
        self.select(ENTRIES_STEP, pass, sink, |selection, panel, column_tiles| {
            selection.above(panel, column_tiles, floors)
        })
    }
}
