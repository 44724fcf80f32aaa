//! An open device: its pipelines, its buffers, and its failures as errors.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use bytemuck::Pod;
use rayon::prelude::*;
use wgpu::{Buffer, BufferUsages};

use super::params::PassState;
use super::queue::Queue;
use super::shader::{Kernel, Tile};
use super::stopwatch::Stopwatch;
use super::tuning::{Family, Measured, Tuning};
use super::{adapter, lock};
use crate::error::{Error, Result};
use crate::ops::meter::{Meter, Phase, PhaseGuard};
use crate::strategy::DeviceProfile;

/// Uploads go in pieces of this size, each of which needs a staging copy.
const UPLOAD_BYTES: usize = 16 << 20;
/// Windows resets a GPU that is busy for 2 s.
const SUBMISSION_SECONDS: f64 = 0.1;
/// A submission that the host was late to look at seems to have taken no time, so a measurement is trusted this far.
const MAX_RATE_GROWTH: f64 = 4.0;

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
    /// For each [`Family`] of kernels, the first tile that gave the known answers.
    pub checked_tiles: Arc<[OnceLock<Tile>; Family::ALL.len()]>,
    /// Whether the kernel of grids has given them.
    pub has_checked_axes: Arc<AtomicBool>,
    /// What each [`Family`] of kernels has been measured to do.
    pub measured: Arc<Mutex<[Option<Measured>; Family::ALL.len()]>>,
    pipelines: Arc<Mutex<HashMap<Kernel, Pipeline>>>,
    /// Multiply-adds per second, as last measured.
    rate: Arc<Mutex<f64>>,
    /// Why the device was lost. An application's own device keeps its callback, and never sets this.
    lost: Arc<Mutex<Option<String>>>,
    /// The first submission that failed, timed out or was cut short.
    queue_failure: Arc<OnceLock<Error>>,
}

#[derive(Clone)]
pub(super) struct Pipeline {
    pub compiled: wgpu::ComputePipeline,
    pub layout: wgpu::BindGroupLayout,
    /// The numbers of the bindings that it declares.
    pub bindings: Vec<u32>,
}

impl Context {
    pub fn open(adapter: &wgpu::Adapter) -> Result<Self> {
        Self::open_with(adapter, wgpu::Features::empty())
    }

    pub(super) fn open_with(adapter: &wgpu::Adapter, features: wgpu::Features) -> Result<Self> {
        let (device, queue) = adapter::open(adapter, features)?;
        let context = Self::wrap(device, queue);
        let lost = context.lost.clone();
        context.device.set_device_lost_callback(move |reason, message| {
            *lock(&lost) = Some(format!("{reason:?} {message}"))
        });
        Ok(context)
    }

    /// Leaves the device's callbacks to its owner.
    pub fn wrap(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        let tuning = Tuning::of(&device);
        Self {
            queue: Arc::new(Queue::new(&device, queue)),
            device,
            tuning,
            meter: Meter::default(),
            stopwatch: None,
            checked_tiles: Arc::default(),
            has_checked_axes: Arc::default(),
            measured: Arc::default(),
            pipelines: Arc::default(),
            rate: Arc::default(),
            lost: Arc::default(),
            queue_failure: Arc::default(),
        }
    }

    /// The same device, on which the kernels of `family` take `tile`, and none is checked or tuned.
    pub fn with_tile(&self, family: Family, tile: Tile) -> Arc<Self> {
        let mut tuning = Tuning { may_tune: false, ..self.tuning };
        tuning.tiles = Family::ALL.map(|own| if own == family { tile } else { self.tile(own) });
        self.with_tuning(tuning)
    }

    /// The same device, which surveys clouds in high dimension of any size, and stores their tiles.
    pub fn surveying(&self) -> Arc<Self> {
        let tiles = Family::ALL.map(|family| self.tile(family));
        let profile = DeviceProfile { latency: 0.0, work_per_byte: 0.0, ..self.tuning.profile };
        self.with_tuning(Tuning { tiles, may_tune: false, profile, ..self.tuning })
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
            checked_tiles: Arc::default(),
            has_checked_axes: Arc::default(),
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
    pub fn tile(&self, family: Family) -> Tile {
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
        ((*lock(&self.rate) * SUBMISSION_SECONDS) as usize).max(self.tuning.dispatch_work)
    }

    pub(super) fn record_rate(&self, work: usize, time: Duration) {
        // A short submission measures the round trip and not the device.
        if work > self.tuning.dispatch_work / 2 {
            let limit = MAX_RATE_GROWTH * self.submission_work() as f64 / SUBMISSION_SECONDS;
            *lock(&self.rate) = (work as f64 / time.as_secs_f64()).min(limit);
        }
    }

    pub fn describe(&self) -> String {
        adapter::describe(&self.device.adapter_info())
    }

    /// The driver and the tuning, for a bug report.
    pub fn details(&self) -> String {
        let info = self.device.adapter_info();
        let tuning = Tuning { tiles: Family::ALL.map(|family| self.tile(family)), ..self.tuning };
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
        if !errors.is_empty() {
            self.queue.run_callbacks();
        }
        if let Some(loss) = self.loss() {
            return Err(loss);
        }
        errors.first().map_or(result, |error| Err(Error::Gpu(error.to_string())))
    }

    pub(super) fn submit(
        &self,
        commands: Option<wgpu::CommandBuffer>,
    ) -> Result<Option<wgpu::SubmissionIndex>> {
        self.noting_failure(self.queue.submit(commands))
    }

    /// Waits for a submission, or without one for all.
    pub(super) fn wait(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        self.meter.record_waits(1);
        self.noting_failure(self.queue.wait(submission_index, self.tuning.timeout))
    }

    /// Runs the writes that are queued.
    pub fn flush(&self) -> Result<()> {
        self.wait(self.submit(None)?)
    }

    pub(super) fn buffer(&self, bytes: usize, usage: BufferUsages) -> Buffer {
        self.device.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: bytes as u64,
            usage,
            mapped_at_creation: false,
        })
    }

    /// A zeroed buffer for kernels.
    pub fn storage(&self, bytes: usize) -> Buffer {
        self.buffer(bytes, BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST)
    }

    /// A buffer of [`PassState`]s, which kernels both write and take as a uniform.
    pub(super) fn pass_states(&self, count: usize) -> Buffer {
        let usage =
            BufferUsages::STORAGE | BufferUsages::UNIFORM | BufferUsages::COPY_SRC | BufferUsages::COPY_DST;
        self.buffer(count * size_of::<PassState>(), usage)
    }

    pub(super) fn write<T: Pod>(&self, buffer: &Buffer, offset: usize, values: &[T]) {
        self.queue.raw.write_buffer(buffer, offset as u64, bytemuck::cast_slice(values));
    }

    pub(super) fn upload<T: Pod>(&self, values: &[T]) -> Result<Buffer> {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        let buffer = self.storage(bytes.len());
        for (piece, bytes) in bytes.chunks(UPLOAD_BYTES).enumerate() {
            self.queue.raw.write_buffer(&buffer, (piece * UPLOAD_BYTES) as u64, bytes);
            if bytes.len() == UPLOAD_BYTES {
                self.flush()?;
            }
        }
        Ok(buffer)
    }

    pub(super) fn pipeline(&self, kernel: Kernel) -> Result<Pipeline> {
        if let Some(pipeline) = lock(&self.pipelines).get(&kernel) {
            return Ok(pipeline.clone());
        }
        let pipeline = self.capturing_errors(|| Ok(self.compile(kernel)))?;
        Ok(lock(&self.pipelines).entry(kernel).or_insert(pipeline).clone())
    }

    /// Compiles those that are new side by side, as a first solve waits for them all. OpenGL takes one call at a time.
    pub(super) fn compile_together(&self, kernels: impl Iterator<Item = Kernel>) -> Result<()> {
        let new: HashSet<Kernel> =
            kernels.filter(|kernel| !lock(&self.pipelines).contains_key(kernel)).collect();
        if new.len() < 2 || self.device.adapter_info().backend == wgpu::Backend::Gl {
            return Ok(());
        }
        new.into_par_iter().try_for_each(|kernel| self.pipeline(kernel).map(drop))
    }

    fn compile(&self, kernel: Kernel) -> Pipeline {
        let _compiling = self.meter.phase(Phase::Compile);
        let wgsl = kernel.wgsl();
        #[cfg(test)]
        let wgsl = (self.tuning.miscompile)(wgsl);
        let entries: Vec<_> = wgsl.lines().filter_map(declared_binding).collect();
        let layout = self
            .device
            .create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        let pipeline_layout = self.device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            bind_group_layouts: &[Some(&layout)],
            ..Default::default()
        });
        let source = wgpu::ShaderSource::Wgsl(wgsl.into());
        let compiled = self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some("ferrot"),
            layout: Some(&pipeline_layout),
            module: &self.device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
            entry_point: Some("main"),
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &[],
                zero_initialize_workgroup_memory: false,
            },
            cache: None,
        });
        Pipeline { compiled, layout, bindings: entries.iter().map(|entry| entry.binding).collect() }
    }
}

/// The binding that a line of WGSL declares. wgpu's own layouts have no dynamic offsets, which the parameters need.
fn declared_binding(line: &str) -> Option<wgpu::BindGroupLayoutEntry> {
    let (binding, declaration) = line.strip_prefix("@group(0) @binding(")?.split_once(") var<")?;
    let binding = binding.parse().ok()?;
    let ty = match declaration.split_once('>')?.0 {
        "uniform" => wgpu::BufferBindingType::Uniform,
        space => wgpu::BufferBindingType::Storage { read_only: space == "storage, read" },
    };
    Some(wgpu::BindGroupLayoutEntry {
        binding,
        visibility: wgpu::ShaderStages::COMPUTE,
        ty: wgpu::BindingType::Buffer { ty, has_dynamic_offset: binding == 0, min_binding_size: None },
        count: None,
    })
}
