//! The CPU's [`DeviceArray`]: row-major matrices with the operations that Gromov-Wasserstein needs.

use std::f64::consts::LOG2_E;
use std::sync::Arc;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use super::{Cpu, GemmFloat, gemm};
use crate::error::Result;
use crate::model::Side;
use crate::numeric::checkpoint;
use crate::numeric::simd::{Exp2, Vector, log2};
use crate::ops::adapters::Lowered;
use crate::ops::array::{Comparison, DeviceArray, Entries, downcast, lower_logs, record_array_step};
use crate::ops::lowering::Coordinates;
use crate::ops::lowering::kernels::Form;
use crate::ops::{Array, ArrayCosts, Meter, Operators, Processor};

/// The fewest array entries (or terms summed) in one parallel task. Fewer are not worth waking a thread.
const MIN_TASK_ENTRIES: usize = 1 << 15;
/// In the dot product and L¹ distance of two arrays, the number of SIMD vectors that are summed in the
/// arrays' precision before the sum is moved to f64, so that its rounding error does not grow with the
/// array's size.
const VECTORS_PER_SUM: usize = 16;
/// In the Gromov-Wasserstein loss `|d − d′|^p`, a difference of distances that is no larger than this is
/// treated as 0, because the vector `log2` accepts only normal numbers.
const MIN_GAP: f64 = 1e-30;

/// A row-major matrix in host memory, in precision `T`.
pub(crate) struct CpuArray<T> {
    level: Level,
    shape: [usize; 2],
    values: Vec<T>,
    meter: Meter,
}

/// Loads one SIMD vector from `values` at offset `start`, padding with zeros past the end of the slice.
#[inline(always)]
fn load<T: GemmFloat, S: Simd>(simd: S, values: &[T], start: usize) -> Vector<T, S> {
    if let Some(whole) = values.get(start..start + T::LANES) {
        return Vector::<T, S>::from_slice(simd, whole);
    }
    let mut vector = T::splat(simd, 0.0);
    vector.as_mut_slice()[..values.len() - start].copy_from_slice(&values[start..]);
    vector
}

impl<T: GemmFloat> CpuArray<T> {
    /// Builds an array of the given `[rows, columns]` shape from `entry(i, j)`, rounded to `T`.
    pub fn upload(level: Level, meter: &Meter, shape: [usize; 2], entry: Entries) -> Array {
        let values = Self::by_rows(shape, 1, |i, row| {
            row.iter_mut().enumerate().for_each(|(j, value)| *value = T::of(entry(i, j)));
        });
        Arc::new(Self { level, shape, values, meter: meter.clone() })
    }

    /// Wraps the `values` that an operation computed in a new array, and adds the operation to the call's
    /// work report.
    fn result(&self, shape: [usize; 2], values: Vec<T>) -> Array {
        record_array_step(&self.meter, Processor::cpu::<T>(), shape);
        Arc::new(Self { level: self.level, shape, values, meter: self.meter.clone() })
    }

    /// Returns a new array of this array's shape, with row `i` written by `fill(i, row)`, and adds the
    /// operation to the work report. `work` is the number of terms summed per entry.
    fn result_by_rows(&self, work: usize, fill: impl Fn(usize, &mut [T]) + Sync) -> Array {
        self.result(self.shape, Self::by_rows(self.shape, work, fill))
    }

    /// Returns a row-major buffer whose rows are written in parallel by `fill(i, row)`. `work` is the number
    /// of terms summed per entry, which determines how many rows a task gets.
    fn by_rows(shape: [usize; 2], work: usize, fill: impl Fn(usize, &mut [T]) + Sync) -> Vec<T> {
        let mut values = bytemuck::zeroed_vec(shape[0] * shape[1]);
        let rows = values.par_chunks_mut(shape[1]).with_min_len(MIN_TASK_ENTRIES.div_ceil(shape[1] * work));
        rows.enumerate().for_each(|(i, row)| {
            checkpoint();
            fill(i, row);
        });
        values
    }

    #[inline(always)]
    fn row(&self, i: usize) -> &[T] {
        &self.values[i * self.shape[1]..][..self.shape[1]]
    }

    /// Returns `Σ_kl |a_k − b_l|^exponent · self_kl`: one entry of the Gromov-Wasserstein contraction, where
    /// `self` is the plan and `a` and `b` are one row of each distance matrix.
    #[inline(always)]
    fn distortion<S: Simd>(&self, simd: S, a: &[T], b: &[T], exponent: f64) -> f64 {
        let (exp2, least, mut total) = (Exp2::<T, S>::new(simd, exponent), T::of(MIN_GAP), 0.0);
        let zero = T::splat(simd, 0.0);
        for (k, &a) in a.iter().enumerate() {
            let mut sum = zero;
            for l in (0..b.len()).step_by(T::LANES) {
                let gap = (load(simd, b, l) - a).abs();
                let power = gap.simd_gt(least).select(exp2.of(log2::<T, S>(simd, gap.max(least))), zero);
                sum = power.mul_add(load(simd, self.row(k), l), sum);
            }
            total += sum.reduce_sum().into();
        }
        total
    }
}

impl<T: GemmFloat> DeviceArray for CpuArray<T> {
    fn times_transpose(&self, other: &dyn DeviceArray, factor: f64) -> Result<Array> {
        let other: &Self = downcast(other);
        let values = gemm::times_transpose(&self.values, &other.values, self.shape[1], T::of(factor));
        Ok(self.result([self.shape[0], other.shape[0]], values))
    }

    fn blend(&self, other: &dyn DeviceArray, factors: [f64; 2]) -> Result<Array> {
        let other: &Self = downcast(other);
        Ok(self.result_by_rows(1, |i, row| {
            for ((value, &x), &y) in row.iter_mut().zip(self.row(i)).zip(other.row(i)) {
                *value = T::of(factors[0] * x.into() + factors[1] * y.into());
            }
        }))
    }

    fn gibbs(&self, logs: [&[f64]; 2]) -> Result<Array> {
        let [rows, columns] = lower_logs(logs).map(|logs| logs.into_iter().map(T::of).collect::<Vec<_>>());
        Ok(self.result_by_rows(1, |i, row| {
            dispatch!(self.level, simd => {
                let exp = Exp2::<T, _>::new(simd, LOG2_E);
                for (j, values) in (0..).step_by(T::LANES).zip(row.chunks_mut(T::LANES)) {
                    let entries = exp.of(load(simd, &columns, j) - load(simd, self.row(i), j) + rows[i]);
                    match values.len() {
                        len if len == T::LANES => entries.store_slice(values),
                        len => values.copy_from_slice(&entries.as_slice()[..len]),
                    }
                }
            });
        }))
    }

    fn compare(&self, other: &dyn DeviceArray) -> Result<Comparison> {
        let part = |(x, y): (&[T], &[T])| {
            dispatch!(self.level, simd => {
                let mut sums = Comparison::default();
                for (x, y) in x.chunks(VECTORS_PER_SUM * T::LANES).zip(y.chunks(VECTORS_PER_SUM * T::LANES)) {
                    let (mut dot, mut distance) = (T::splat(simd, 0.0), T::splat(simd, 0.0));
                    for at in (0..x.len()).step_by(T::LANES) {
                        let (x, y) = (load(simd, x, at), load(simd, y, at));
                        dot = x.mul_add(y, dot);
                        distance += (x - y).abs();
                    }
                    sums.dot += dot.reduce_sum().into();
                    sums.distance += distance.reduce_sum().into();
                }
                sums
            })
        };
        let [x, y] = [self, downcast(other)].map(|array: &Self| array.values.par_chunks(MIN_TASK_ENTRIES));
        record_array_step(&self.meter, Processor::cpu::<T>(), self.shape);
        let parts: Vec<Comparison> = x.zip(y).map(part).collect();
        Ok(Comparison {
            dot: parts.iter().map(|part| part.dot).sum(),
            distance: parts.iter().map(|part| part.distance).sum(),
        })
    }

    fn contract_directly(
        &self,
        distances: [&dyn DeviceArray; 2],
        exponent: f64,
        factor: f64,
    ) -> Result<Array> {
        let [a, b] = distances.map(downcast::<Self>);
        Ok(self.result_by_rows(self.values.len(), |i, row| {
            for (j, value) in row.iter_mut().enumerate() {
                let sum = dispatch!(self.level, simd => self.distortion(simd, a.row(i), b.row(j), exponent));
                *value = T::of(factor * sum);
            }
        }))
    }

    fn operators(&self, costs: ArrayCosts) -> Result<Arc<dyn Operators>> {
        let kernels = Cpu::<T>::new(self.level, self, costs.strategy, costs.budget, &self.meter);
        Ok(Arc::new(Lowered::new(kernels, costs.units(), costs.strategy, None)))
    }
}

impl<T: GemmFloat> Coordinates for CpuArray<T> {
    fn form(&self) -> Form {
        Form::Stored
    }

    fn len(&self, side: Side) -> usize {
        self.shape[side]
    }

    fn dimension(&self, side: Side) -> usize {
        self.shape[side.other()]
    }

    #[inline]
    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        self.values[side.pick(point * self.shape[1] + k, k * self.shape[1] + point)].into()
    }
}
