//! The axes of a grid, one dispatch after another, with the data staying on the device between them.

use std::sync::Arc;

use wgpu::Buffer;

use super::context::Context;
use super::job::{Dispatch, Job};
use super::shader::{Kernel, Params, WORKGROUP};
use super::tuning::ranges;
use crate::backend::lowered::kernels::FAR;
use crate::backend::separable::Axes;
use crate::error::Result;

pub(crate) struct GpuAxes(pub Arc<Context>);

pub(crate) struct Table {
    outputs: usize,
    inputs: usize,
    buffer: Buffer,
}

impl Axes for GpuAxes {
    const ROUNDOFF: f64 = f32::EPSILON as f64 / 2.0;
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
        Ok(Table { outputs, inputs, buffer: self.0.guard(|| self.0.upload(&entries))? })
    }

    fn run(&self, tables: &[&Table], data: &[f64]) -> Result<Vec<f64>> {
        let (context, tuning) = (&*self.0, &self.0.tuning);
        context.guard(|| {
            let (mut len, mut job) = (data.len(), Job::new(context));
            let mut current = context.upload(&data.iter().map(|&value| value as f32).collect::<Vec<_>>())?;
            for table in tables {
                let lines = len / table.inputs;
                len = lines * table.outputs;
                let (output, thread_work) = (context.storage(4 * len), 16 * 14 * table.inputs);
                let most_threads =
                    (tuning.dispatch_work / thread_work).clamp(1, WORKGROUP * tuning.workgroups);
                for threads in ranges(0..lines.div_ceil(4) * table.outputs.div_ceil(4), most_threads) {
                    let [first_quad, end_quad, lines, count, strips] =
                        [threads.start, threads.end, lines, table.inputs, table.outputs].map(|n| n as u32);
                    job.push(Dispatch {
                        kernel: Kernel::Axis,
                        params: Params { first_quad, end_quad, lines, count, strips, ..Params::default() },
                        output: output.clone(),
                        inputs: vec![current.clone(), table.buffer.clone()],
                        groups: [threads.len().div_ceil(WORKGROUP), 1],
                        work: threads.len() * thread_work,
                    })?;
                }
                current = output;
            }
            Ok(job.read::<f32>(&current, len)?.into_iter().map(f64::from).collect())
        })
    }
}
