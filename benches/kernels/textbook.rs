//! Runs `textbook.wgsl`, the baseline of the 3-D shader.

use std::f64::consts::{LN_2, LOG2_E};

use ferrot::{Matrix, wgpu};
use wgpu::BufferUsages;
use wgpu::util::{BufferInitDescriptor, DeviceExt};

pub struct Softmin<'a> {
    device: &'a wgpu::Device,
    queue: &'a wgpu::Queue,
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    output: wgpu::Buffer,
    staging: wgpu::Buffer,
    epsilon: f64,
}

impl<'a> Softmin<'a> {
    pub fn new(
        device: &'a wgpu::Device,
        queue: &'a wgpu::Queue,
        x: &Matrix,
        y: &Matrix,
        epsilon: f64,
    ) -> Self {
        let buffer = |numbers: &[f32], usage| {
            device.create_buffer_init(&BufferInitDescriptor {
                label: None,
                contents: bytemuck::cast_slice(numbers),
                usage,
            })
        };
        let [rows, columns] = [x, y].map(|cloud| {
            let (scale, log_weight) = ((LOG2_E / epsilon).sqrt(), -(cloud.nrows() as f64).log2());
            let points = cloud
                .as_slice()
                .chunks(3)
                .flat_map(|p| [p[0] * scale, p[1] * scale, p[2] * scale, log_weight]);
            buffer(&points.map(|number| number as f32).collect::<Vec<_>>(), BufferUsages::STORAGE)
        });
        let output = buffer(&vec![0.0; x.nrows()], BufferUsages::STORAGE | BufferUsages::COPY_SRC);
        let staging = buffer(&vec![0.0; x.nrows()], BufferUsages::MAP_READ | BufferUsages::COPY_DST);
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: None,
            module: &device.create_shader_module(wgpu::include_wgsl!("textbook.wgsl")),
            entry_point: None,
            compilation_options: Default::default(),
            cache: None,
        });
        let entry = |(binding, buffer)| wgpu::BindGroupEntry {
            binding,
            resource: wgpu::Buffer::as_entire_binding(buffer),
        };
        let entries = [(0, &rows), (1, &columns), (2, &output)].map(entry);
        let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &pipeline.get_bind_group_layout(0),
            entries: &entries,
        });
        Self { device, queue, pipeline, bindings, output, staging, epsilon }
    }

    pub fn run(&self) -> Vec<f32> {
        let mut encoder = self.device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass.dispatch_workgroups((self.output.size() as u32 / 4).div_ceil(64), 1, 1);
        drop(pass);
        encoder.copy_buffer_to_buffer(&self.output, 0, &self.staging, 0, None);
        encoder.map_buffer_on_submit(&self.staging, wgpu::MapMode::Read, .., Result::unwrap);
        self.queue.submit([encoder.finish()]);
        self.device.poll(wgpu::PollType::wait_indefinitely()).unwrap();
        let log_sums: Vec<f32> = bytemuck::pod_collect_to_vec(&self.staging.get_mapped_range(..).unwrap());
        self.staging.unmap();
        log_sums.iter().map(|log_sum| -(self.epsilon * LN_2) as f32 * log_sum).collect()
    }
}
