//! The separable softmin on a regular grid, as one log-sum-exp per axis. The data stay on the GPU between
//! axes.
//!
//! With `t` the inverse temperature, and `line` indexing the cells of all the other axes, each axis computes
//!
//! ```text
//! result[line][output] = log₂ Σ_input 2^(t · (table[output][input] + data[input][line])) / t
//! ```

use std::sync::Arc;

use super::context::Context;
use super::iteration::{GpuPasses, PassKind, PassVectors, SoftminSource};
use super::params::{AxisParams, PassState, Uniform};
use super::pool::Buffer;
use super::shader::{Shader, WORKGROUP};
use super::submission::{Dispatch, Submitter};
use super::tuning::ranges;
use crate::error::Result;
use crate::model::{EXP_WORK, Side};
use crate::ops::adapters::{AxisKernels, GridPasses, grid_pass_terms};
use crate::ops::lowering::kernels::FAR;
use crate::ops::{Meter, Processor};

/// The number of results that one thread computes in the log-sum-exp along a grid axis: four output cells
/// along the axis, at each of four positions on the other axes.
const THREAD_OUTPUTS: usize = 16;

/// The GPU's kernel for the log-sum-exp along one axis of a grid.
pub(crate) struct GpuAxes(pub Arc<Context>);

/// The table of one grid axis on the GPU: the negated cost between each of `outputs` cells of the rows' grid
/// and each of `inputs` cells of the columns' grid.
pub(crate) struct GpuAxisCosts {
    outputs: usize,
    inputs: usize,
    buffer: Buffer,
}

/// A buffer, and the offset of some data in it, counted in f32s.
type BufferOffset = (Buffer, usize);

impl GpuAxes {
    /// Applies the log-sum-exp of each grid axis in `tables` to `data`, and reads the result back. Unlike
    /// [`AxisKernels::run`], which fixes the inverse temperature at 1, it gives a term the weight
    /// `2^(inverse_temperature · term)`.
    pub fn run_at(
        &self,
        inverse_temperature: f64,
        tables: &[&GpuAxisCosts],
        data: &[f64],
    ) -> Result<Vec<f64>> {
        let context = &self.0;
        context.capturing_errors(|| {
            let data = context.upload(&data.iter().map(|&value| value as f32).collect::<Vec<_>>())?;
            let state = context.pass_states(&[PassState::new(Side::A, inverse_temperature, None)])?;
            let len = tables.iter().map(|table| table.outputs).product::<usize>();
            let (result, mut submitter) = (context.storage(4 * len)?, Submitter::new(context)?);
            submitter.run_once(&self.dispatches(
                tables,
                Side::A,
                &state,
                (data, 0),
                (result.clone(), 0),
                1.0,
            )?)?;
            Ok(submitter.read::<f32>(&result, len)?.into_iter().map(f64::from).collect())
        })
    }

    /// Returns the dispatches that apply the log-sum-exp of each grid axis in `tables` to `data`, in order.
    /// The last axis multiplies its output by `sign` and writes it to `result`.
    fn dispatches(
        &self,
        tables: &[&GpuAxisCosts],
        side: Side,
        state: &Buffer,
        mut data: BufferOffset,
        result: BufferOffset,
        sign: f32,
    ) -> Result<Vec<Dispatch>> {
        let (tuning, mut dispatches) = (&self.0.tuning, Vec::new());
        let mut len: usize = tables.iter().map(|table| table.inputs).product();
        for (axis, table) in tables.iter().enumerate() {
            let (lines, is_last) = (len / table.inputs, axis + 1 == tables.len());
            len = lines * table.outputs;
            let output = if is_last { result.clone() } else { (self.0.storage(4 * len)?, 0) };
            let thread_work = THREAD_OUTPUTS * (EXP_WORK + 2) * table.inputs;
            let most_threads = (tuning.dispatch_work / thread_work).clamp(1, WORKGROUP * tuning.workgroups);
            for threads in ranges(0..lines.div_ceil(4) * table.outputs.div_ceil(4), most_threads) {
                let [first_thread, end_thread, lines, inputs, outputs, data_offset, result_offset] =
                    [threads.start, threads.end, lines, table.inputs, table.outputs, data.1, output.1]
                        .map(|n| n as u32);
                let (result_sign, side) = (if is_last { sign } else { 1.0 }, side as u32);
                dispatches.push(Dispatch {
                    kernel: Shader::Axis,
                    params: Uniform::new(AxisParams {
                        first_thread,
                        end_thread,
                        lines,
                        inputs,
                        outputs,
                        data_offset,
                        result_offset,
                        result_sign,
                        side,
                    }),
                    buffers: vec![output.0.clone(), data.0.clone(), table.buffer.clone()],
                    state: Some(state.clone()),
                    groups: [threads.len().div_ceil(WORKGROUP), 1],
                    work: threads.len() * thread_work,
                });
            }
            data = output;
        }
        Ok(dispatches)
    }
}

impl AxisKernels for GpuAxes {
    type Table = GpuAxisCosts;

    const PASSES: Option<GridPasses<Self>> = Some(|axes, tables| {
        let source = Box::new(GridSource { axes: GpuAxes(axes.0.clone()), tables });
        Box::new(GpuPasses { context: axes.0.clone(), source })
    });

    fn meter(&self) -> (&Meter, Processor) {
        (&self.0.meter, Processor::Gpu)
    }

    fn table(&self, outputs: usize, inputs: usize, values: &[f64]) -> Result<GpuAxisCosts> {
        let padded = inputs.next_multiple_of(4);
        let mut entries = vec![[-FAR as f32; 4]; outputs.div_ceil(4) * padded];
        for (i, row) in values.chunks(inputs).enumerate() {
            entries[i / 4 * padded..]
                .iter_mut()
                .zip(row)
                .for_each(|(entry, &value)| entry[i % 4] = value as f32);
        }
        Ok(GpuAxisCosts { outputs, inputs, buffer: self.0.capturing_errors(|| self.0.upload(&entries))? })
    }

    fn run(&self, tables: &[&GpuAxisCosts], data: &[f64]) -> Result<Vec<f64>> {
        self.run_at(1.0, tables, data)
    }
}

/// The [`SoftminSource`] for a problem between two grids, which supplies the separable softmin's dispatches
/// to an iteration loop on the GPU.
struct GridSource {
    axes: GpuAxes,
    /// Each grid axis's table of negated one-dimensional costs, indexed by the side of the rows and then by
    /// axis.
    tables: [Vec<GpuAxisCosts>; 2],
}

impl SoftminSource for GridSource {
    fn len(&self, side: Side) -> usize {
        self.tables[side].iter().map(|table| table.outputs).product()
    }

    fn dense_pass_pairs(&self, side: Side, _: [usize; 2]) -> usize {
        grid_pass_terms(self.tables[side].iter().map(|table| (table.inputs, table.outputs)))
    }

    fn dispatches(
        &mut self,
        side: Side,
        _: PassKind,
        PassVectors { state, vectors, bias, softmin }: PassVectors,
    ) -> Result<Vec<Dispatch>> {
        let tables: Vec<_> = self.tables[side].iter().collect();
        self.axes.dispatches(
            &tables,
            side,
            state,
            (vectors.clone(), 4 * bias),
            (vectors.clone(), 4 * softmin),
            -1.0,
        )
    }
}
