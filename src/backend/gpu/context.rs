//! An open device: its pipelines, its buffers, and its failures as errors.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytemuck::Pod;
use wgpu::{Buffer, BufferUsages};

use super::adapter;
use super::shader::Kernel;
use super::tuning::Tuning;
use crate::error::{Error, Result};

/// Uploads go in pieces of this size, each of which needs a staging copy.
const UPLOAD_BYTES: usize = 16 << 20;

pub(crate) struct Context {
    pub device: wgpu::Device,
    pub queue: wgpu::Queue,
    pub tuning: Tuning,
    pipelines: Mutex<HashMap<Kernel, (wgpu::ComputePipeline, wgpu::BindGroupLayout)>>,
    /// Multiply-adds per second, as last measured.
    pub(super) rate: Mutex<f64>,
    /// Why the device was lost. An application's own device keeps its callback, and never sets this.
    lost: Arc<Mutex<Option<String>>>,
}

/// Nothing behind these locks can be left half-written.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Context {
    pub fn open(adapter: &wgpu::Adapter) -> Result<Self> {
        let (device, queue) = adapter::open(adapter)?;
        let context = Self::wrap(device, queue);
        let lost = context.lost.clone();
        context.device.set_device_lost_callback(move |reason, message| {
            *lock(&lost) = Some(format!("{reason:?} {message}"))
        });
        Ok(context)
    }

    /// Leaves the device's callbacks to its owner.
    pub fn wrap(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        let tuning = Tuning::new(adapter::is_software(&device.adapter_info()), &device.limits());
        Self {
            device,
            queue,
            tuning,
            pipelines: Mutex::default(),
            rate: Mutex::default(),
            lost: Arc::default(),
        }
    }

    pub fn describe(&self) -> String {
        adapter::describe(&self.device.adapter_info())
    }

    /// The driver and the tuning, for a bug report.
    pub fn details(&self) -> String {
        let info = self.device.adapter_info();
        format!("driver {} {}; {:?}", info.driver, info.driver_info, self.tuning)
    }

    /// Runs `work` with wgpu's errors captured. Every use of the device is inside such a call.
    pub fn capturing_errors<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        use wgpu::ErrorFilter::{Internal, OutOfMemory, Validation};
        let scopes = [Validation, Internal, OutOfMemory].map(|filter| self.device.push_error_scope(filter));
        let result = work();
        // Running out of memory is the cause of the validation errors that follow it, so it comes first.
        let errors: Vec<_> =
            scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        if let Some(reason) = &*lock(&self.lost) {
            return Err(Error::Gpu(format!("the device was lost: {}", reason.trim())));
        }
        errors.first().map_or(result, |error| Err(Error::Gpu(error.to_string())))
    }

    pub fn submit_and_wait(&self, commands: Option<wgpu::CommandBuffer>) -> Result<()> {
        // wgpu panics in these calls when the driver reports a lost device.
        let wait = || {
            let submission_index = self.queue.submit(commands);
            self.device.poll(wgpu::PollType::Wait { submission_index, timeout: Some(self.tuning.timeout) })
        };
        match catch_unwind(AssertUnwindSafe(wait)) {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(Error::Gpu(error.to_string())),
            Err(_) => Err(Error::Gpu("the device was lost".into())),
        }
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

    pub(super) fn upload<T: Pod>(&self, values: &[T]) -> Result<Buffer> {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        let buffer = self.storage(bytes.len());
        for (piece, bytes) in bytes.chunks(UPLOAD_BYTES).enumerate() {
            self.queue.write_buffer(&buffer, (piece * UPLOAD_BYTES) as u64, bytes);
            if bytes.len() == UPLOAD_BYTES {
                self.submit_and_wait(None)?;
            }
        }
        Ok(buffer)
    }

    pub(super) fn pipeline(
        &self,
        kernel: Kernel,
        inputs: usize,
    ) -> Result<(wgpu::ComputePipeline, wgpu::BindGroupLayout)> {
        let mut pipelines = lock(&self.pipelines);
        if let Some(compiled) = pipelines.get(&kernel) {
            return Ok(compiled.clone());
        }
        let compiled = self.capturing_errors(|| Ok(self.compile(kernel, inputs)))?;
        pipelines.insert(kernel, compiled.clone());
        Ok(compiled)
    }

    fn compile(&self, kernel: Kernel, inputs: usize) -> (wgpu::ComputePipeline, wgpu::BindGroupLayout) {
        let entry = |binding: u32| wgpu::BindGroupLayoutEntry {
            binding,
            visibility: wgpu::ShaderStages::COMPUTE,
            ty: wgpu::BindingType::Buffer {
                ty: match binding {
                    0 => wgpu::BufferBindingType::Uniform,
                    _ => wgpu::BufferBindingType::Storage { read_only: binding > 2 },
                },
                has_dynamic_offset: false,
                min_binding_size: None,
            },
            count: None,
        };
        let entries: Vec<_> = (0..3 + inputs as u32).map(entry).collect();
        let bindings = self
            .device
            .create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        let layout = self.device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            bind_group_layouts: &[Some(&bindings)],
            ..Default::default()
        });
        let source = wgpu::ShaderSource::Wgsl(kernel.wgsl().into());
        let pipeline = self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some("ferrot"),
            layout: Some(&layout),
            module: &self.device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
            entry_point: Some("main"),
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &[],
                zero_initialize_workgroup_memory: false,
            },
            cache: None,
        });
        (pipeline, bindings)
    }
}
