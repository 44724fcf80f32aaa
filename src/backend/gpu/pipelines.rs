//! The cache of compiled kernels. It lasts as long as the device, and where the driver has a pipeline cache,
//! it is also saved for later processes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};

use super::lock;
use super::shader::Shader;

/// A callback that saves the bytes of the driver's pipeline cache, for a later process to load.
pub(crate) type SaveMachineCode = Box<dyn Fn(&[u8]) + Send + Sync>;

/// A compiled kernel, with the layout of its bind group.
#[derive(Clone)]
pub(super) struct Pipeline {
    pub compiled: wgpu::ComputePipeline,
    pub layout: wgpu::BindGroupLayout,
    /// The binding numbers that the kernel's WGSL declares.
    pub bindings: Vec<u32>,
}

/// A device's cache of compiled kernels, keyed by shader variant.
#[derive(Default)]
pub(crate) struct Pipelines {
    compiled: Mutex<HashMap<Shader, Pipeline>>,
    driver_cache: OnceLock<(wgpu::PipelineCache, SaveMachineCode)>,
    /// Whether a kernel has been compiled since the driver's pipeline cache was last saved.
    has_compiled: AtomicBool,
    /// The size in bytes of the driver's pipeline cache when it was last loaded or saved. It is saved again
    /// only if its size changes.
    saved_bytes: AtomicUsize,
}

impl Pipelines {
    /// Enables the driver's pipeline cache, which only Vulkan has. `saved` is the data that an earlier
    /// process passed to its `save` callback for this adapter. `save` is called after new kernels change the
    /// cache.
    #[allow(unsafe_code, reason = "wgpu cannot verify a driver's machine code")]
    pub fn keep_between_runs(&self, device: &wgpu::Device, saved: Option<&[u8]>, save: SaveMachineCode) {
        if device.features().contains(wgpu::Features::PIPELINE_CACHE) {
            let descriptor = wgpu::PipelineCacheDescriptor { label: None, data: saved, fallback: true };
            // SAFETY: the data came from `get_data`, and the caller has checked its digest. wgpu and the
            // driver each discard data of another adapter or version.
            let cache = unsafe { device.create_pipeline_cache(&descriptor) };
            self.saved_bytes.store(saved.map_or(0, <[u8]>::len), Ordering::Relaxed);
            self.driver_cache.get_or_init(|| (cache, save));
        }
    }

    /// Passes the driver's pipeline cache to the save callback, if newly compiled kernels have changed its
    /// size.
    pub(super) fn save(&self) {
        if let Some((cache, save)) = self.driver_cache.get()
            && self.has_compiled.swap(false, Ordering::Relaxed)
            && let Some(data) = cache.get_data()
            && self.saved_bytes.swap(data.len(), Ordering::Relaxed) != data.len()
        {
            save(&data);
        }
    }

    pub(super) fn get(&self, kernel: Shader) -> Option<Pipeline> {
        lock(&self.compiled).get(&kernel).cloned()
    }

    /// Caches `pipeline` for `kernel` and returns it. If another thread cached one first, returns that one
    /// instead.
    pub(super) fn insert(&self, kernel: Shader, pipeline: Pipeline) -> Pipeline {
        self.has_compiled.store(true, Ordering::Relaxed);
        lock(&self.compiled).entry(kernel).or_insert(pipeline).clone()
    }

    pub(super) fn compile(&self, device: &wgpu::Device, wgsl: String) -> Pipeline {
        let entries: Vec<_> = wgsl.lines().filter_map(declared_binding).collect();
        let layout = device
            .create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        let pipeline_layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            bind_group_layouts: &[Some(&layout)],
            ..Default::default()
        });
        let source = wgpu::ShaderSource::Wgsl(wgsl.into());
        let compiled = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some("ferrot"),
            layout: Some(&pipeline_layout),
            module: &device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
            entry_point: Some("main"),
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &[],
                zero_initialize_workgroup_memory: false,
            },
            cache: self.driver_cache.get().map(|(cache, _)| cache),
        });
        Pipeline { compiled, layout, bindings: entries.iter().map(|entry| entry.binding).collect() }
    }
}

/// Parses one line of WGSL into a bind group layout entry, or returns `None` if it declares no binding. The
/// layout is built by hand because wgpu's automatic ones lack the dynamic offset that the parameters need.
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
