//! An open GPU device. It caches pipelines and buffers, tracks the device's speed, and turns wgpu's failures
//! into `Error::Gpu`.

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
use super::tuning::{KernelFamily, KernelTiming, Tuning};
use super::uploads::{STAGING_BYTES, Uploads};
use super::{adapter, lock};
use crate::error::{Error, Result};
use crate::ops::meter::{Meter, Phase, PhaseGuard};
use crate::strategy::DeviceProfile;

/// On a fast device, dispatches are enlarged until about this many of them fill one submission's time budget.
const DISPATCHES_PER_SUBMISSION: usize = 8;
/// The largest factor by which one measurement may raise the estimate of the device's speed. If the host
/// polls late, a submission appears to have taken no time, which would inflate the estimate without bound.
const MAX_RATE_GROWTH: f64 = 4.0;

/// The usage flags of a buffer that kernels bind as storage, and that the host copies to and from.
const STORAGE: BufferUsages =
    BufferUsages::STORAGE.union(BufferUsages::COPY_SRC).union(BufferUsages::COPY_DST);

/// A handle on an open GPU device. Clones share the device, its caches, its measured speed and the results of
/// its known-answer checks.
#[derive(Clone)]
pub(crate) struct Context {
    pub device: wgpu::Device,
    pub queue: Arc<Queue>,
    pub tuning: Tuning,
    /// Records the work and timings of the library call that is using this handle.
    pub meter: Meter,
    /// GPU timestamp queries around each submission. `Some` only on a device opened for benchmarking.
    pub(super) stopwatch: Option<Arc<Stopwatch>>,
    /// For each [`KernelFamily`], the first tiling that passed the known-answer check, a test for a faulty
    /// driver. Unset until checked.
    pub checked_tilings: Arc<[OnceLock<Tiling>; KernelFamily::ALL.len()]>,
    /// Whether the separable-grid kernel (`axis.wgsl`) has passed its known-answer check.
    pub has_checked_axes: Arc<AtomicBool>,
    /// Whether the extended-precision kernels passed their known-answer check. Unset until checked.
    pub precise_passes_are_right: Arc<OnceLock<bool>>,
    /// The known-answer check of the *second product*, the kernel that multiplies a block's weights by the
    /// columns' features. It runs before that kernel's first use, and returns true if the kernel is right.
    pub check_second_product: fn(&Context) -> bool,
    /// Whether the kernel that multiplies a block's weights by the columns' features passed its known-answer
    /// check. Unset until checked.
    second_product_is_right: Arc<OnceLock<bool>>,
    /// For each [`KernelFamily`], the tiling that timing on this adapter selected, and its speed. `None`
    /// until timed.
    pub measured: Arc<Mutex<[Option<KernelTiming>; KernelFamily::ALL.len()]>>,
    pub pipelines: Arc<Pipelines>,
    pool: Arc<BufferPool>,
    uploads: Arc<Mutex<Uploads>>,
    /// The device's speed in multiply-adds per second, from the last timed submission. 0 before the first.
    rate: Arc<Mutex<f64>>,
    /// The reason why the device was lost, if it was. ferrot installs no device-lost callback on a device
    /// that an application lent it, so there only a failed upload sets this.
    lost: Arc<Mutex<Option<String>>>,
    /// The error of the first submission that failed, timed out or was only partly executed.
    queue_failure: Arc<OnceLock<Error>>,
}

impl Context {
    pub fn open(adapter: &wgpu::Adapter) -> Result<Self> {
        Self::open_with(adapter, wgpu::Features::empty())
    }

    /// Opens `adapter` with the wgpu `features` in addition to those that the kernels use, and watches for
    /// device loss.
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

    /// Wraps a device that is already open, without installing callbacks, which belong to the device's owner.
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
            checked_tilings: Arc::default(),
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

    /// Returns a handle on this device on which the kernels of `family` use `tiling`, and every other family
    /// keeps its current one. Automatic checking and tuning of tilings are turned off.
    pub fn with_tiling(&self, family: KernelFamily, tiling: Tiling) -> Arc<Self> {
        let mut tuning = Tuning { may_tune: false, ..self.tuning };
        tuning.tiles = KernelFamily::ALL.map(|own| if own == family { tiling } else { self.tile(own) });
        self.with_tuning(tuning)
    }

    /// Returns a handle that runs the code paths of large problems at any size, so that tests can reach them.
    ///
    /// If `stores` is true, high-dimensional clouds have their costs stored. Otherwise their passes skip
    /// negligible blocks and sample the Gibbs kernel. An iteration's O(N) update is shared among several
    /// workgroups.
    pub fn as_if_large(&self, stores: bool) -> Arc<Self> {
        let tiles = KernelFamily::ALL.map(|family| self.tile(family));
        let work_per_byte = if stores { 0.0 } else { f64::INFINITY };
        let profile = DeviceProfile { latency: 0.0, work_per_byte, ..self.tuning.profile };
        let tuning = Tuning { vec4s_per_workgroup: 60, max_burst_readback_bytes: 0, ..self.tuning };
        self.with_tuning(Tuning { tiles, may_tune: false, profile, ..tuning })
    }

    /// Returns a handle on this device whose submissions are sized to take at most about `time` each.
    pub fn with_submission_time(&self, time: Duration) -> Arc<Self> {
        Arc::new(Self { tuning: self.tuning.with_submission_time(time), ..self.clone() })
    }

    /// Returns a handle whose dispatches grow with the device's speed, unless tuning is off and no speed is
    /// assumed. Use it only for passes whose work is known in advance, as an underestimate could trigger the
    /// driver's watchdog.
    pub(super) fn with_long_dispatches(&self) -> Arc<Self> {
        let dispatch_work = self.tuning.dispatch_work.max(self.submission_work() / DISPATCHES_PER_SUBMISSION);
        let may_grow = self.tuning.may_tune || self.tuning.assumed_rate.is_some();
        let tuning = if may_grow { Tuning { dispatch_work, ..self.tuning } } else { self.tuning };
        Arc::new(Self { tuning, ..self.clone() })
    }

    /// Returns whether this device can run screened passes, which skip negligible 64 x 64 blocks of pairs. It
    /// is false if the known-answer check rejected the default block tiling in favour of a register tiling.
    pub(super) fn may_screen(&self) -> bool {
        let family = KernelFamily::HighDimension as usize;
        !self.tuning.tiles[family].is_block()
            || self.checked_tilings[family].get().is_none_or(|tiling| tiling.is_block())
    }

    /// Returns whether the kernel that multiplies a block's weights by the columns' features passes its
    /// known-answer check. The first call runs the check.
    pub(super) fn may_take_second_product(&self) -> bool {
        // The check runs outside `get_or_init`, which would hold a lock across rayon's parallel work.
        let is_right =
            self.second_product_is_right.get().copied().unwrap_or_else(|| (self.check_second_product)(self));
        *self.second_product_is_right.get_or_init(|| is_right)
    }

    /// Returns the device's profile for choosing methods. A hardware GPU's nominal speed is replaced by the
    /// measured one once that is known. A software driver's is not, because it varies with the CPU's load.
    pub fn profile(&self) -> DeviceProfile {
        let measured = lock(&self.measured).iter().flatten().map(|measured| measured.rate).next();
        let rate = measured.filter(|_| !adapter::is_software(&self.device.adapter_info()));
        DeviceProfile {
            rate: rate.unwrap_or(self.tuning.profile.rate),
            largest_array: self.tuning.binding_bytes / size_of::<f32>(),
            ..self.tuning.profile
        }
    }

    /// Returns a handle on this device with another `tuning`, and with no known-answer checks or kernel
    /// timings on record.
    pub fn with_tuning(&self, tuning: Tuning) -> Arc<Self> {
        Arc::new(Self {
            tuning,
            second_product_is_right: Arc::default(),
            checked_tilings: Arc::default(),
            has_checked_axes: Arc::default(),
            precise_passes_are_right: Arc::default(),
            measured: Arc::default(),
            ..self.clone()
        })
    }

    /// Returns a handle on this device whose work is recorded in `meter`.
    pub fn with_meter(&self, meter: &Meter) -> Arc<Self> {
        Arc::new(Self { meter: meter.clone(), ..self.clone() })
    }

    /// Returns a handle for checking or timing kernels, whose passes are not counted as the solve's work.
    /// Until the guard is dropped, the elapsed time is recorded as time spent opening the device.
    pub fn for_trials(&self) -> (Arc<Self>, PhaseGuard) {
        (self.with_meter(&self.meter.for_trials()), self.meter.phase(Phase::Open))
    }

    /// Returns the tiling to use for `family`: the one that timing selected, or else the first that passed
    /// the known-answer check, or else the default.
    pub fn tile(&self, family: KernelFamily) -> Tiling {
        let measured = lock(&self.measured)[family as usize].map(|measured| measured.tile);
        let checked = self.checked_tilings[family as usize].get().copied();
        measured.or(checked).unwrap_or(self.tuning.tiles[family as usize])
    }

    /// Returns the error that makes this device unusable until it is reopened: it was lost, or a submission
    /// failed or hung. A wrong answer or a failed allocation does not count.
    pub fn fatal_error(&self) -> Option<Error> {
        self.loss().or_else(|| self.queue_failure.get().cloned())
    }

    fn loss(&self) -> Option<Error> {
        lock(&self.lost).as_ref().map(|reason| Error::Gpu(format!("the device was lost: {}", reason.trim())))
    }

    /// Passes through the `result` of a submission or a wait. The first error marks the device as unusable,
    /// and is kept for [`Self::fatal_error`] to report.
    pub(super) fn recording_failure<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| drop(self.queue_failure.set(error.clone())))
    }

    /// Returns the multiply-adds that fit in one submission at the device's estimated speed. This is never
    /// less than the limit for one dispatch.
    pub(super) fn submission_work(&self) -> usize {
        let mut rate = self.tuning.assumed_rate.unwrap_or(*lock(&self.rate));
        if rate == 0.0 {
            // No submission has been timed yet, as happens if all passes skip blocks by screening. Fall back
            // on the speeds measured during tuning, halved because each is that of a family's fastest kernel.
            rate = lock(&self.measured)
                .iter()
                .flatten()
                .map(|measured| measured.rate / 2.0)
                .reduce(f64::min)
                .unwrap_or(0.0);
        }
        ((rate * self.tuning.submission_seconds) as usize).max(self.tuning.dispatch_work)
    }

    /// Updates the estimate of the device's speed, given that `work` multiply-adds took `time`.
    pub(super) fn record_rate(&self, work: usize, time: Duration) {
        // The time of a short submission is mostly round-trip latency, so it is ignored.
        if work > self.tuning.dispatch_work / 2 {
            let limit = MAX_RATE_GROWTH * self.submission_work() as f64 / self.tuning.submission_seconds;
            *lock(&self.rate) = (work as f64 / time.as_secs_f64()).min(limit);
        }
    }

    pub fn describe(&self) -> String {
        adapter::describe(&self.device.adapter_info())
    }

    /// Returns the driver's name and version and the tuning in use, for a bug report.
    pub fn details(&self) -> String {
        let info = self.device.adapter_info();
        let tuning = Tuning { tiles: KernelFamily::ALL.map(|family| self.tile(family)), ..self.tuning };
        format!("driver {} {}; {tuning:?}", info.driver, info.driver_info)
    }

    /// Runs `work` inside wgpu error scopes, and returns a captured error or a device loss as `Error::Gpu`.
    /// Every use of the device must be inside such a call, because wgpu panics on an uncaptured error.
    pub fn capturing_errors<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        use wgpu::ErrorFilter::{Internal, OutOfMemory, Validation};
        let scopes = [Validation, Internal, OutOfMemory].map(|filter| self.device.push_error_scope(filter));
        let result = work();
        // Pop the out-of-memory scope first, because that error is the cause of any validation errors after
        // it.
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

    /// Submits the buffer writes that any thread has queued, and then `commands`, without waiting.
    pub(super) fn submit(
        &self,
        commands: Option<wgpu::CommandBuffer>,
    ) -> Result<Option<wgpu::SubmissionIndex>> {
        let mut uploads = lock(&self.uploads);
        // The writes get a submission of their own, so that an error in `commands` cannot discard another
        // thread's writes.
        let written = self.capturing_errors(|| {
            uploads.take(&self.device).map_or(Ok(None), |writes| self.queue.submit(Some(writes)))
        });
        if let Err(error) = written {
            lock(&self.lost).get_or_insert(format!("an upload failed: {error}"));
            return Err(error);
        }
        drop(uploads);
        self.recording_failure(self.queue.submit(commands))
    }

    /// Blocks until the given submission has finished, or all submissions if `submission_index` is `None`.
    pub(super) fn wait(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        self.meter.record_waits(1);
        // Save the pipeline cache here, while the device is busy and the host would be idle.
        self.pipelines.save();
        self.recording_failure(self.queue.wait(submission_index, self.tuning.timeout))
    }

    /// Submits the queued buffer writes, and waits for them and for all earlier submissions.
    pub fn flush(&self) -> Result<()> {
        self.wait(self.submit(None)?)
    }

    /// Takes a GPU buffer from the pool of idle ones, or creates one. The returned flag is true for a reused
    /// buffer, which still holds its old contents. A `MAP_WRITE` buffer is returned mapped.
    fn lease(&self, bytes: usize, usage: BufferUsages) -> Result<(Buffer, bool)> {
        if let Some(used) = self.pool.take(bytes, usage) {
            return Ok((used, true));
        }
        let mapped_at_creation = usage.contains(BufferUsages::MAP_WRITE);
        let descriptor =
            wgpu::BufferDescriptor { label: None, size: bytes as u64, usage, mapped_at_creation };
        let create = || self.capturing_errors(|| Ok(self.device.create_buffer(&descriptor)));
        // Retry once: a failed allocation empties the pool of idle buffers, which may free enough memory.
        Ok((self.pool.adopt(create().or_else(|_| create())?), false))
    }

    /// Returns a buffer with unspecified contents, which the caller must write before anything reads them.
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

    /// Returns a zero-filled storage buffer of `bytes` bytes.
    pub fn storage(&self, bytes: usize) -> Result<Buffer> {
        let (buffer, is_used) = self.lease(bytes, STORAGE)?;
        if is_used {
            lock(&self.uploads).clear(&buffer);
        }
        Ok(buffer)
    }

    /// Uploads the per-pass settings `states`, one for each problem, into a buffer that kernels can bind
    /// either as writable storage or as a uniform.
    pub(super) fn pass_states(&self, states: &[PassState]) -> Result<Buffer> {
        self.upload_as(states, STORAGE | BufferUsages::UNIFORM)
    }

    /// Queues a write of `values` into `buffer` at the byte `offset`. The write runs before the next
    /// submission.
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

    /// Returns a storage buffer that will hold `values` from the next submission on.
    pub(super) fn upload<T: Pod>(&self, values: &[T]) -> Result<Buffer> {
        self.upload_as(values, STORAGE)
    }

    pub(super) fn upload_as<T: Pod>(&self, values: &[T], usage: BufferUsages) -> Result<Buffer> {
        let buffer = self.buffer(size_of_val(values), usage)?;
        self.write(&buffer, 0, values).map(|()| buffer)
    }

    /// Returns the pipeline of `kernel`, compiling it on first use.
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

    /// Compiles the uncached `kernels` in parallel, because a first solve must wait for all of them. Under
    /// OpenGL, which serialises calls, it does nothing and each kernel is compiled on first use.
    pub(super) fn compile_together(&self, kernels: impl Iterator<Item = Shader>) -> Result<()> {
        let new: HashSet<Shader> = kernels.filter(|&kernel| self.pipelines.get(kernel).is_none()).collect();
        if new.len() < 2 || self.device.adapter_info().backend == wgpu::Backend::Gl {
            return Ok(());
        }
        new.into_par_iter().try_for_each(|kernel| self.pipeline(kernel).map(drop))
    }
}
