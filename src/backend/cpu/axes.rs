//! One axis of a separable log-sum-exp convolution on a grid, at close to the speed of a matrix product:
//!
//! ```text
//! result[line][i] = log₂ Σ_j 2^(table[i][j] + data[j][line])       i: output, j: input
//! ```
//!
//! The outputs are taken in runs of [`ENVELOPE_OUTPUTS`]. A run's *envelope* is its largest table entry for
//! each input. The envelope is subtracted from the table and added to the data, which leaves a flatter table.
//!
//! The inputs are taken in blocks. Within a block, the data minus its maximum and the table minus its maximum
//! are each exponentiated once and then multiplied. Only the blocks' sums are combined in the log domain. The
//! block length is the largest at which the table's range within a block lets no significant term underflow.
//! The result is therefore exact to rounding at any ε, and the length falls to one input as ε shrinks.
//!
//! At small ε, each output needs only a *window* of the inputs. A squared distance has the Monge property, so
//! both ends of the window increase with the output, and divide and conquer over the outputs finds all
//! windows.

use std::marker::PhantomData;
use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use super::{GemmFloat, MIN_PARALLEL_WORK};
use crate::error::Result;
use crate::numeric::checkpoint;
use crate::numeric::simd::{Exp2, Vector, log2};
use crate::ops::adapters::AxisKernels;
use crate::ops::lowering::kernels::{FAR, UNREACHABLE};
use crate::ops::{Meter, Processor};

/// In the log-sum-exp along a grid axis, the most consecutive inputs (a block) that are summed outside the
/// log domain. Longer blocks would save few further exponentials.
const LONGEST_BLOCK: usize = 64;
/// In the log-sum-exp along a grid axis, an input is treated as zero weight if its log₂ is more than this
/// many times [`widest_range`] below the maximum of its block of inputs. The terms lost are smaller than a
/// rounding error.
const DROPPED_DEPTH: f64 = 1.6;
/// The fraction of the precision's usable exponent range that a grid axis's log₂ kernel entries may span
/// within a block of inputs that is summed outside the log domain. In f32 that is 48 in log₂, so the smallest
/// product of a kernel entry with an input that is not dropped is `2^(−48 · (1 + DROPPED_DEPTH))`, just above
/// the subnormals.
const RANGE_FRACTION: f64 = 0.48;
/// The number of consecutive output nodes of a grid axis that share an envelope: their maximum log kernel
/// entry for each input, which is moved from the kernel to the data. With more, the data is exponentiated
/// less often, but the kernel is left less flat, so fewer inputs can be summed at once outside the log
/// domain.
const ENVELOPE_OUTPUTS: usize = 32;
/// In the log-sum-exp along a grid axis, the number of output nodes (a group) whose sums are held in
/// registers during one loop over the inputs.
const GROUP_OUTPUTS: usize = 4;
/// In the log-sum-exp along a grid axis, the number of consecutive output nodes that share one window, the
/// range of inputs whose terms are not negligible.
const WINDOW_OUTPUTS: usize = 8;
/// The log-sum-exp along a grid axis looks for negligible inputs to skip only if it can sum at most this many
/// inputs at once outside the log domain. More means a larger ε, at which too few are skipped to repay the
/// search.
const LONGEST_WINDOWED_BLOCK: usize = 16;
/// The safety margin by which the threshold for skipping a negligible input of a grid axis's log-sum-exp is
/// lowered, in rounding errors of the output's largest term. It is needed because the sums compute the same
/// terms in a different order.
const WINDOW_ROUNDINGS: f64 = 16.0;

/// The CPU's kernels for a log-sum-exp along each axis of a grid in turn, in precision `T`.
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

/// The `outputs × inputs` table of log₂ kernel entries for one grid axis, split into per-input maxima
/// (envelopes), per-block maxima and exponentiated remainders (factors), so that most of a log-sum-exp is
/// multiply-adds.
pub(crate) struct CpuAxisCosts<T> {
    outputs: usize,
    inputs: usize,
    /// The number of consecutive inputs along the grid axis that are summed outside the log domain: a power
    /// of two, as large as underflow allows.
    block: usize,
    /// Each input's maximum log₂ kernel entry over each run of [`ENVELOPE_OUTPUTS`] output nodes of the grid
    /// axis. Indexed by run, then by input.
    envelopes: Vec<T>,
    /// For each output node of the grid axis and each block of inputs, the maximum of `entry − envelope`: the
    /// log₂ kernel entry minus its maximum over nearby outputs. Indexed by group of outputs, then by block.
    block_maxima: Vec<[T; GROUP_OUTPUTS]>,
    /// The grid axis's kernel entries, normalised so as not to underflow:
    /// `2^(entry − envelope − block maximum)`. Indexed by group of outputs, then by input.
    factors: Vec<[T; GROUP_OUTPUTS]>,
    /// The rows of log₂ kernel entries for the grid axis's outputs at which the range of significant inputs
    /// is searched for: every [`WINDOW_OUTPUTS`]-th output, and the last. Empty if ε is large or the cost is
    /// not Monge, in which case every output sums every input.
    probes: Vec<Vec<T>>,
}

/// Returns whether the row-major table has `t[i+1][j+1] − t[i+1][j] ≥ t[i][j+1] − t[i][j]` everywhere, that
/// is, whether its negation (the cost) is a Monge matrix.
fn is_monge(values: &[f64], inputs: usize) -> bool {
    let rises_faster = |(before, after): (&[f64], &[f64])| after[1] - after[0] >= before[1] - before[0];
    let rows = || values.chunks(inputs);
    rows()
        .zip(rows().skip(1))
        .all(|(before, after)| before.windows(2).zip(after.windows(2)).all(rises_faster))
}

/// Returns the largest allowed difference between an output's log₂ kernel entries within one block of a grid
/// axis's inputs, so that the block can be summed outside the log domain.
fn widest_range<T: GemmFloat>() -> f64 {
    RANGE_FRACTION * -T::MIN_EXPONENT
}

impl<T: GemmFloat> AxisKernels for CpuAxes<T> {
    type Table = CpuAxisCosts<T>;

    fn meter(&self) -> (&Meter, Processor) {
        (&self.meter, Processor::cpu::<T>())
    }

    fn table(&self, outputs: usize, inputs: usize, values: &[f64]) -> Result<CpuAxisCosts<T>> {
        let (given, mut values, mut envelopes) = (values, values.to_vec(), Vec::new());
        for rows in values.chunks_mut(ENVELOPE_OUTPUTS * inputs) {
            for j in 0..inputs {
                let envelope = T::of(rows[j..].iter().step_by(inputs).copied().fold(-FAR, f64::max));
                rows[j..].iter_mut().step_by(inputs).for_each(|entry| *entry -= envelope.into());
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
        let (groups, blocks) = (outputs.div_ceil(GROUP_OUTPUTS), inputs.div_ceil(block));
        let (mut block_maxima, mut factors) = (
            vec![[T::default(); GROUP_OUTPUTS]; groups * blocks],
            vec![[T::default(); GROUP_OUTPUTS]; groups * inputs],
        );
        for (i, row) in values.chunks(inputs).enumerate() {
            for (b, entries) in row.chunks(block).enumerate() {
                let top = top(entries);
                block_maxima[i / GROUP_OUTPUTS * blocks + b][i % GROUP_OUTPUTS] = T::of(top);
                for (j, entry) in (b * block..).zip(entries) {
                    factors[i / GROUP_OUTPUTS * inputs + j][i % GROUP_OUTPUTS] = T::of((entry - top).exp2());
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
        Ok(CpuAxisCosts { outputs, inputs, block, envelopes, block_maxima, factors, probes })
    }

    fn run(&self, tables: &[&CpuAxisCosts<T>], data: &[f64]) -> Result<Vec<f64>> {
        let mut data: Vec<T> = data.iter().map(|&value| T::of(value)).collect();
        for table in tables {
            checkpoint();
            let lines = data.len() / table.inputs;
            let mut result = vec![T::default(); lines * table.outputs];
            let panel = |(panel, result): (usize, &mut [T])| {
                dispatch!(self.level, simd => {
                    table.reduce_lines(simd, &data, panel * T::LANES, result)
                })
            };
            if data.len() * table.outputs < MIN_PARALLEL_WORK {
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
    /// Returns, for each run of [`WINDOW_OUTPUTS`] output nodes of the grid axis, the range of blocks of
    /// inputs that their log-sum-exp must cover. The terms outside it add up to less than a rounding error in
    /// every grid line. `data` has one vector per input, with one line per lane.
    #[inline(always)]
    fn windows<S: Simd>(&self, simd: S, data: &[Vector<T, S>]) -> Vec<Range<usize>> {
        if self.probes.is_empty() {
            return vec![0..self.inputs.div_ceil(self.block); self.outputs.div_ceil(WINDOW_OUTPUTS)];
        }
        let depth = T::of((self.inputs as f64 / T::ROUNDOFF).log2());
        let mut found = vec![0..0; self.probes.len()];
        // The stack of the divide and conquer: ranges of probed outputs still to be searched, each with a
        // range that contains all their significant inputs.
        let mut pending = vec![(0..self.probes.len(), 0..self.inputs)];
        while let Some((probes, inputs)) = pending.pop() {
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
            pending.extend(halves.into_iter().filter(|half| !half.0.is_empty()));
            found[probe] = window;
        }
        found.windows(2).map(|ends| ends[0].start / self.block..ends[1].end.div_ceil(self.block)).collect()
    }

    /// Computes the log-sum-exp along this axis for up to `T::LANES` grid lines, starting at line `first`.
    /// `data` is indexed by input, then by line, and `result` by line, then by output.
    #[inline(always)]
    fn reduce_lines<S: Simd>(&self, simd: S, data: &[T], first: usize, result: &mut [T]) {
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

        let groups = self.block_maxima.chunks_exact(levels.len()).zip(self.factors.chunks_exact(self.inputs));
        for (first_output, (tops, factors)) in (0..).step_by(GROUP_OUTPUTS).zip(groups) {
            let inputs_of = |blocks: &Range<usize>| {
                self.inputs.min(blocks.start * self.block)..self.inputs.min(blocks.end * self.block)
            };
            let blocks = windows[first_output / WINDOW_OUTPUTS].clone();
            if first_output % ENVELOPE_OUTPUTS == 0 {
                let last = windows.len().min((first_output + ENVELOPE_OUTPUTS) / WINDOW_OUTPUTS) - 1;
                let blocks = blocks.start..windows[last].end;
                let (inputs, envelope) =
                    (inputs_of(&blocks), &self.envelopes[first_output / ENVELOPE_OUTPUTS * self.inputs..]);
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
            let mut top = [far + far; GROUP_OUTPUTS];
            for (&level, tops) in levels.iter().zip(tops) {
                for o in 0..GROUP_OUTPUTS {
                    top[o] = top[o].max(level + tops[o]);
                }
            }
            let mut totals = [zero; GROUP_OUTPUTS];
            for ((terms, factors), (&level, tops)) in
                terms.chunks(self.block).zip(factors.chunks(self.block)).zip(levels.iter().zip(tops))
            {
                let mut sums = [zero; GROUP_OUTPUTS];
                for (term, factors) in terms.iter().zip(factors) {
                    for o in 0..GROUP_OUTPUTS {
                        sums[o] = term.mul_add(factors[o], sums[o]);
                    }
                }
                for o in 0..GROUP_OUTPUTS {
                    totals[o] = exp2.of(level + tops[o] - top[o]).mul_add(sums[o], totals[o]);
                }
            }
            for o in 0..GROUP_OUTPUTS.min(self.outputs - first_output) {
                let log =
                    top[o].simd_gt(T::of(UNREACHABLE)).select(top[o] + log2::<T, S>(simd, totals[o]), far);
                for (line, &log) in result.chunks_exact_mut(self.outputs).zip(log.as_slice()) {
                    line[first_output + o] = log;
                }
            }
        }
    }
}
