//! The CPU backend: SIMD picked at run time, on rayon's threads.

mod absorbed;
mod array;
mod axes;
mod fused;
mod gemm;
mod microkernel;
mod reduce;
mod select;
mod survey;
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
use self::reduce::{Payload, Reduction, SPAN};
use self::select::Selection;
use self::tile::Pairs;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::checkpoint;

use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{
    BEST_STEP, Channels, ENTRIES_STEP, FAR, Form, KernelPass, Kernels, SURVEY_STEP,
};
use crate::ops::lowering::survey::SurveyRequest;
use crate::ops::lowering::{BAND, Coordinates, F32Costs, STRIP, TileMask};
use crate::ops::{Entry, Features, MemoryBudget, Meter, Panels, Processor, Sink};
use crate::strategy::{Path, Strategy, reads_costs_in_place};

/// Rows of one task. They reuse each tile's columns while those are in the cache.
const BLOCK: usize = 64;
/// With fewer blocks of rows per thread, some threads would idle, so the spans of columns run in parallel too.
const MIN_BLOCKS_PER_THREAD: usize = 4;
/// Below this many multiply-adds, waking other threads takes longer than the pass.
const SERIAL_WORK: usize = 1 << 21;
/// A selection takes about this many pairs at a time, which bounds the entries that wait for the sink.
const PAIRS_PER_SELECTION: usize = 1 << 20;

/// A precision that has a matrix product too.
pub(crate) trait Scalar: Float + Gemm {}

impl<T: Float + Gemm> Scalar for T {}

/// A lowered geometry in panels.
pub(crate) struct Cpu<T> {
    level: Level,
    form: Form,
    lens: [usize; 2],
    /// Stored costs are held once, in the panels of b.
    panels: [Arc<Panels<T>>; 2],
    /// The costs, in place of those panels.
    unpacked: Option<F32Costs>,
    /// Every strip of each side.
    strips: [Vec<u32>; 2],
    absorbed: Absorbed,
    strategy: Strategy,
    budget: MemoryBudget,
    meter: Meter,
}

/// The name of an instruction set.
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

/// Per-column numbers in whole strips.
fn in_strips<T: Float>(values: impl ExactSizeIterator<Item = f64>, padding: f64) -> Vec<[T; STRIP]> {
    let mut strips = vec![[T::of(padding); STRIP]; values.len().div_ceil(STRIP)];
    strips.as_flattened_mut().iter_mut().zip(values).for_each(|(slot, value)| *slot = T::of(value));
    strips
}

impl<T: Scalar> Cpu<T> {
    pub fn new(
        level: Level,
        geometry: &impl Coordinates,
        strategy: &Strategy,
        budget: &MemoryBudget,
        meter: &Meter,
    ) -> Self {
        let lens = Side::BOTH.map(|side| geometry.len(side));
        // In f64 a panel has as many points as a strip.
        let unpacked =
            (T::LANES == STRIP && reads_costs_in_place(lens)).then(|| geometry.f32_costs()).flatten();
        let panels = Side::BOTH.map(|side| {
            if geometry.form() != Form::Stored {
                return geometry.panels(side);
            }
            let (points, columns) =
                (if side == Side::B && unpacked.is_none() { lens[side] } else { 0 }, lens[side.other()]);
            Arc::new(Panels::of_lines(points, columns, columns.next_multiple_of(BAND), |first, row, line| {
                geometry.write_costs(row, first, line)
            }))
        });
        let strips = lens.map(|len| (0..len.div_ceil(STRIP) as u32).collect());

        Self {
            level,
            form: geometry.form(),
            lens,
            panels,
            unpacked,
            strips,
            absorbed: Absorbed::default(),
            strategy: *strategy,
            budget: budget.clone(),
            meter: meter.clone(),
        }
    }

    /// Adds a step to the account of the call's work.
    fn record(&self, what: &'static str, pairs: usize) {
        self.meter.record(Processor::cpu::<T>(), self.lens, what, pairs);
    }

    /// The fewest runs of this many rows of a that are worth a thread, in a dense pass.
    fn min_task(&self, rows: usize) -> usize {
        SERIAL_WORK.div_ceil(rows * self.lens[Side::B] * self.strategy.shape.pair_work())
    }

    /// The strips that a pass visits from a row.
    fn strips_of<'a>(&'a self, pass: KernelPass<'a>, row: usize) -> Cow<'a, [u32]> {
        match (pass.pattern, pass.survey.filter(|survey| survey.density < 1.0)) {
            (Some(pattern), _) => pattern.list(row / BAND).into(),
            (None, Some(survey)) => survey.mask.strips(pass.side, row / BAND).into(),
            (None, None) => self.strips[pass.side.other()].as_slice().into(),
        }
    }

    fn pairs(&self, side: Side) -> Pairs<'_, T> {
        Pairs {
            form: self.form,
            side,
            rows: &self.panels[side],
            columns: &self.panels[side.other()],
            unpacked: self.unpacked.as_ref(),
        }
    }

    /// Runs `pick` on every panel, a few at a time, so that the entries in flight stay few. `what` names the pass.
    fn select(
        &self,
        what: &'static str,
        pass: KernelPass,
        sink: Sink,
        pick: impl Fn(&Selection<T>, usize, &[u32]) -> Vec<Entry> + Sync,
    ) -> Result<()> {
        let bias = in_strips(pass.bias.iter().copied(), -FAR);
        let rows = self.lens[pass.side];
        let selection = Selection { level: self.level, pairs: self.pairs(pass.side), bias: &bias, rows };
        let panels = rows.div_ceil(T::LANES);
        let group = (PAIRS_PER_SELECTION / (T::LANES * pass.bias.len())).max(rayon::current_num_threads());
        let visit = |panel: usize| {
            checkpoint();
            let strips = self.strips_of(pass, panel * T::LANES);
            let pairs = T::LANES.min(rows - panel * T::LANES) * pass.bias.len().min(STRIP * strips.len());
            (pick(&selection, panel, &strips), pairs)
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

    /// The online reduction, which stores no score.
    fn stream(&self, pass: KernelPass, channels: Channels) -> Vec<f64> {
        let (rows, columns, width) = (self.lens[pass.side], pass.bias.len(), channels.width());
        let bias = || in_strips(pass.bias.iter().copied(), -FAR);
        let (start, payload) = match channels {
            Channels::None => (bias(), Payload::None),
            Channels::Cost { offsets } => {
                let offsets = in_strips(offsets.iter().copied(), 0.0);
                (vec![[T::default(); STRIP]; offsets.len()], Payload::Cost { bias: bias(), offsets })
            }
            Channels::Features(Features { count, value, sloped }) => (
                bias(),
                Payload::Features {
                    values: Panels::pack(columns, count, count.next_multiple_of(FEATURE_BLOCK), value),
                    sloped,
                },
            ),
        };
        let pairs = self.pairs(pass.side);
        let reduction =
            Reduction { pairs, sharpness: pass.sharpness, start: &start, payload: &payload, width };

        // Reduces consecutive rows that visit the same strips.
        let run = |first_row: usize, strips: &[u32], result: &mut [f64]| {
            let span = |strips: &[u32], result: &mut [f64]| {
                checkpoint();
                dispatch!(self.level, simd => reduction.span(simd, first_row / T::LANES, strips, result));
            };
            let (first, rest) = strips.split_at(strips.len().min(SPAN));
            span(first, result);
            let len = result.len();
            let partial = |strips: &[u32]| {
                let mut partial = vec![0.0; len];
                span(strips, &mut partial);
                partial
            };
            if rows < MIN_BLOCKS_PER_THREAD * BLOCK * rayon::current_num_threads() && !rest.is_empty() {
                let partials: Vec<_> = rest.par_chunks(SPAN).map(partial).collect();
                partials.iter().for_each(|partial| reduction.merge(result, partial));
            } else {
                rest.chunks(SPAN).for_each(|strips| reduction.merge(result, &partial(strips)));
            }
        };
        // Reduces a block of rows, and returns the number of pairs that it visited.
        let block = |(block, mut result): (usize, &mut [f64])| {
            let (mut row, mut pairs) = (block * BLOCK, 0);
            while !result.is_empty() {
                let strips = self.strips_of(pass, row);
                let has_same_strips = |&offset: &usize| match &strips {
                    Cow::Borrowed(strips) => std::ptr::eq(*strips, &*self.strips_of(pass, row + offset)),
                    Cow::Owned(_) => offset == 0,
                };
                let len = ((0..result.len() / width).step_by(BAND).take_while(has_same_strips).count()
                    * BAND)
                    .min(result.len() / width);
                let (own, rest) = result.split_at_mut(len * width);
                run(row, &strips, own);
                pairs += len * columns.min(STRIP * strips.len());
                (row, result) = (row + len, rest);
            }
            pairs
        };
        let mut result = vec![0.0; rows * width];

        let pairs = if rows.saturating_mul(columns).saturating_mul(self.strategy.shape.pair_work() + width)
            < SERIAL_WORK
        {
            result.chunks_mut(BLOCK * width).enumerate().map(block).sum()
        } else {
            result.par_chunks_mut(BLOCK * width).enumerate().map(block).sum()
        };
        self.record(channels.step_name(pairs == rows * columns), pairs);
        result
    }
}

impl<T: Scalar> Kernels for Cpu<T> {
    type Float = T;

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        if pass.pattern.is_some() && self.strategy.allows(Path::TileSearch) {
            self.meter.record_path(Path::TileSearch);
        }
        Ok(match (pass.survey, pass.side, channels) {
            (Some(survey), Side::A, Channels::None) => self.absorbed.reduce_rows(self, survey, pass, None),
            (Some(survey), Side::A, Channels::Cost { offsets }) => {
                self.absorbed.reduce_rows(self, survey, pass, Some(offsets))
            }
            (Some(survey), Side::B, Channels::None) => self.absorbed.reduce_columns(self, survey, pass),
            _ => self.stream(pass, channels),
        })
    }

    fn have_sketch(&self, sharpness: f64) -> bool {
        self.absorbed.has_sketch(sharpness)
    }

    fn survey(&self, request: SurveyRequest) -> Option<(TileMask, Vec<f64>)> {
        self.absorbed.free();
        self.meter.record_path(Path::Screening);
        self.record(SURVEY_STEP, self.lens[0] * self.lens[1]);
        Some(survey::survey(self, request))
    }

    fn release(&self) {
        self.absorbed.free();
    }

    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
        self.select(BEST_STEP, pass, sink, |selection, panel, strips| selection.best(panel, strips, k))
    }

    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
        self.select(ENTRIES_STEP, pass, sink, |selection, panel, strips| {
            selection.above(panel, strips, floors)
        })
    }
}
