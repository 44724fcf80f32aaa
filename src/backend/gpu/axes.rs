//! The axes of a grid, one dispatch after another, with the data staying on the device between them.

use std::sync::Arc;

use wgpu::Buffer;

use super::context::Context;
use super::params::{AxisParams, Uniform};
use super::shader::{Kernel, WORKGROUP};
use super::submission::{Dispatch, Submitter};
use super::tuning::ranges;
use crate::error::Result;
use crate::model::EXP_WORK;
use crate::ops::adapters::AxisKernels;
use crate::ops::lowering::kernels::FAR;

/// A thread takes four lines by four outputs.
const THREAD_OUTPUTS: usize = 16;

pub(crate) struct GpuAxes(pub Arc<Context>);

pub(crate) struct Table {
    outputs: usize,
    inputs: usize,
    buffer: Buffer,
}

impl AxisKernels for GpuAxes {
    type Float = f32;
    type Table = Table;

    fn table(&self, outputs: usize, inputs: usize, values: &[f64]) -> Result<Table> {
        let padded = inputs.next_multiple_of(4);
        let mut entries = vec![[-FAR as f32; 4]; outputs.div_ceil(4) * padded];
        for (i, row) in values.chunks(inputs).enumerate() {
            entries[i / 4 * padded..]
                .iter_mut()
                .zip(row)
                .for_each(|(entry, &value)| entry[i % 4] = value as f32);
        }
        Ok(Table { outputs, inputs, buffer: self.0.capturing_errors(|| self.0.upload(&entries))? })
    }

    fn run(&self, tables: &[&Table], data: &[f64]) -> Result<Vec<f64>> {
        let (context, tuning) = (&*self.0, &self.0.tuning);
        context.capturing_errors(|| {
            let (mut len, mut submitter) = (data.len(), Submitter::new(context));
            let mut current = context.upload(&data.iter().map(|&value| value as f32).collect::<Vec<_>>())?;
            for table in tables {
                let lines = len / table.inputs;
                len = lines * table.outputs;
                let (output, thread_work) =
                    (context.storage(4 * len), THREAD_OUTPUTS * (EXP_WORK + 2) * table.inputs);
                let most_threads =
                    (tuning.dispatch_work / thread_work).clamp(1, WORKGROUP * tuning.workgroups);
                for threads in ranges(0..lines.div_ceil(4) * table.outputs.div_ceil(4), most_threads) {
                    let [first_thread, end_thread, lines, inputs, outputs] =
                        [threads.start, threads.end, lines, table.inputs, table.outputs].map(|n| n as u32);
                    submitter.push(Dispatch {
                        kernel: Kernel::Axis,
                        params: Uniform::new(AxisParams { first_thread, end_thread, lines, inputs, outputs }),
                        output: output.clone(),
                        inputs: vec![current.clone(), table.buffer.clone()],
                        groups: [threads.len().div_ceil(WORKGROUP), 1],
                        work: threads.len() * thread_work,
                    })?;
                }
                current = output;
            }
            Ok(submitter.read::<f32>(&current, len)?.into_iter().map(f64::from).collect())
        })
    }
}
