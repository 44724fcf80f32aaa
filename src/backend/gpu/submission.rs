//! Groups dispatches into submissions of about a tenth of a second, keeps the device fed, and reads results back.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use bytemuck::Pod;
use wgpu::BufferUsages;

use super::context::Context;
use super::lock;
use super::params::Uniform;
use super::pipelines::Pipeline;
use super::pool::Buffer;
use super::shader::Shader;
use crate::error::{Error, Result};
use crate::numeric::checkpoint;

/// Bounds the time spent recording before the device gets any work.
const MAX_DISPATCHES: usize = 1_024;
/// With two submissions queued, the device has the second to run while the host reads the first.
pub(super) const MAX_IN_FLIGHT: usize = 2;
/// The alignment of a uniform's offset that every device accepts.
const PARAMS_STRIDE: usize = 256;
/// The binding of a pass's state.
const STATE_BINDING: u32 = 8;

#[derive(Clone)]
pub(super) struct Dispatch {
    pub kernel: Shader,
    pub params: Uniform,
    /// The output and then the inputs, from binding 2 on.
    pub buffers: Vec<Buffer>,
    pub state: Option<Buffer>,
    pub groups: [usize; 2],
    /// Multiply-adds. A dispatch of none stays in the submission of the one before it.
    pub work: usize,
}

/// A dispatch with its pipeline and its bind group, ready to run any number of times on the submitter that made it.
#[derive(Clone)]
pub(super) struct BoundDispatch {
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    /// Those that it binds, which must not go back to the pool before it is submitted.
    _buffers: Arc<[Buffer]>,
    params_offset: u32,
    groups: [u32; 2],
    work: usize,
}

/// Bytes of a buffer to read back.
pub(super) type Region<'a> = (&'a Buffer, Range<usize>);

struct InFlight {
    index: Option<wgpu::SubmissionIndex>,
    submitted: Instant,
    work: usize,
    /// What the count of finished workgroups must have reached.
    launched: u32,
    readback: Option<Readback>,
}

struct Readback {
    staging: Buffer,
    bytes: usize,
    /// The lock only lets threads share the submitter.
    mapped: Mutex<mpsc::Receiver<Result<(), wgpu::BufferAsyncError>>>,
}

/// A submission that the device has run.
pub(super) struct Completed {
    /// The regions that it read back, end to end.
    pub words: Vec<u32>,
    pub work: usize,
    pub time: Duration,
}

/// Submits steps, which run in order.
pub(super) struct Submitter {
    context: Arc<Context>,
    pending: Vec<BoundDispatch>,
    pending_work: usize,
    in_flight: VecDeque<InFlight>,
    last_completed: Instant,
    /// Counts the workgroups that finished.
    finished_workgroups: Buffer,
    launched: u32,
    /// Whether its steps do all the work that they are counted as, so that their time gives the device's rate.
    pub measures_rate: bool,
}

impl Submitter {
    pub fn new(context: &Arc<Context>) -> Result<Self> {
        Ok(Self {
            context: context.clone(),
            pending: Vec::new(),
            pending_work: 0,
            in_flight: VecDeque::new(),
            last_completed: Instant::now(),
            finished_workgroups: context.storage(4)?,
            launched: 0,
            measures_rate: true,
        })
    }

    /// Uploads the parameters and makes the bind groups. Neighbours that differ only in their parameters share one.
    pub fn prepare(&self, dispatches: &[Dispatch]) -> Result<Vec<BoundDispatch>> {
        self.context.compile_together(
            dispatches.chunk_by(|x, y| x.kernel == y.kernel).map(|alike| alike[0].kernel),
        )?;
        let mut steps = Vec::with_capacity(dispatches.len());
        for dispatches in dispatches.chunks(self.context.tuning.binding_bytes / PARAMS_STRIDE / 2) {
            // Sizes are rounded up, here and for reading back, so that the pool has the buffer more often.
            let mut bytes = vec![0u8; dispatches.len().next_power_of_two() * PARAMS_STRIDE];
            for (slot, dispatch) in bytes.chunks_exact_mut(PARAMS_STRIDE).zip(dispatches) {
                slot[..size_of::<Uniform>()].copy_from_slice(&dispatch.params.0);
            }
            let uniforms = self.context.upload_as(&bytes, BufferUsages::UNIFORM | BufferUsages::COPY_DST)?;

            let mut offsets = (0..).step_by(PARAMS_STRIDE);
            for alike in dispatches
                .chunk_by(|x, y| x.buffers == y.buffers && x.state == y.state && x.kernel == y.kernel)
            {
                let pipeline = self.context.pipeline(alike[0].kernel)?;
                let bindings = self.bind(&pipeline, &alike[0], &uniforms);
                let buffers: Arc<[Buffer]> =
                    alike[0].buffers.iter().chain(&alike[0].state).chain([&uniforms]).cloned().collect();
                steps.extend(alike.iter().zip(&mut offsets).map(|(dispatch, params_offset)| BoundDispatch {
                    pipeline: pipeline.compiled.clone(),
                    bindings: bindings.clone(),
                    _buffers: buffers.clone(),
                    params_offset,
                    groups: dispatch.groups.map(|groups| groups as u32),
                    work: dispatch.work,
                }));
            }
        }
        Ok(steps)
    }

    fn bind(&self, pipeline: &Pipeline, dispatch: &Dispatch, uniforms: &Buffer) -> wgpu::BindGroup {
        // Tests lower this limit under the device's own, so wgpu would not see it overrun.
        #[cfg(test)]
        for buffer in &dispatch.buffers {
            let limit = self.context.tuning.binding_bytes as u64;
            assert!(buffer.size() <= limit, "{} bytes for {:?}", buffer.size(), dispatch.kernel);
        }
        let entry = |&binding: &u32| {
            let size = wgpu::BufferSize::new(PARAMS_STRIDE as u64);
            let resource = match (binding, &dispatch.state) {
                (0, _) => {
                    wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer: uniforms, offset: 0, size })
                }
                (1, _) => self.finished_workgroups.as_entire_binding(),
                (STATE_BINDING, Some(state)) => state.as_entire_binding(),
                _ => dispatch.buffers[binding as usize - 2].as_entire_binding(),
            };
            wgpu::BindGroupEntry { binding, resource }
        };
        let entries: Vec<_> = pipeline.bindings.iter().map(entry).collect();
        self.context.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &pipeline.layout,
            entries: &entries,
        })
    }

    /// Adds a step to the next submission, unless that is full.
    pub fn try_add(&mut self, step: &BoundDispatch) -> bool {
        let fits = self.pending.is_empty()
            || step.work == 0
            || self.pending.len() < MAX_DISPATCHES
                && self.pending_work + step.work <= self.context.submission_work();
        if fits {
            self.pending_work += step.work;
            self.pending.push(step.clone());
        }
        fits
    }

    /// Queues steps, and submits as it goes.
    pub fn run(&mut self, steps: &[BoundDispatch]) -> Result<()> {
        for step in steps {
            while !self.try_add(step) {
                self.end_submission()?;
            }
        }
        Ok(())
    }

    /// Submits the steps that were added, if any, and waits until the device has room for another submission.
    pub fn end_submission(&mut self) -> Result<()> {
        if !self.pending.is_empty() {
            self.submit(&[])?;
            self.wait_until_at_most(MAX_IN_FLIGHT - 1)?;
        }
        Ok(())
    }

    /// The same for dispatches that run once.
    pub fn run_once(&mut self, dispatches: &[Dispatch]) -> Result<()> {
        self.run(&self.prepare(dispatches)?)
    }

    /// Runs all that is queued, and then gives the regions end to end.
    pub fn read_regions(&mut self, regions: &[Region]) -> Result<Vec<u32>> {
        self.submit(regions)?;
        self.wait_until_at_most(0)
    }

    /// The same for the first `len` values of one buffer.
    pub fn read<T: Pod>(&mut self, buffer: &Buffer, len: usize) -> Result<Vec<T>> {
        Ok(bytemuck::pod_collect_to_vec(&self.read_regions(&[(buffer, 0..len * size_of::<T>())])?))
    }

    /// Gives what the last submission that it waited for read back.
    fn wait_until_at_most(&mut self, in_flight: usize) -> Result<Vec<u32>> {
        if self.in_flight.len() <= in_flight {
            return Ok(Vec::new());
        }
        let completed = self.wait_for_oldest(self.in_flight.len() - in_flight)?;
        if self.measures_rate {
            self.context.record_rate(completed.work, completed.time);
        }
        Ok(completed.words)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Submits the steps that were added, and then a copy of the regions for the host. It does not wait.
    pub fn submit(&mut self, regions: &[Region]) -> Result<()> {
        checkpoint();
        let mut encoder = self.context.device.create_command_encoder(&Default::default());
        let steps = std::mem::take(&mut self.pending);
        if !steps.is_empty() {
            let timestamp_writes =
                self.context.stopwatch.as_ref().and_then(|stopwatch| stopwatch.next_writes());
            let mut pass =
                encoder.begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
            for BoundDispatch { pipeline, bindings, params_offset, groups: [x, y], .. } in &steps {
                pass.set_pipeline(pipeline);
                pass.set_bind_group(0, bindings, &[*params_offset]);
                pass.dispatch_workgroups(*x, *y, 1);
                self.launched = self.launched.wrapping_add(x.wrapping_mul(*y));
            }
        }
        let readback = (!regions.is_empty()).then(|| self.copy_back(&mut encoder, regions)).transpose()?;
        let (submitted, work) = (Instant::now(), std::mem::take(&mut self.pending_work));
        let index = self.context.submit(Some(encoder.finish()))?;
        self.in_flight.push_back(InFlight { index, submitted, work, launched: self.launched, readback });
        Ok(())
    }

    /// The count of finished workgroups goes last.
    fn copy_back(&self, encoder: &mut wgpu::CommandEncoder, regions: &[Region]) -> Result<Readback> {
        let regions = [regions, &[(&self.finished_workgroups, 0..4)]].concat();
        let bytes: usize = regions.iter().map(|region| region.1.len()).sum();
        let size = if bytes < self.context.tuning.max_carried_bytes.min(self.context.tuning.binding_bytes / 2)
        {
            bytes.next_power_of_two()
        } else {
            bytes
        };
        let staging = self.context.buffer(size, BufferUsages::MAP_READ | BufferUsages::COPY_DST)?;
        let mut end = 0;
        for (source, range) in regions {
            encoder.copy_buffer_to_buffer(source, range.start as u64, &staging, end, range.len() as u64);
            end += range.len() as u64;
        }
        let (sender, mapped) = mpsc::channel();
        // Nobody listens any more if the submitter was dropped. The buffer then goes back to the pool once it is mapped.
        let held = staging.clone();
        encoder.map_buffer_on_submit(&staging, wgpu::MapMode::Read, ..end, move |result| {
            drop(held);
            drop(sender.send(result))
        });
        Ok(Readback { staging, bytes, mapped: Mutex::new(mapped) })
    }

    /// Waits once for the `count` oldest submissions, while the device goes on with any other. It gives their work and time
    /// together, and what the last of them read back.
    pub fn wait_for_oldest(&mut self, count: usize) -> Result<Completed> {
        let together = |first: InFlight, next: InFlight| InFlight {
            submitted: first.submitted,
            work: first.work + next.work,
            ..next
        };
        let InFlight { index, submitted, work, launched, readback } =
            self.in_flight.drain(..count).reduce(together).expect("a wait follows a submission");
        self.context.wait(index)?;
        let started = submitted.max(std::mem::replace(&mut self.last_completed, Instant::now()));
        let words = readback.map(|readback| self.receive(readback, launched)).transpose();
        let words = self.context.noting_failure(words)?;
        Ok(Completed { words: words.unwrap_or_default(), work, time: self.last_completed - started })
    }

    fn receive(&self, Readback { staging, bytes, mapped }: Readback, launched: u32) -> Result<Vec<u32>> {
        let failed =
            |error: &dyn std::fmt::Display| Error::Gpu(format!("cannot read a result back: {error}"));
        // Another thread's poll may be the one that runs the callback.
        lock(&mapped)
            .recv_timeout(self.context.tuning.timeout)
            .map_err(|e| failed(&e))?
            .map_err(|e| failed(&e))?;
        let mut words: Vec<u32> =
            bytemuck::pod_collect_to_vec(&staging.get_mapped_range(..bytes as u64).map_err(|e| failed(&e))?);

        if words.pop() != Some(launched) {
            return Err(Error::Gpu(
                "the driver dropped part of a computation, as it does after a timeout".into(),
            ));
        }
        Ok(words)
    }
}
