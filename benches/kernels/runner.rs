//! Runs a baseline shader that reads two buffers and writes a third.

use ferrot::wgpu;
use wgpu::BufferUsages;
use wgpu::util::{BufferInitDescriptor, DeviceExt};

pub type Gpu = (wgpu::Device, wgpu::Queue);

/// A baseline shader, compiled and bound to its buffers, that can be dispatched repeatedly.
pub struct Runner<'a> {
    gpu: &'a Gpu,
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    output: wgpu::Buffer,
    groups: [u32; 2],
}

impl<'a> Runner<'a> {
    /// Compiles `shader`, and binds `inputs` and a buffer of `outputs` f32s at bindings 0, 1 and 2. `groups`
    /// is the number of workgroups to dispatch along x and y.
    pub fn new(
        gpu: &'a Gpu,
        shader: wgpu::ShaderModuleDescriptor,
        inputs: [Vec<f32>; 2],
        outputs: usize,
        groups: [u32; 2],
    ) -> Self {
        let device = &gpu.0;
        let buffers = [&inputs[0], &inputs[1], &vec![0.0; outputs]].map(|numbers| {
            let (contents, usage) =
                (bytemuck::cast_slice(numbers), BufferUsages::STORAGE | BufferUsages::COPY_SRC);
            device.create_buffer_init(&BufferInitDescriptor { label: None, contents, usage })
        });
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: None,
            module: &device.create_shader_module(shader),
            entry_point: None,
            compilation_options: Default::default(),
            cache: None,
        });
        let entry = |binding: u32| wgpu::BindGroupEntry {
            binding,
            resource: buffers[binding as usize].as_entire_binding(),
        };
        let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &pipeline.get_bind_group_layout(0),
            entries: &[0, 1, 2].map(entry),
        });
        Self { gpu, pipeline, bindings, output: buffers[2].clone(), groups }
    }

    /// Dispatches the shader, waits for it, and reads back the first `len` numbers of its output.
    pub fn run(&self, len: usize) -> Vec<f32> {
        let (device, queue) = self.gpu;
        let staging = device.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: 4 * len as u64,
            usage: BufferUsages::MAP_READ | BufferUsages::COPY_DST,
            mapped_at_creation: false,
        });
        let mut encoder = device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass.dispatch_workgroups(self.groups[0], self.groups[1], 1);
        drop(pass);
        encoder.copy_buffer_to_buffer(&self.output, 0, &staging, 0, staging.size());
        encoder.map_buffer_on_submit(&staging, wgpu::MapMode::Read, .., Result::unwrap);
        queue.submit([encoder.finish()]);
        device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
        bytemuck::pod_collect_to_vec(&staging.get_mapped_range(..).unwrap())
    }
}
