//! Groups dispatches into submissions of about 0.1 s, keeps one queued so that the GPU is not idle, and reads
//! results back.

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

/// The most dispatches in one submission, which bounds the time that the GPU waits while the host records
/// them.
const MAX_DISPATCHES: usize = 1_024;
/// The most submissions queued at once. With two, the GPU runs the second while the host reads the first's
/// results.
pub(super) const MAX_IN_FLIGHT: usize = 2;
/// The bytes between consecutive dispatches' parameters in a uniform buffer: an offset alignment that every
/// device accepts.
const PARAMS_STRIDE: usize = 256;
/// The binding number at which kernels read their `PassState`: the settings, such as the inverse temperature,
/// that vary by pass.
const STATE_BINDING: u32 = 8;

/// The description of one kernel launch, before its pipeline and bind group are created.
#[derive(Clone)]
pub(super) struct Dispatch {
    pub kernel: Shader,
    pub params: Uniform,
    /// The buffers for bindings 2, 3 and so on: the output, then the inputs.
    pub buffers: Vec<Buffer>,
    /// The buffer of `PassState`s, for a kernel that declares one at `STATE_BINDING`.
    pub state: Option<Buffer>,
    /// The number of workgroups along x and y.
    pub groups: [usize; 2],
    /// The dispatch's estimated multiply-adds, by which submissions are sized. A dispatch with 0 always goes
    /// in the same submission as the one before it.
    pub work: usize,
}

/// A dispatch with its pipeline and bind group. It can run any number of times, but only on the [`Submitter`]
/// that prepared it, whose workgroup counter it binds.
#[derive(Clone)]
pub(super) struct BoundDispatch {
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    /// Keeps the bound buffers alive, so that the pool does not reuse them before the dispatch is submitted.
    _buffers: Arc<[Buffer]>,
    params_offset: u32,
    groups: [u32; 2],
    work: usize,
}

/// A buffer, and a range of its bytes to read back to the host.
pub(super) type Region<'a> = (&'a Buffer, Range<usize>);

/// A submission that the host has not yet waited for.
struct InFlight {
    index: Option<wgpu::SubmissionIndex>,
    submitted: Instant,
    work: usize,
    /// The value that the GPU's counter of finished workgroups must have after this submission.
    launched: u32,
    readback: Option<Readback>,
}

/// A pending copy of results into a staging buffer that the host can map.
struct Readback {
    staging: Buffer,
    bytes: usize,
    /// Receives the result of mapping `staging`. The mutex is there only to make [`Submitter`] `Sync`.
    mapped: Mutex<mpsc::Receiver<Result<(), wgpu::BufferAsyncError>>>,
}

/// The results and timing of one or more submissions that the GPU has finished.
pub(super) struct CompletedSubmission {
    /// The contents of the GPU buffer ranges that the submission read back, concatenated. Empty if it read
    /// none.
    pub words: Vec<u32>,
    /// The estimated multiply-adds of the finished dispatches, from which the GPU's speed is measured.
    pub work: usize,
    /// The wall-clock time from submission, or from the end of the previous wait if that is later, to
    /// completion.
    pub time: Duration,
}

/// Collects dispatches into submissions of bounded duration, and runs them on the GPU in order.
pub(super) struct Submitter {
    context: Arc<Context>,
    /// The dispatches of the next submission.
    pending: Vec<BoundDispatch>,
    pending_work: usize,
    in_flight: VecDeque<InFlight>,
    last_completed: Instant,
    /// A u32 counter that every workgroup increments as it ends. It detects dropped work, because Metal
    /// reports a timed-out submission as a success.
    finished_workgroups: Buffer,
    /// The number of workgroups submitted so far, modulo 2³². It is compared with the GPU's count of finished
    /// ones to detect dropped work.
    launched: u32,
    /// Whether the timings of submissions update the estimate of the device's speed. Set it to false if the
    /// dispatches may do less work than their `work` field says.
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

    /// Compiles the kernels, uploads the parameters and creates the bind groups of `dispatches`. Consecutive
    /// dispatches with the same kernel and buffers share one bind group.
    pub fn prepare(&self, dispatches: &[Dispatch]) -> Result<Vec<BoundDispatch>> {
        self.context.compile_together(
            dispatches.chunk_by(|x, y| x.kernel == y.kernel).map(|alike| alike[0].kernel),
        )?;
        let mut steps = Vec::with_capacity(dispatches.len());
        for dispatches in dispatches.chunks(self.context.tuning.binding_bytes / PARAMS_STRIDE / 2) {
            // Round the size up to a power of two, so that the pool is more likely to have a matching buffer.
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
        // Tests set `binding_bytes` below the device's real limit, so wgpu would not catch an oversized
        // buffer.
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

    /// Adds the dispatch `step` to the next submission. Returns false, and adds nothing, if that submission
    /// is full.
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

    /// Queues the dispatches `steps`, submitting whenever a submission is full. The last ones stay pending
    /// until the next submit or read.
    pub fn run(&mut self, steps: &[BoundDispatch]) -> Result<()> {
        for step in steps {
            while !self.try_add(step) {
                self.end_submission()?;
            }
        }
        Ok(())
    }

    /// If any dispatches are pending, submits them and then waits until fewer than [`MAX_IN_FLIGHT`]
    /// submissions are in flight.
    pub fn end_submission(&mut self) -> Result<()> {
        if !self.pending.is_empty() {
            self.submit(&[])?;
            self.wait_until_at_most(MAX_IN_FLIGHT - 1)?;
        }
        Ok(())
    }

    /// Prepares and queues `dispatches` that will not be reused. The last ones stay pending until the next
    /// submit or read.
    pub fn run_once(&mut self, dispatches: &[Dispatch]) -> Result<()> {
        self.run(&self.prepare(dispatches)?)
    }

    /// Submits the pending dispatches, waits for everything, and returns the contents of `regions`,
    /// concatenated.
    pub fn read_regions(&mut self, regions: &[Region]) -> Result<Vec<u32>> {
        self.submit(regions)?;
        self.wait_until_at_most(0)
    }

    /// Submits the pending dispatches, waits for everything, and returns the first `len` values of `buffer`.
    pub fn read<T: Pod>(&mut self, buffer: &Buffer, len: usize) -> Result<Vec<T>> {
        Ok(bytemuck::pod_collect_to_vec(&self.read_regions(&[(buffer, 0..len * size_of::<T>())])?))
    }

    /// Waits until at most `in_flight` submissions remain. Returns the words that the last awaited submission
    /// read back, which are empty if there was no wait or no readback.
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

    /// Submits the pending dispatches, followed by a copy of `regions` for the host to read. It does not
    /// wait.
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

    /// Records the copy of `regions` into a staging buffer, followed by the counter of finished workgroups,
    /// and requests that the buffer be mapped.
    fn copy_back(&self, encoder: &mut wgpu::CommandEncoder, regions: &[Region]) -> Result<Readback> {
        let regions = [regions, &[(&self.finished_workgroups, 0..4)]].concat();
        let bytes: usize = regions.iter().map(|region| region.1.len()).sum();
        // Round small sizes up to a power of two, so that the pool is more likely to have a matching buffer.
        let size = if bytes
            < self.context.tuning.max_burst_readback_bytes.min(self.context.tuning.binding_bytes / 2)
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
        // The callback keeps the buffer out of the pool until it is mapped, even if the submitter is dropped
        // first. In that case nothing receives the result, so a failed send is ignored.
        let held = staging.clone();
        encoder.map_buffer_on_submit(&staging, wgpu::MapMode::Read, ..end, move |result| {
            drop(held);
            drop(sender.send(result))
        });
        Ok(Readback { staging, bytes, mapped: Mutex::new(mapped) })
    }

    /// Waits for the `count` oldest submissions in a single wait, while the GPU continues with any later
    /// ones. Returns their total work and time, and the words that the last of them read back.
    pub fn wait_for_oldest(&mut self, count: usize) -> Result<CompletedSubmission> {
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
        let words = self.context.recording_failure(words)?;
        Ok(CompletedSubmission {
            words: words.unwrap_or_default(),
            work,
            time: self.last_completed - started,
        })
    }

    /// Returns the words of a finished readback. It is an error if the GPU's count of finished workgroups
    /// differs from `launched`.
    fn receive(&self, Readback { staging, bytes, mapped }: Readback, launched: u32) -> Result<Vec<u32>> {
        let failed =
            |error: &dyn std::fmt::Display| Error::Gpu(format!("cannot read a result back: {error}"));
        // Wait for the mapping callback, because another thread's poll may be the one that runs it.
        lock(&mapped)
            .recv_timeout(self.context.tuning.timeout)
            .map_err(|e| failed(&e))?
            .map_err(|e| failed(&e))?;
        let mut words: Vec<u32> =
            bytemuck::pod_collect_to_vec(&staging.get_mapped_range(..bytes as u64).map_err(|e| failed(&e))?);

        if words.pop() != Some(launched) {
            return Err(Error::Gpu(
                "the driver dropped part of a computation, as it does after a timeout; \
                 close other programs that use the GPU, or use the CPU backend"
                    .into(),
            ));
        }
        Ok(words)
    }
}
