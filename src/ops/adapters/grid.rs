//! The separable softmin between two regular grids, under the squared Euclidean cost. The cost is a sum over
//! the axes, so the log-sum-exp (LSE) over all cells is one small LSE along each axis. In 2-D:
//!
//! ```text
//! softmin(i₁, i₂) = −ε · LSE_j₂ (−C₂(i₂, j₂) / ε + LSE_j₁ ((bias(j₁, j₂) − C₁(i₁, j₁)) / ε))
//! ```

use std::f64::consts::{LN_2, LOG2_E};
use std::sync::{Arc, Mutex, PoisonError};

use super::{Deferred, DeferredUpload};
use crate::error::Result;
use crate::model::{Grid, Side};

use crate::numeric::statistics::median;
use crate::numeric::{Matrix, exponentiate};
use crate::ops::lowering::iteration::{DevicePasses, LoopKernels};
use crate::ops::lowering::kernels::{FAR, LARGEST, UNREACHABLE};
use crate::ops::resident::{Resident, ResidentUnits};
use crate::ops::{Features, Meter, Operators, Pass, PassHint, Processor, Sink, Softmin};

/// The stride at which a grid's cells are sampled to find the median bias, which a pass subtracts before
/// rounding to f32. It is prime, so that the sample meets every row and column of most grids.
const LEVEL_STRIDE: usize = 61;
/// The fewest cells for which a grid's median bias, which a pass subtracts before rounding to f32, is taken
/// from a strided sample. Smaller grids use every cell.
const MIN_STRIDED_CELLS: usize = 4_096;

/// Returns an upper bound on the number of terms that a separable pass between grids sums. `axes` yields each
/// axis's `(input length, output length)`, in the order of reduction. The work report counts these terms as
/// pairs.
pub(crate) fn grid_pass_terms(axes: impl Iterator<Item = (usize, usize)> + Clone) -> usize {
    let mut len: usize = axes.clone().map(|(inputs, _)| inputs).product();
    let terms = |(inputs, outputs): (usize, usize)| {
        len = len / inputs * outputs;
        len * inputs
    };
    axes.map(terms).sum()
}

/// A backend's kernels for separable passes between grids: matrix products in the (log-sum-exp, +) semiring,
/// in base 2, with `−FAR` standing for log 0.
pub(crate) trait AxisKernels: Send + Sync {
    /// The log₂ kernel matrix of one axis, in the backend's own storage.
    type Table: Send + Sync;

    /// Returns the meter in which to record these kernels' passes, and the processor on which they run.
    fn meter(&self) -> (&Meter, Processor);

    /// Uploads the log-kernel matrix of one grid axis, from `outputs × inputs` values in row-major order.
    fn table(&self, outputs: usize, inputs: usize, values: &[f64]) -> Result<Self::Table>;

    /// Applies each of `tables` in turn along the leading axis of `data`, computing
    /// `result[line][output] = log₂ Σ_input 2^(table[output][input] + data[input][line])`. Each step moves
    /// that axis from first to last, so the axes end in their original order.
    fn run(&self, tables: &[&Self::Table], data: &[f64]) -> Result<Vec<f64>>;

    /// The constructor of the separable passes for a Sinkhorn loop between grids that runs entirely on the
    /// device, or `None` if this backend cannot run whole iterations.
    const PASSES: Option<GridPasses<Self>> = None;
}

/// A function that builds the passes of a device's iteration loop between grids. It takes, for each side, one
/// table for each axis that holds the negated costs in kernel units.
pub(crate) type GridPasses<A> = fn(&A, [Vec<<A as AxisKernels>::Table>; 2]) -> Box<dyn DevicePasses>;

/// A cache of one side's log-kernel tables, one for each axis, with the ε for which they were built.
type AxisTables<T> = Option<(f64, Arc<Vec<T>>)>;

/// The operators between two regular grids under the squared Euclidean cost, computed one axis at a time.
pub(crate) struct SeparableGrid<A: AxisKernels> {
    axes: A,
    grids: [Grid; 2],
    tables: [Mutex<AxisTables<A::Table>>; 2],
    /// The grids' cells as point clouds, uploaded on first use. They serve `best` and `entries`, which select
    /// single pairs and so are not separable.
    clouds: Deferred,
}

impl<A: AxisKernels> SeparableGrid<A> {
    pub fn new(axes: A, grids: [Grid; 2], upload: DeferredUpload) -> Self {
        Self { axes, grids, tables: Default::default(), clouds: Deferred::new(upload) }
    }

    /// Builds and uploads the matrix of one grid `axis` (its log kernel, for a softmin), for passes over the
    /// rows of `side`. Each entry is `value(cost)`, where `cost` is the squared distance along that axis.
    fn table(&self, side: Side, axis: usize, value: impl Fn(f64) -> f64) -> Result<A::Table> {
        let [(outputs, row_step), (inputs, step)] = [side, side.other()]
            .map(|side| (self.grids[side].shape()[axis], self.grids[side].spacing()[axis]));
        let entry = |i: usize, j: usize| lower(value((i as f64 * row_step - j as f64 * step).powi(2)));
        self.axes.table(outputs, inputs, Matrix::from_fn(outputs, inputs, entry).as_slice())
    }

    fn tables(&self, Pass { side, epsilon, .. }: Pass) -> Result<Arc<Vec<A::Table>>> {
        let slot = || self.tables[side].lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, tables)) = slot().as_ref().filter(|last| last.0 == epsilon) {
            return Ok(tables.clone());
        }
        let tables = (0..self.grids[side].shape().len())
            .map(|axis| self.table(side, axis, |cost| -LOG2_E * cost / epsilon));
        let tables = Arc::new(tables.collect::<Result<Vec<_>>>()?);
        *slot() = Some((epsilon, tables.clone()));
        Ok(tables)
    }

    /// Returns the softmin of `pass`, in cost units, using `tables` (one for each axis) as the log₂ kernel.
    fn softmin_through(&self, tables: &[&A::Table], pass: Pass) -> Result<Vec<f64>> {
        let Pass { side, epsilon, bias, .. } = pass;
        let [outputs, inputs] = [side, side.other()].map(|side| self.grids[side].shape().iter().copied());
        let (meter, processor) = self.axes.meter();
        let lens = self.grids.each_ref().map(|grid| grid.shape().iter().product());
        meter.record(
            processor,
            lens,
            "softmin pass on grids, one axis at a time",
            grid_pass_terms(inputs.zip(outputs)),
        );

        // Subtract the median bias, so that f32 has to represent only the variation.
        let level = median(bias.iter().copied().step_by(if bias.len() < MIN_STRIDED_CELLS {
            1
        } else {
            LEVEL_STRIDE
        }));
        let scale = LOG2_E / epsilon;
        let data: Vec<f64> = bias.iter().map(|bias| lower((bias - level) * scale)).collect();
        let mut result = self.axes.run(tables, &data)?;
        result.iter_mut().for_each(|log| {
            *log = if *log < UNREACHABLE { f64::INFINITY } else { -level - epsilon * LN_2 * *log }
        });
        Ok(result)
    }
}

#[inline]
fn lower(log: f64) -> f64 {
    if log == f64::NEG_INFINITY { -FAR } else { log.clamp(-LARGEST, LARGEST) }
}

/// Returns each row's mean of a positive factor, `exp((without − with) / ε)`. `with` and `without` are the
/// rows' softmins with and without that factor in the sum.
fn means(with: Vec<f64>, without: &[f64], epsilon: f64) -> Vec<f64> {
    let log = |(with, without): (f64, &f64)| {
        if with.is_finite() { (without - with) / epsilon } else { f64::NEG_INFINITY }
    };
    let mut means: Vec<f64> = with.into_iter().zip(without).map(log).collect();
    exponentiate(&mut means, 0.0);
    means
}

impl<A: AxisKernels> Operators for SeparableGrid<A> {
    fn softmin_with(&self, pass: Pass, _: PassHint) -> Result<Softmin> {
        self.softmin_through(&self.tables(pass)?.iter().collect::<Vec<_>>(), pass).map(Softmin::unsampled)
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        let (Pass { side, epsilon, .. }, plain, softmin) = (pass, self.tables(pass)?, self.softmin(pass)?);
        let mut total = vec![0.0; softmin.len()];
        for axis in 0..plain.len() {
            let weighted =
                self.table(side, axis, |cost| (cost / epsilon).log2() - LOG2_E * cost / epsilon)?;
            let mut tables: Vec<_> = plain.iter().collect();
            tables[axis] = &weighted;
            let own = means(self.softmin_through(&tables, pass)?, &softmin, epsilon);
            total.iter_mut().zip(own).for_each(|(total, own)| *total += epsilon * own);
        }
        Ok(total)
    }

    fn average(&self, pass: Pass, Features { count, value, .. }: Features) -> Result<Matrix> {
        let softmin = self.softmin(pass)?;
        let mut result = vec![0.0; softmin.len() * count];
        // The sums are taken in the log domain, so the positive and negative parts of each feature are
        // averaged separately.
        for (k, sign) in (0..count).flat_map(|k| [(k, 1.0), (k, -1.0)]) {
            let scale = (0..pass.bias.len()).map(|j| sign * value(j, k)).fold(0.0, f64::max);
            if scale > 0.0 {
                let weighted_bias = |(j, bias): (usize, &f64)| {
                    bias + pass.epsilon * (sign * value(j, k) / scale).max(0.0).ln()
                };
                let bias: Vec<f64> = pass.bias.iter().enumerate().map(weighted_bias).collect();
                let own = means(self.softmin(Pass { bias: &bias, ..pass })?, &softmin, pass.epsilon);
                result.chunks_mut(count).zip(own).for_each(|(row, own)| row[k] += sign * scale * own);
            }
        }
        Ok(Matrix::new(softmin.len(), count, result))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.clouds.best(pass, k, sink)
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        self.clouds.entries(pass, floors, sink)
    }

    fn resident(&self, epsilon: f64) -> Option<Resident<'_>> {
        A::PASSES.map(|passes| {
            let offsets = self.grids.each_ref().map(|grid| vec![0.0; grid.shape().iter().product()]);
            Resident::new(
                GridLoop { grid: self, unit: epsilon, passes },
                vec![ResidentUnits { unit: epsilon, offsets, orders: None }],
            )
        })
    }
}

/// A [`SeparableGrid`] as the kernels of a device's iteration loop, with its costs divided by `unit`.
struct GridLoop<'a, A: AxisKernels> {
    grid: &'a SeparableGrid<A>,
    unit: f64,
    passes: GridPasses<A>,
}

impl<A: AxisKernels> LoopKernels for GridLoop<'_, A> {
    fn passes(&self) -> Result<Box<dyn DevicePasses>> {
        let table = |side, axis| self.grid.table(side, axis, |cost| -cost / self.unit);
        let tables = Side::try_both(|side| {
            (0..self.grid.grids[side].shape().len()).map(|axis| table(side, axis)).collect()
        })?;
        Ok((self.passes)(&self.grid.axes, tables))
    }
}
