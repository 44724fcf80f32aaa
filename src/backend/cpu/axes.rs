//! The log-sum-exp along one axis of a grid, at close to the speed of a matrix product.
//!
//! The outputs are taken in bands. A band's largest entry for each input, its envelope, moves from the table to
//! the data, which leaves a flat table. The inputs are taken in blocks. Within a block, the data less its
//! maximum and the table less its maximum are exponentiated once, and multiplied. Only the blocks' sums are
//! joined in the log domain. A block is as long as it can be while the table's range in it keeps every term that
//! counts from underflowing, so this is exact to rounding at any ε, and ends at one input per block.

use std::marker::PhantomData;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use super::{SERIAL_WORK, Scalar};
use crate::error::Result;
use crate::numeric::simd::{Exp2, Vector, log2};
use crate::ops::adapters::AxisKernels;
use crate::ops::lowering::kernels::{FAR, UNREACHABLE};

/// Longer blocks save few more exponentials.
const LONGEST_BLOCK: usize = 64;
/// Data this many times [`widest_range`] below its block's maximum is dropped. What is lost is under a rounding.
const DROPPED_DEPTH: f64 = 1.6;
/// The share of the precision's exponent range that a table may span within a block. In f32 that is 48 binary orders,
/// so its least product with data that is kept is 2^(−48 · 2.6), just above the subnormals.
const RANGE_SHARE: f64 = 0.48;
/// Outputs that share an envelope. A wider band exponentiates the data less often, but leaves a less flat table and
/// so shorter blocks.
const BAND: usize = 32;
/// Outputs whose sums are held in registers during one loop over the inputs.
const OUTPUTS: usize = 4;

pub(crate) struct CpuAxes<T>(pub Level, pub PhantomData<T>);

pub(crate) struct Table<T> {
    outputs: usize,
    inputs: usize,
    block: usize,
    /// By band, then by input.
    envelopes: Vec<T>,
    /// By group of outputs, then by block: the largest entry.
    tops: Vec<[T; OUTPUTS]>,
    /// By group of outputs, then by input: 2^(entry − its block's largest).
    factors: Vec<[T; OUTPUTS]>,
}

/// The widest range of a table within a block, in log₂.
fn widest_range<T: Scalar>() -> f64 {
    RANGE_SHARE * -T::MIN_EXPONENT
}

impl<T: Scalar> AxisKernels for CpuAxes<T> {
    type Float = T;
    type Table = Table<T>;

    fn table(&self, outputs: usize, inputs: usize, values: &[f64]) -> Result<Table<T>> {
        let (mut values, mut envelopes) = (values.to_vec(), Vec::new());
        for band in values.chunks_mut(BAND * inputs) {
            for j in 0..inputs {
                let envelope = T::of(band[j..].iter().step_by(inputs).copied().fold(-FAR, f64::max));
                band[j..].iter_mut().step_by(inputs).for_each(|entry| *entry -= envelope.into());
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
        Ok(Table { outputs, inputs, block, envelopes, tops, factors })
    }

    fn run(&self, tables: &[&Table<T>], data: &[f64]) -> Result<Vec<f64>> {
        let mut data: Vec<T> = data.iter().map(|&value| T::of(value)).collect();
        for table in tables {
            let lines = data.len() / table.inputs;
            let mut result = vec![T::default(); lines * table.outputs];
            let panel = |(panel, result): (usize, &mut [T])| dispatch!(self.0, simd => table.lines(simd, &data, panel * T::LANES, result));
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

impl<T: Scalar> Table<T> {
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

        let groups = self.tops.chunks_exact(levels.len()).zip(self.factors.chunks_exact(self.inputs));
        for (first_output, (tops, factors)) in (0..).step_by(OUTPUTS).zip(groups) {
            if first_output % BAND == 0 {
                let envelope = &self.envelopes[first_output / BAND * self.inputs..];
                for ((term, &given), &envelope) in terms.iter_mut().zip(&given).zip(envelope) {
                    *term = given + envelope;
                }
                for (terms, level) in terms.chunks_mut(self.block).zip(&mut levels) {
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
