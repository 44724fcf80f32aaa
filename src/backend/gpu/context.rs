//! An open device: its pipelines, its buffers, and its failures as errors.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use bytemuck::Pod;
use rayon::prelude::*;
use wgpu::BufferUsages;

use super::params::PassState;
use super::pipelines::{Pipeline, Pipelines};
use super::pool::{Buffer, BufferPool};
use super::queue::Queue;
use super::shader::{Shader, Tiling};
use super::stopwatch::Stopwatch;
use super::tuning::{KernelFamily, Measured, Tuning};
use super::uploads::{STAGING_BYTES, Uploads};
use super::{adapter, lock};
use crate::error::{Error, Result};
use crate::ops::meter::{Meter, Phase, PhaseGuard};
use crate::strategy::DeviceProfile;

/// A submission of a fast device holds this many of the largest dispatches.
const DISPATCHES_PER_SUBMISSION: usize = 8;
/// A submission that the host was late to look at seems to have taken no time, so a measurement is trusted this far.
const MAX_RATE_GROWTH: f64 = 4.0;

/// The usage of a buffer for kernels.
const STORAGE: BufferUsages =
    BufferUsages::STORAGE.union(BufferUsages::COPY_SRC).union(BufferUsages::COPY_DST);

/// Clones share the device, and all that is known of it.
#[derive(Clone)]
pub(crate) struct Context {
    pub device: wgpu::Device,
    pub queue: Arc<Queue>,
    pub tuning: Tuning,
    /// The meter of the call that is using the device through this handle.
    pub meter: Meter,
    /// Times each submission by the device's own clock, in a benchmark.
    pub(super) stopwatch: Option<Arc<Stopwatch>>,
    /// For each [`KernelFamily`] of kernels, the first tile that gave the known answers.
    pub checked_tiles: Arc<[OnceLock<Tiling>; KernelFamily::ALL.len()]>,
    /// Whether the kernel of grids has given them.
    pub has_checked_axes: Arc<AtomicBool>,
    /// Whether the precise passes gave them, once they have been tried.
    pub precise_passes_are_right: Arc<OnceLock<bool>>,
    /// Says whether the second product gives them. It is called before that kernel's first use, and its answer is kept.
    pub check_second_product: fn(&Context) -> bool,
    second_product_is_right: Arc<OnceLock<bool>>,
    /// What each [`KernelFamily`] of kernels has been measured to do.
    pub measured: Arc<Mutex<[Option<Measured>; KernelFamily::ALL.len()]>>,
    pub pipelines: Arc<Pipelines>,
    pool: Arc<BufferPool>,
    uploads: Arc<Mutex<Uploads>>,
    /// Multiply-adds per second, as last measured.
    rate: Arc<Mutex<f64>>,
    /// Why the device was lost. An application's own device keeps its callback, so only a failed upload sets this for it.
    lost: Arc<Mutex<Option<String>>>,
    /// The first submission that failed, timed out or was cut short.
    queue_failure: Arc<OnceLock<Error>>,
}

impl Context {
    pub fn open(adapter: &wgpu::Adapter) -> Result<Self> {
        Self::open_with(adapter, wgpu::Features::empty())
    }

    pub(super) fn open_with(adapter: &wgpu::Adapter, features: wgpu::Features) -> Result<Self> {
        let (device, queue) = adapter::open(adapter, features)?;
        let mut context = Self::wrap(device, queue);
        context.tuning = Tuning::of(&context.device, adapter::matrix_side(adapter));
        let lost = context.lost.clone();
        context.device.set_device_lost_callback(move |reason, message| {
            *lock(&lost) = Some(format!("{reason:?} {message}"))
        });
        Ok(context)
    }

    /// Leaves the device's callbacks to its owner.
    pub fn wrap(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        let tuning = Tuning::of(&device, None);
        Self {
            queue: Arc::new(Queue::new(&device, queue)),
            device,
            tuning,
            meter: Meter::default(),
            stopwatch: None,
            check_second_product: |_| true,
            second_product_is_right: Arc::default(),
            checked_tiles: Arc::default(),
            has_checked_axes: Arc::default(),
            precise_passes_are_right: Arc::default(),
            measured: Arc::default(),
            pipelines: Arc::default(),
            pool: Arc::default(),
            uploads: Arc::default(),
            rate: Arc::default(),
            lost: Arc::default(),
            queue_failure: Arc::default(),
        }
    }

    /// The same device, on which the kernels of `family` take `tile`, and none is checked or tuned.
    pub fn with_tile(&self, family: KernelFamily, tile: Tiling) -> Arc<Self> {
        let mut tuning = Tuning { may_tune: false, ..self.tuning };
        tuning.tiles = KernelFamily::ALL.map(|own| if own == family { tile } else { self.tile(own) });
        self.with_tuning(tuning)
    }

    /// The same device, which takes the paths of large problems at any size: it stores the costs of clouds in high
    /// dimension if `stores`, and else screens and samples them, and it spreads an iteration's O(N) work.
    pub fn as_if_large(&self, stores: bool) -> Arc<Self> {
        let tiles = KernelFamily::ALL.map(|family| self.tile(family));
        let work_per_byte = if stores { 0.0 } else { f64::INFINITY };
        let profile = DeviceProfile { latency: 0.0, work_per_byte, ..self.tuning.profile };
        let tuning = Tuning { vec4s_per_workgroup: 60, max_carried_bytes: 0, ..self.tuning };
        self.with_tuning(Tuning { tiles, may_tune: false, profile, ..tuning })
    }

    /// The same device, whose submissions each take about this long at most.
    pub fn with_submission_time(&self, time: Duration) -> Arc<Self> {
        Arc::new(Self { tuning: self.tuning.with_submission_time(time), ..self.clone() })
    }

    /// The same device, with dispatches as large as its rate allows. They are for passes whose work is known beforehand.
    pub(super) fn with_long_dispatches(&self) -> Arc<Self> {
        let dispatch_work = self.tuning.dispatch_work.max(self.submission_work() / DISPATCHES_PER_SUBMISSION);
        let may_grow = self.tuning.may_tune || self.tuning.assumed_rate.is_some();
        let tuning = if may_grow { Tuning { dispatch_work, ..self.tuning } } else { self.tuning };
        Arc::new(Self { tuning, ..self.clone() })
    }

    /// Whether passes may be screened, which takes a tile of blocks: unless the known answers have passed such a tile over.
    pub(super) fn may_screen(&self) -> bool {
        let family = KernelFamily::HighDimension as usize;
        !self.tuning.tiles[family].is_block()
            || self.checked_tiles[family].get().is_none_or(|tile| tile.is_block())
    }

    pub(super) fn may_take_second_product(&self) -> bool {
        // Not `get_or_init` around the check, whose lock would be held across parallel work.
        let is_right =
            self.second_product_is_right.get().copied().unwrap_or_else(|| (self.check_second_product)(self));
        *self.second_product_is_right.get_or_init(|| is_right)
    }

    /// The tuning's profile, with a hardware adapter's rate once that is measured. A software adapter's varies with the load.
    pub fn profile(&self) -> DeviceProfile {
        let measured = lock(&self.measured).iter().flatten().map(|measured| measured.rate).next();
        let rate = measured.filter(|_| !adapter::is_software(&self.device.adapter_info()));
        DeviceProfile {
            rate: rate.unwrap_or(self.tuning.profile.rate),
            largest_array: self.tuning.binding_bytes / size_of::<f32>(),
            ..self.tuning.profile
        }
    }

    pub fn with_tuning(&self, tuning: Tuning) -> Arc<Self> {
        Arc::new(Self {
            tuning,
            second_product_is_right: Arc::default(),
            checked_tiles: Arc::default(),
            has_checked_axes: Arc::default(),
            precise_passes_are_right: Arc::default(),
            measured: Arc::default(),
            ..self.clone()
        })
    }

    /// A handle on this device whose work `meter` records.
    pub fn with_meter(&self, meter: &Meter) -> Arc<Self> {
        Arc::new(Self { meter: meter.clone(), ..self.clone() })
    }

    /// A handle for checking or timing kernels, and a guard that counts the time as that of opening the device.
    pub fn for_trials(&self) -> (Arc<Self>, PhaseGuard) {
        (self.with_meter(&self.meter.for_trials()), self.meter.phase(Phase::Open))
    }

    /// The fastest tile that has been measured, or else the first that was right, or else the default.
    pub fn tile(&self, family: KernelFamily) -> Tiling {
        let measured = lock(&self.measured)[family as usize].map(|measured| measured.tile);
        let checked = self.checked_tiles[family as usize].get().copied();
        measured.or(checked).unwrap_or(self.tuning.tiles[family as usize])
    }

    /// Why the device should be opened again, if it was lost or has hung. A wrong answer or a lack of memory is no reason.
    pub fn breakdown(&self) -> Option<Error> {
        self.loss().or_else(|| self.queue_failure.get().cloned())
    }

    fn loss(&self) -> Option<Error> {
        lock(&self.lost).as_ref().map(|reason| Error::Gpu(format!("the device was lost: {}", reason.trim())))
    }

    pub(super) fn noting_failure<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| drop(self.queue_failure.set(error.clone())))
    }

    /// The multiply-adds that should go into one submission.
    pub(super) fn submission_work(&self) -> usize {
        let mut rate = self.tuning.assumed_rate.unwrap_or(*lock(&self.rate));
        if rate == 0.0 {
            // Screened passes give no rate, so a process may know only that of its tuning, which is of its fastest kernel.
            rate = lock(&self.measured)
                .iter()
                .flatten()
                .map(|measured| measured.rate / 2.0)
                .reduce(f64::min)
                .unwrap_or(0.0);
        }
        ((rate * self.tuning.submission_seconds) as usize).max(self.tuning.dispatch_work)
    }

    pub(super) fn record_rate(&self, work: usize, time: Duration) {
        // A short submission measures the round trip and not the device.
        if work > self.tuning.dispatch_work / 2 {
            let limit = MAX_RATE_GROWTH * self.submission_work() as f64 / self.tuning.submission_seconds;
            *lock(&self.rate) = (work as f64 / time.as_secs_f64()).min(limit);
        }
    }

    pub fn describe(&self) -> String {
        adapter::describe(&self.device.adapter_info())
    }

    /// The driver and the tuning, for a bug report.
    pub fn details(&self) -> String {
        let info = self.device.adapter_info();
        let tuning = Tuning { tiles: KernelFamily::ALL.map(|family| self.tile(family)), ..self.tuning };
        format!("driver {} {}; {tuning:?}", info.driver, info.driver_info)
    }

    /// Runs `work` with wgpu's errors captured. Every use of the device is inside such a call.
    pub fn capturing_errors<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        use wgpu::ErrorFilter::{Internal, OutOfMemory, Validation};
        let scopes = [Validation, Internal, OutOfMemory].map(|filter| self.device.push_error_scope(filter));
        let result = work();
        // Running out of memory is the cause of the validation errors that follow it, so it comes first.
        let errors: Vec<_> =
            scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        if !errors.is_empty() || matches!(result, Err(Error::Gpu(_))) {
            self.pool.clear();
            self.queue.run_callbacks();
        }
        if let Some(loss) = self.loss() {
            return Err(loss);
        }
        errors.first().map_or(result, |error| Err(Error::Gpu(error.to_string())))
    }

    /// Submits the writes that are queued, by any thread, and then `commands`.
    pub(super) fn submit(
        &self,
        commands: Option<wgpu::CommandBuffer>,
    ) -> Result<Option<wgpu::SubmissionIndex>> {
        let mut uploads = lock(&self.uploads);
        // They go by themselves, so that an error in `commands` cannot lose another thread's writes.
        let written = self.capturing_errors(|| {
            uploads.take(&self.device).map_or(Ok(None), |writes| self.queue.submit(Some(writes)))
        });
        if let Err(error) = written {
            lock(&self.lost).get_or_insert(format!("an upload failed: {error}"));
            return Err(error);
        }
        drop(uploads);
        self.noting_failure(self.queue.submit(commands))
    }

    /// Waits for a submission, or without one for all.
    pub(super) fn wait(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        self.meter.record_waits(1);
        // The device works meanwhile.
        self.pipelines.save();
        self.noting_failure(self.queue.wait(submission_index, self.tuning.timeout))
    }

    /// Runs the writes that are queued.
    pub fn flush(&self) -> Result<()> {
        self.wait(self.submit(None)?)
    }

    /// A buffer that holds anything, and whether it has been used before. One for the host to write to is mapped.
    fn lease(&self, bytes: usize, usage: BufferUsages) -> Result<(Buffer, bool)> {
        if let Some(used) = self.pool.take(bytes, usage) {
            return Ok((used, true));
        }
        let mapped_at_creation = usage.contains(BufferUsages::MAP_WRITE);
        let descriptor =
            wgpu::BufferDescriptor { label: None, size: bytes as u64, usage, mapped_at_creation };
        let create = || self.capturing_errors(|| Ok(self.device.create_buffer(&descriptor)));
        // A failure frees the idle buffers, which may leave room.
        Ok((self.pool.adopt(create().or_else(|_| create())?), false))
    }

    /// A buffer whose contents the caller must write before they are read.
    pub(super) fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<Buffer> {
        let (buffer, is_used) = self.lease(bytes, usage)?;
        if is_used && usage.contains(BufferUsages::MAP_READ) {
            buffer.unmap();
        }
        Ok(buffer)
    }

    #[cfg(test)]
    pub fn buffers_made(&self) -> Vec<(u64, BufferUsages)> {
        lock(&self.pool.made).clone()
    }

    /// A zeroed buffer for kernels.
    pub fn storage(&self, bytes: usize) -> Result<Buffer> {
        let (buffer, is_used) = self.lease(bytes, STORAGE)?;
        if is_used {
            lock(&self.uploads).clear(&buffer);
        }
        Ok(buffer)
    }

    /// A buffer of pass states, which kernels both write and take as a uniform.
    pub(super) fn pass_states(&self, states: &[PassState]) -> Result<Buffer> {
        self.upload_as(states, STORAGE | BufferUsages::UNIFORM)
    }

    /// Queues a write, which runs before the next submission.
    pub(super) fn write<T: Pod>(&self, buffer: &Buffer, mut offset: usize, values: &[T]) -> Result<()> {
        let mut bytes: &[u8] = bytemuck::cast_slice(values);
        loop {
            let mut uploads = lock(&self.uploads);
            let (written, is_backed_up) = (uploads.write(buffer, offset, bytes)?, uploads.is_backed_up());
            drop(uploads);
            (offset, bytes) = (offset + written, &bytes[written..]);
            if bytes.is_empty() {
                return Ok(());
            }
            if is_backed_up {
                self.flush()?;
            }
            let size = STAGING_BYTES.min(1 << self.tuning.binding_bytes.ilog2());
            let staging = self.buffer(size, BufferUsages::MAP_WRITE | BufferUsages::COPY_SRC)?;
            lock(&self.uploads).add_staging(staging);
        }
    }

    pub(super) fn upload<T: Pod>(&self, values: &[T]) -> Result<Buffer> {
        self.upload_as(values, STORAGE)
    }

    pub(super) fn upload_as<T: Pod>(&self, values: &[T], usage: BufferUsages) -> Result<Buffer> {
        let buffer = self.buffer(size_of_val(values), usage)?;
        self.write(&buffer, 0, values).map(|()| buffer)
    }

    pub(super) fn pipeline(&self, kernel: Shader) -> Result<Pipeline> {
        if let Some(pipeline) = self.pipelines.get(kernel) {
            return Ok(pipeline);
        }
        let _compiling = self.meter.phase(Phase::Compile);
        let wgsl = kernel.wgsl();
        #[cfg(test)]
        let wgsl = (self.tuning.miscompile)(wgsl);
        let pipeline = self.capturing_errors(|| Ok(self.pipelines.compile(&self.device, wgsl)))?;
        Ok(self.pipelines.insert(kernel, pipeline))
    }

    /// Compiles those that are new side by side, as a first solve waits for them all. OpenGL takes one call at a time.
    pub(super) fn compile_together(&self, kernels: impl Iterator<Item = Shader>) -> Result<()> {
        let new: HashSet<Shader> = kernels.filter(|&kernel| self.pipelines.get(kernel).is_none()).collect();
        if new.len() < 2 || self.device.adapter_info().backend == wgpu::Backend::Gl {
            return Ok(());
        }
        new.into_par_iter().try_for_each(|kernel| self.pipeline(kernel).map(drop))
    }
}
