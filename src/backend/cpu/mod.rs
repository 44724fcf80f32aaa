//! The CPU backend: SIMD picked at run time, on rayon's threads.

mod absorbed;
mod absorbed_features;
mod array;
mod axes;
mod elementwise;
mod gemm;
mod math;
mod microkernel;
mod reduce;
mod select;
mod sieve;
mod tile;

use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use self::absorbed::Absorbed;
pub(super) use self::array::CpuArray;
pub(super) use self::axes::CpuAxes;
pub(crate) use self::elementwise::{exponentiate, take_logs};
use self::gemm::Gemm;
use self::math::Float;
use self::microkernel::FEATURE_BLOCK;
use self::reduce::{Payload, Reduction, SPAN};
use self::select::Selection;
pub(super) use self::sieve::Sieve;
use self::tile::Pairs;
use super::lowered::kernels::{Channels, FAR, Form, KernelPass, Kernels, STRIP};
use super::lowered::pattern::BAND;
use super::lowered::{Number, Panels, Points};
use super::{Entry, Features, Outlook, Sink};
use crate::error::Result;
use crate::model::Side;
use crate::model::partition::LOW_DIMENSION;

/// Rows that share one thread and one trip over the columns.
const BLOCK: usize = 64;
/// Below this many multiply-adds, waking other threads takes longer than the pass.
const SERIAL_WORK: usize = 1 << 21;

pub(super) trait Scalar: Float + Number + Gemm {}

impl<T: Float + Number + Gemm> Scalar for T {}

pub(super) struct Cpu<T> {
    level: Level,
    form: Form,
    lens: [usize; 2],
    panels: [Panels<T>; 2],
    /// Every strip of each side.
    strips: [Vec<u32>; 2],
    absorbed: Option<Absorbed<T>>,
}

/// The name of an instruction set.
pub(super) fn instruction_set(level: Level) -> &'static str {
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
fn in_strips<T: Number>(values: impl ExactSizeIterator<Item = f64>, padding: f64) -> Vec<[T; STRIP]> {
    let mut strips = vec![[T::of(padding); STRIP]; values.len().div_ceil(STRIP)];
    strips.as_flattened_mut().iter_mut().zip(values).for_each(|(slot, value)| *slot = T::of(value));
    strips
}

impl<T: Scalar> Cpu<T> {
    pub fn new(level: Level, lowering: &impl Points, shortcuts: bool) -> Self {
        let lens = Side::BOTH.map(|side| lowering.len(side));
        let panels = Side::BOTH.map(|side| {
            let dimension = lowering.dimension(side);
            let lines =
                if lowering.form() == Form::Stored { dimension.next_multiple_of(STRIP) } else { dimension };
            Panels::pack(lens[side], dimension, lines, |point, k| lowering.coordinate(side, point, k))
        });
        let strips = lens.map(|len| (0..len.div_ceil(STRIP) as u32).collect());
        let costly = lowering.form() == Form::Stored || lowering.dimension(Side::A) > LOW_DIMENSION;
        let absorbed = (shortcuts && costly && Self::can_store(lens)).then(Absorbed::default);
        Self { level, form: lowering.form(), lens, panels, strips, absorbed }
    }

    /// Whether a stored kernel of this size fits.
    pub fn can_store(lens: [usize; 2]) -> bool {
        Absorbed::<T>::fits(lens)
    }

    /// Multiply-adds per streamed pair, counting the exponential as twelve.
    fn pair_work(&self) -> usize {
        12 + if self.form == Form::Stored { 0 } else { self.panels[0].lines() }
    }

    /// The strips that a pass visits from a row.
    fn strips_of<'a>(&'a self, pass: KernelPass<'a>, row: usize) -> &'a [u32] {
        pass.pattern.map_or(&self.strips[pass.side.other()], |pattern| pattern.list(row / BAND))
    }

    fn pairs(&self, side: Side) -> Pairs<'_, T> {
        Pairs { form: self.form, rows: &self.panels[side], columns: &self.panels[side.other()] }
    }

    /// Runs `pick` on every panel, a few at a time, so that the entries in flight stay few.
    fn select(
        &self,
        pass: KernelPass,
        sink: Sink,
        pick: impl Fn(&Selection<T>, usize, &[u32]) -> Vec<Entry> + Sync,
    ) -> Result<()> {
        let bias = in_strips(pass.bias.iter().copied(), -FAR);
        let rows = self.lens[pass.side];
        let selection = Selection { level: self.level, pairs: self.pairs(pass.side), bias: &bias, rows };
        let panels = rows.div_ceil(T::LANES);
        let group = ((1 << 20) / (T::LANES * pass.bias.len())).max(rayon::current_num_threads());
        (0..panels).step_by(group).try_for_each(|first| {
            let found: Vec<_> = (first..panels.min(first + group))
                .into_par_iter()
                .map(|panel| pick(&selection, panel, self.strips_of(pass, panel * T::LANES)))
                .collect();
            found.into_iter().flatten().try_for_each(&mut *sink)
        })
    }

    /// A reduction that computes each score as it goes.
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

        // Rows that visit the same strips.
        let run = |first_row: usize, result: &mut [f64]| {
            let span = |strips: &[u32], result: &mut [f64]| {
                dispatch!(self.level, simd => reduction.span(simd, first_row / T::LANES, strips, result));
            };
            let strips = self.strips_of(pass, first_row);
            let (first, rest) = strips.split_at(strips.len().min(SPAN));
            span(first, result);
            let len = result.len();
            let partial = |strips: &[u32]| {
                let mut partial = vec![0.0; len];
                span(strips, &mut partial);
                partial
            };
            if rows < 4 * BLOCK * rayon::current_num_threads() && !rest.is_empty() {
                // Too few blocks to fill the threads, so the spans share them.
                let partials: Vec<_> = rest.par_chunks(SPAN).map(partial).collect();
                partials.iter().for_each(|partial| reduction.merge(result, partial));
            } else {
                rest.chunks(SPAN).for_each(|strips| reduction.merge(result, &partial(strips)));
            }
        };
        let block = |(block, mut result): (usize, &mut [f64])| {
            let mut row = block * BLOCK;
            while !result.is_empty() {
                let shares = |offset: &usize| {
                    std::ptr::eq(self.strips_of(pass, row), self.strips_of(pass, row + offset))
                };
                let len = ((0..result.len() / width).step_by(BAND).take_while(shares).count() * BAND)
                    .min(result.len() / width);
                let (own, rest) = result.split_at_mut(len * width);
                run(row, own);
                (row, result) = (row + len, rest);
            }
        };
        let mut result = vec![0.0; rows * width];

        if rows.saturating_mul(columns).saturating_mul(self.pair_work() + width) < SERIAL_WORK {
            result.chunks_mut(BLOCK * width).enumerate().for_each(block);
        } else {
            result.par_chunks_mut(BLOCK * width).enumerate().for_each(block);
        }
        result
    }
}

impl<T: Scalar> Kernels for Cpu<T> {
    const ROUNDOFF: f64 = 0.5 / (1u64 << T::MANTISSA_BITS) as f64;

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        Ok(match &self.absorbed {
            Some(absorbed) if pass.slack > 0.0 => absorbed.reduce(self, pass, channels),
            _ => self.stream(pass, channels),
        })
    }

    fn stores_kernel(&self) -> bool {
        self.absorbed.is_some()
    }

    fn expect(&self, outlook: Outlook) {
        self.absorbed.iter().for_each(|absorbed| absorbed.expect(outlook));
    }

    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
        self.select(pass, sink, |selection, panel, strips| selection.best(panel, strips, k))
    }

    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
        self.select(pass, sink, |selection, panel, strips| selection.above(panel, strips, floors))
    }
}
