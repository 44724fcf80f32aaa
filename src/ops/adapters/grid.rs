//! Grids under the squared Euclidean cost, where the softmin is one small log-sum-exp along each axis.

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

/// The bias's median is taken over one cell in this many. A prime stride meets every row and column of most grids.
const LEVEL_STRIDE: usize = 61;
/// A grid with fewer cells uses them all.
const MIN_STRIDED_CELLS: usize = 4_096;

/// The terms that a pass sums at most, if it takes each axis in turn from so many inputs to so many outputs. They count as
/// its pairs.
pub(crate) fn grid_pass_terms(axes: impl Iterator<Item = (usize, usize)> + Clone) -> usize {
    let mut len: usize = axes.clone().map(|(inputs, _)| inputs).product();
    let terms = |(inputs, outputs): (usize, usize)| {
        len = len / inputs * outputs;
        len * inputs
    };
    axes.map(terms).sum()
}

/// Products in the semiring (log-sum-exp, +), in base 2, with `−FAR` for log 0.
pub(crate) trait AxisKernels: Send + Sync {
    type Table: Send + Sync;

    /// The meter of the call that uses them, and where they run.
    fn meter(&self) -> (&Meter, Processor);

    /// Takes `outputs × inputs` numbers, row after row.
    fn table(&self, outputs: usize, inputs: usize, values: &[f64]) -> Result<Self::Table>;

    /// For each table in turn, takes `data[input][line]` to `result[line][output]`, the log-sum-exp over
    /// inputs of `table[output][input] + data[input][line]`. So each axis moves from first to last.
    fn run(&self, tables: &[&Self::Table], data: &[f64]) -> Result<Vec<f64>>;

    /// For a device that can iterate by itself.
    const PASSES: Option<GridPasses<Self>> = None;
}

/// Makes the passes of an iteration from each side's tables of minus the costs, in kernel units.
pub(crate) type GridPasses<A> = fn(&A, [Vec<<A as AxisKernels>::Table>; 2]) -> Box<dyn DevicePasses>;

/// One side's table for each axis, and the ε that they were made for.
type Tables<T> = Option<(f64, Arc<Vec<T>>)>;

pub(crate) struct SeparableGrid<A: AxisKernels> {
    axes: A,
    grids: [Grid; 2],
    tables: [Mutex<Tables<A::Table>>; 2],
    /// The cells as point clouds, for the operators that pick out pairs.
    clouds: Deferred,
}

impl<A: AxisKernels> SeparableGrid<A> {
    pub fn new(axes: A, grids: [Grid; 2], upload: DeferredUpload) -> Self {
        Self { axes, grids, tables: Default::default(), clouds: Deferred::new(upload) }
    }

    /// `value` takes the cost along `axis` to its entry.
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

    /// The pass's softmin through these tables.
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

        // A typical bias is taken out, so that f32 rounds only what varies.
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

/// The mean of a positive factor is the ratio of the sums with it and without.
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
        // Logarithms need the positive and the negative part of a feature apart.
        for (k, sign) in (0..count).flat_map(|k| [(k, 1.0), (k, -1.0)]) {
            let scale = (0..pass.bias.len()).map(|j| sign * value(j, k)).fold(0.0, f64::max);
            if scale > 0.0 {
                let tilt = |(j, bias): (usize, &f64)| {
                    bias + pass.epsilon * (sign * value(j, k) / scale).max(0.0).ln()
                };
                let bias: Vec<f64> = pass.bias.iter().enumerate().map(tilt).collect();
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

/// The loop of a grid's kernels, on costs in a given unit.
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
