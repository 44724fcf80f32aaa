//! The log-sum-exp along one axis of a grid, at close to the speed of a matrix product.
//!
//! The outputs are taken in row tiles. A row tile's largest entry for each input, its envelope, moves from the table to
//! the data, which leaves a flat table. The inputs are taken in blocks. Within a block, the data less its
//! maximum and the table less its maximum are exponentiated once, and multiplied. Only the blocks' sums are
//! joined in the log domain. A block is as long as it can be while the table's range in it keeps every term that
//! counts from underflowing, so this is exact to rounding at any ε, and ends at one input per block.
//!
//! At a small ε, each output needs only a window of the inputs. Under a squared distance the table has the Monge
//! property, so both ends of the window rise with the output, and bisection over the outputs finds them all.

use std::marker::PhantomData;
use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use super::{GemmFloat, SERIAL_WORK};
use crate::error::Result;
use crate::numeric::checkpoint;
use crate::numeric::simd::{Exp2, Vector, log2};
use crate::ops::adapters::AxisKernels;
use crate::ops::lowering::kernels::{FAR, UNREACHABLE};
use crate::ops::{Meter, Processor};

/// Longer blocks save few more exponentials.
const LONGEST_BLOCK: usize = 64;
/// Data this many times [`widest_range`] below its block's maximum is dropped. What is lost is under a rounding.
const DROPPED_DEPTH: f64 = 1.6;
/// The share of the precision's exponent range that a table may span within a block. In f32 that is 48 binary orders,
/// so its least product with data that is kept is 2^(−48 · 2.6), just above the subnormals.
const RANGE_SHARE: f64 = 0.48;
/// Outputs that share an envelope. A wider row tile exponentiates the data less often, but leaves a less flat table and
/// so shorter blocks.
const TILE_ROWS: usize = 32;
/// Outputs whose sums are held in registers during one loop over the inputs.
const OUTPUTS: usize = 4;
/// Outputs that share a window of inputs.
const WINDOW_OUTPUTS: usize = 8;
/// Longer blocks mean a larger ε, at which the windows are too wide to repay their search.
const LONGEST_WINDOWED_BLOCK: usize = 16;
/// A window's floor is lowered by this many roundings of its top, as the sums compute the same terms in another order.
const WINDOW_ROUNDINGS: f64 = 16.0;

pub(crate) struct CpuAxes<T> {
    level: Level,
    meter: Meter,
    precision: PhantomData<T>,
}

impl<T> CpuAxes<T> {
    pub fn new(level: Level, meter: &Meter) -> Self {
        Self { level, meter: meter.clone(), precision: PhantomData }
    }
}

pub(crate) struct CpuAxisCosts<T> {
    outputs: usize,
    inputs: usize,
    block: usize,
    /// By row tile, then by input.
    envelopes: Vec<T>,
    /// By group of outputs, then by block: the largest entry.
    tops: Vec<[T; OUTPUTS]>,
    /// By group of outputs, then by input: 2^(entry − its block's largest).
    factors: Vec<[T; OUTPUTS]>,
    /// The rows of the outputs at which windows are searched: each window's first, and the last of all. It is empty if
    /// every output takes every input.
    probes: Vec<Vec<T>>,
}

/// Whether each row of a table rises faster along the inputs than the row before.
fn is_monge(values: &[f64], inputs: usize) -> bool {
    let rises_faster = |(before, after): (&[f64], &[f64])| after[1] - after[0] >= before[1] - before[0];
    let rows = || values.chunks(inputs);
    rows()
        .zip(rows().skip(1))
        .all(|(before, after)| before.windows(2).zip(after.windows(2)).all(rises_faster))
}

/// The widest range of a table within a block, in log₂.
fn widest_range<T: GemmFloat>() -> f64 {
    RANGE_SHARE * -T::MIN_EXPONENT
}

impl<T: GemmFloat> AxisKernels for CpuAxes<T> {
    type Table = CpuAxisCosts<T>;

    fn meter(&self) -> (&Meter, Processor) {
        (&self.meter, Processor::cpu::<T>())
    }

    fn table(&self, outputs: usize, inputs: usize, values: &[f64]) -> Result<CpuAxisCosts<T>> {
        let (given, mut values, mut envelopes) = (values, values.to_vec(), Vec::new());
        for row_tile in values.chunks_mut(TILE_ROWS * inputs) {
            for j in 0..inputs {
                let envelope = T::of(row_tile[j..].iter().step_by(inputs).copied().fold(-FAR, f64::max));
                row_tile[j..].iter_mut().step_by(inputs).for_each(|entry| *entry -= envelope.into());
                envelopes.push(envelope);
            }
        }
        let top = |block: &[f64]| block.iter().copied().fold(-FAR, f64::max);
        let fits = |len: &usize| {
            let blocks = values.chunks(inputs).flat_map(|row| row.chunks(*len));
            blocks
                .into_iter()
                .all(|block| top(block) - block.iter().copied().fold(FAR, f64::min) <= widest_range::<T>())
        };
        let block = (0..=LONGEST_BLOCK.ilog2()).rev().map(|power| 1 << power).find(fits).unwrap_or(1);
        let (groups, blocks) = (outputs.div_ceil(OUTPUTS), inputs.div_ceil(block));
        let (mut tops, mut factors) =
            (vec![[T::default(); OUTPUTS]; groups * blocks], vec![[T::default(); OUTPUTS]; groups * inputs]);
        for (i, row) in values.chunks(inputs).enumerate() {
            for (b, entries) in row.chunks(block).enumerate() {
                let top = top(entries);
                tops[i / OUTPUTS * blocks + b][i % OUTPUTS] = T::of(top);
                for (j, entry) in (b * block..).zip(entries) {
                    factors[i / OUTPUTS * inputs + j][i % OUTPUTS] = T::of((entry - top).exp2());
                }
            }
        }
        let row =
            |output: usize| given[output * inputs..][..inputs].iter().map(|&entry| T::of(entry)).collect();
        let probes = if block <= LONGEST_WINDOWED_BLOCK && is_monge(given, inputs) {
            (0..outputs).step_by(WINDOW_OUTPUTS).chain([outputs - 1]).map(row).collect()
        } else {
            Vec::new()
        };
        Ok(CpuAxisCosts { outputs, inputs, block, envelopes, tops, factors, probes })
    }

    fn run(&self, tables: &[&CpuAxisCosts<T>], data: &[f64]) -> Result<Vec<f64>> {
        let mut data: Vec<T> = data.iter().map(|&value| T::of(value)).collect();
        for table in tables {
            checkpoint();
            let lines = data.len() / table.inputs;
            let mut result = vec![T::default(); lines * table.outputs];
            let panel = |(panel, result): (usize, &mut [T])| dispatch!(self.level, simd => table.lines(simd, &data, panel * T::LANES, result));
            if data.len() * table.outputs < SERIAL_WORK {
                result.chunks_mut(T::LANES * table.outputs).enumerate().for_each(panel);
            } else {
                result.par_chunks_mut(T::LANES * table.outputs).enumerate().for_each(panel);
            }
            data = result;
        }
        Ok(data.into_iter().map(Into::into).collect())
    }
}

impl<T: GemmFloat> CpuAxisCosts<T> {
    /// For each run of [`WINDOW_OUTPUTS`], the blocks outside which its terms add up to under a rounding in every line.
    #[inline(always)]
    fn windows<S: Simd>(&self, simd: S, data: &[Vector<T, S>]) -> Vec<Range<usize>> {
        if self.probes.is_empty() {
            return vec![0..self.inputs.div_ceil(self.block); self.outputs.div_ceil(WINDOW_OUTPUTS)];
        }
        let depth = T::of((self.inputs as f64 / T::ROUNDOFF).log2());
        let mut found = vec![0..0; self.probes.len()];
        // Probes that are still to search, and the inputs that hold all their windows.
        let mut open = vec![(0..self.probes.len(), 0..self.inputs)];
        while let Some((probes, inputs)) = open.pop() {
            let probe = probes.start + probes.len() / 2;
            let (data, entries) = (&data[inputs.clone()], &self.probes[probe][inputs.clone()]);
            let mut top = T::splat(simd, -FAR);
            for (&data, &entry) in data.iter().zip(entries) {
                top = top.max(data + entry);
            }
            let floor =
                (top - depth - top.abs() * T::of(WINDOW_ROUNDINGS * T::ROUNDOFF)).max(T::of(UNREACHABLE));
            let (mut first, mut end) = (0, data.len());
            while first < end && !(data[first] + entries[first]).simd_ge(floor).any_true() {
                first += 1;
            }
            while first < end && !(data[end - 1] + entries[end - 1]).simd_ge(floor).any_true() {
                end -= 1;
            }
            let window = inputs.start + first..inputs.start + end;
            let halves = [
                (probes.start..probe, inputs.start..window.end),
                (probe + 1..probes.end, window.start..inputs.end),
            ];
            open.extend(halves.into_iter().filter(|half| !half.0.is_empty()));
            found[probe] = window;
        }
        found.windows(2).map(|ends| ends[0].start / self.block..ends[1].end.div_ceil(self.block)).collect()
    }

    /// Fills `result` for up to a vector's worth of lines from `first` on.
    #[inline(always)]
    fn lines<S: Simd>(&self, simd: S, data: &[T], first: usize, result: &mut [T]) {
        let (zero, far, exp2) = (T::splat(simd, 0.0), T::splat(simd, -FAR), Exp2::<T, S>::new(simd, 1.0));
        let count = result.len() / self.outputs;
        let mut terms = vec![far; self.inputs];
        for (term, lines) in terms.iter_mut().zip(data.chunks_exact(data.len() / self.inputs)) {
            if count == T::LANES {
                *term = Vector::<T, S>::from_slice(simd, &lines[first..][..T::LANES]);
            } else {
                term.as_mut_slice()[..count].copy_from_slice(&lines[first..]);
            }
        }
        let (given, mut levels) = (terms.clone(), vec![far; self.inputs.div_ceil(self.block)]);

        let windows = self.windows(simd, &given);

        let groups = self.tops.chunks_exact(levels.len()).zip(self.factors.chunks_exact(self.inputs));
        for (first_output, (tops, factors)) in (0..).step_by(OUTPUTS).zip(groups) {
            let inputs_of = |blocks: &Range<usize>| {
                self.inputs.min(blocks.start * self.block)..self.inputs.min(blocks.end * self.block)
            };
            let blocks = windows[first_output / WINDOW_OUTPUTS].clone();
            if first_output % TILE_ROWS == 0 {
                let last = windows.len().min((first_output + TILE_ROWS) / WINDOW_OUTPUTS) - 1;
                let blocks = blocks.start..windows[last].end;
                let (inputs, envelope) =
                    (inputs_of(&blocks), &self.envelopes[first_output / TILE_ROWS * self.inputs..]);
                for input in inputs.clone() {
                    terms[input] = given[input] + envelope[input];
                }
                for (terms, level) in terms[inputs].chunks_mut(self.block).zip(&mut levels[blocks]) {
                    let mut top = far;
                    for &term in &*terms {
                        top = top.max(term);
                    }
                    for term in terms {
                        *term = (*term - top)
                            .simd_gt(T::of(-DROPPED_DEPTH * widest_range::<T>()))
                            .select(exp2.of(*term - top), zero);
                    }
                    *level = top;
                }
            }
            let (terms, factors) = (&terms[inputs_of(&blocks)], &factors[inputs_of(&blocks)]);
            let (levels, tops) = (&levels[blocks.clone()], &tops[blocks]);
            let mut top = [far + far; OUTPUTS];
            for (&level, tops) in levels.iter().zip(tops) {
                for o in 0..OUTPUTS {
                    top[o] = top[o].max(level + tops[o]);
                }
            }
            let mut totals = [zero; OUTPUTS];
            for ((terms, factors), (&level, tops)) in
                terms.chunks(self.block).zip(factors.chunks(self.block)).zip(levels.iter().zip(tops))
            {
                let mut sums = [zero; OUTPUTS];
                for (term, factors) in terms.iter().zip(factors) {
                    for o in 0..OUTPUTS {
                        sums[o] = term.mul_add(factors[o], sums[o]);
                    }
                }
                for o in 0..OUTPUTS {
                    totals[o] = exp2.of(level + tops[o] - top[o]).mul_add(sums[o], totals[o]);
                }
            }
            for o in 0..OUTPUTS.min(self.outputs - first_output) {
                let log =
                    top[o].simd_gt(T::of(UNREACHABLE)).select(top[o] + log2::<T, S>(simd, totals[o]), far);
                for (line, &log) in result.chunks_exact_mut(self.outputs).zip(log.as_slice()) {
                    line[first_output + o] = log;
                }
            }
        }
    }
}
