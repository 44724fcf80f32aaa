//! Groups dispatches into submissions of about a tenth of a second, and reads results back.

use std::sync::mpsc;
use std::time::Instant;

use bytemuck::Pod;
use wgpu::{Buffer, BufferUsages};

use super::context::{Context, lock};
use super::params::Uniform;
use super::shader::Kernel;
use crate::error::{Error, Result};

/// Windows resets a GPU that is busy for 2 s.
const SUBMISSION_SECONDS: f64 = 0.1;
/// Bounds the time spent recording before the device gets any work.
const MAX_DISPATCHES: usize = 256;
/// The alignment of a uniform's offset that every device accepts.
const PARAMS_STRIDE: usize = 256;

pub(super) struct Dispatch {
    pub kernel: Kernel,
    pub params: Uniform,
    pub output: Buffer,
    pub inputs: Vec<Buffer>,
    pub groups: [usize; 2],
    /// Multiply-adds.
    pub work: usize,
}

/// Collects dispatches, which run in order, and submits them.
pub(super) struct Submitter<'a> {
    context: &'a Context,
    pending: Vec<Dispatch>,
    pending_work: f64,
    /// Counts the workgroups that finished.
    finished_workgroups: Buffer,
    /// What that count must reach.
    launched: u32,
}

impl<'a> Submitter<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self {
            context,
            pending: Vec::new(),
            pending_work: 0.0,
            finished_workgroups: context.storage(4),
            launched: 0,
        }
    }

    pub fn push(&mut self, dispatch: Dispatch) -> Result<()> {
        let budget =
            (*lock(&self.context.rate) * SUBMISSION_SECONDS).max(self.context.tuning.dispatch_work as f64);
        if self.pending_work + dispatch.work as f64 > budget || self.pending.len() == MAX_DISPATCHES {
            self.submit(|_| {})?;
        }
        self.pending_work += dispatch.work as f64;
        self.pending.push(dispatch);
        Ok(())
    }

    /// Runs what is pending, then returns the first `len` values of `buffer`.
    pub fn read<T: Pod>(&mut self, buffer: &Buffer, len: usize) -> Result<Vec<T>> {
        let bytes = len * size_of::<T>();
        let staging = [4, bytes]
            .map(|bytes| self.context.buffer(bytes, BufferUsages::MAP_READ | BufferUsages::COPY_DST));
        let sources = [self.finished_workgroups.clone(), buffer.clone()];
        let (sender, mapped) = mpsc::channel();
        self.submit(|encoder| {
            for (source, staging) in sources.iter().zip(&staging) {
                encoder.copy_buffer_to_buffer(source, 0, staging, 0, staging.size());
                let sender = sender.clone();
                // Nobody listens any more if the submission failed.
                encoder.map_buffer_on_submit(staging, wgpu::MapMode::Read, .., move |result| {
                    drop(sender.send(result))
                });
            }
        })?;
        drop(sender);

        let failed =
            |error: &dyn std::fmt::Display| Error::Gpu(format!("cannot read a result back: {error}"));
        for _ in &staging {
            // Another thread's poll may be the one that runs the callback.
            mapped
                .recv_timeout(self.context.tuning.timeout)
                .map_err(|e| failed(&e))?
                .map_err(|e| failed(&e))?;
        }
        let [finished, values] =
            staging.each_ref().map(|staging| staging.get_mapped_range(..).map_err(|e| failed(&e)));
        if bytemuck::pod_read_unaligned::<u32>(&finished?) != self.launched {
            return Err(Error::Gpu(
                "the driver dropped part of a computation, as it does after a timeout".into(),
            ));
        }
        Ok(bytemuck::pod_collect_to_vec(&values?))
    }

    fn submit(&mut self, then: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<()> {
        let context = self.context;
        let mut encoder = context.device.create_command_encoder(&Default::default());
        if !self.pending.is_empty() {
            self.record(&mut encoder)?;
        }
        then(&mut encoder);
        let start = Instant::now();
        context.submit_and_wait(Some(encoder.finish()))?;
        // A short submission measures the round trip and not the device.
        if self.pending_work > context.tuning.dispatch_work as f64 / 2.0 {
            *lock(&context.rate) = self.pending_work / start.elapsed().as_secs_f64();
        }
        self.pending.clear();
        self.pending_work = 0.0;
        Ok(())
    }

    fn record(&mut self, encoder: &mut wgpu::CommandEncoder) -> Result<()> {
        let context = self.context;
        let mut bytes = vec![0; self.pending.len() * PARAMS_STRIDE];
        for (slot, dispatch) in bytes.chunks_exact_mut(PARAMS_STRIDE).zip(&self.pending) {
            slot[..size_of::<Uniform>()].copy_from_slice(&dispatch.params.0);
        }
        let uniforms = context.buffer(bytes.len(), BufferUsages::UNIFORM | BufferUsages::COPY_DST);
        context.queue.write_buffer(&uniforms, 0, &bytes);

        let mut pass = encoder.begin_compute_pass(&Default::default());
        for (index, dispatch) in self.pending.iter().enumerate() {
            let (pipeline, layout) = context.pipeline(dispatch.kernel, dispatch.inputs.len())?;
            let params = wgpu::BindingResource::Buffer(wgpu::BufferBinding {
                buffer: &uniforms,
                offset: (index * PARAMS_STRIDE) as u64,
                size: wgpu::BufferSize::new(PARAMS_STRIDE as u64),
            });
            let buffers = [&self.finished_workgroups, &dispatch.output].into_iter().chain(&dispatch.inputs);
            let resources = std::iter::once(params).chain(buffers.map(Buffer::as_entire_binding));
            let entries: Vec<_> = (0..)
                .zip(resources)
                .map(|(binding, resource)| wgpu::BindGroupEntry { binding, resource })
                .collect();
            let bindings = context.device.create_bind_group(&wgpu::BindGroupDescriptor {
                label: None,
                layout: &layout,
                entries: &entries,
            });
            let [x, y] = dispatch.groups.map(|groups| groups as u32);
            pass.set_pipeline(&pipeline);
            pass.set_bind_group(0, &bindings, &[]);
            pass.dispatch_workgroups(x, y, 1);
            self.launched = self.launched.wrapping_add(x.wrapping_mul(y));
        }
        Ok(())
    }
}
