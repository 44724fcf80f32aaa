//! Morphs a cloud of particles from one shape to the next, with ferrot sharing the application's wgpu device.
//!
//! In each frame, the application's shader moves the particles towards their goals. Meanwhile ferrot matches
//! them to the next shape in the background. The frame loop only polls for the new goals, and never waits for
//! a solve.
//!
//! ```sh
//! cargo run --release --example morph
//! ```

use std::error::Error;
use std::f64::consts::{PI, TAU};
use std::time::Duration;

use ferrot::{BufferMeasure, Device, Matrix, Measure, Problem, Sinkhorn, Task, wgpu};

const PARTICLES: usize = 4_000;
/// The number of frames that the particles get to reach a shape, counted from when their goals are ready.
const FRAMES_PER_SHAPE: usize = 60;
const FRAME_TIME: Duration = Duration::from_millis(16);
/// The width of the printed picture, in characters.
const COLUMNS: usize = 60;
/// The height of the printed picture, in lines.
const LINES: usize = 24;

/// A shape in polar form: a function from an angle in radians to the outline's distance from the origin.
type Outline = fn(f64) -> f64;

fn main() -> Result<(), Box<dyn Error>> {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let adapter = pollster::block_on(instance.request_adapter(&Default::default()))?;
    let descriptor =
        wgpu::DeviceDescriptor { required_limits: Device::required_limits(), ..Default::default() };
    let (gpu, queue) = pollster::block_on(adapter.request_device(&descriptor))?;
    let device = Device::from_wgpu(gpu.clone(), queue.clone())?.submission_time(FRAME_TIME / 2);
    let step = gpu.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
        label: Some("step"),
        layout: None,
        module: &gpu.create_shader_module(wgpu::include_wgsl!("step.wgsl")),
        entry_point: None,
        compilation_options: Default::default(),
        cache: None,
    });

    let disc: Outline = |_| 0.6;
    let star: Outline = |angle| 0.65 + 0.3 * (5.0 * angle).sin();
    let square: Outline = |angle| 0.7 / angle.cos().abs().max(angle.sin().abs());
    let positions = device.matrix_buffer(&fill(disc)?, 2)?;
    let particles = BufferMeasure::new(&positions, PARTICLES, 2);
    let mut goals = device.matrix_buffer(&fill(disc)?, 2)?;

    for outline in [star, square, disc] {
        let mut matching = Some(match_to(&device, &particles, Measure::uniform(fill(outline)?)?));
        let mut frames_left = FRAMES_PER_SHAPE;
        while frames_left > 0 {
            if let Some(found) = matching.as_mut().and_then(Task::try_take) {
                (goals, matching) = (found?, None);
            }
            queue.submit([move_particles(&gpu, &step, [&positions, &goals])]);
            frames_left -= usize::from(matching.is_none());
            std::thread::sleep(FRAME_TIME);
        }
        // A real application would draw `positions` as vertices.
        println!("{}", picture(&device.read_measure(&particles).wait()?));
    }
    Ok(())
}

/// Starts a background task that transports the particles, from their current positions, to `shape`. Its
/// result is a GPU buffer with each particle's goal: its image under the barycentric map.
fn match_to(device: &Device, particles: &BufferMeasure, shape: Measure) -> Task<wgpu::Buffer> {
    let particles = device.read_measure(particles);
    device.spawn(move |device| {
        let problem = Problem::new(&particles.wait()?, &shape).epsilon(5e-4);
        let solution = Sinkhorn::default().tolerance(1e-2).solve(device, &problem)?;
        let goals = device.vector_buffer(&[0.0; 2 * PARTICLES])?;
        solution.write_barycentric_map(&device.rows_in(&goals, 2)?)?;
        Ok(goals)
    })
}

/// Encodes one frame's dispatch of the `step` shader. `buffers` are the positions and the goals.
fn move_particles(
    gpu: &wgpu::Device,
    step: &wgpu::ComputePipeline,
    buffers: [&wgpu::Buffer; 2],
) -> wgpu::CommandBuffer {
    let entry = |binding: u32| wgpu::BindGroupEntry {
        binding,
        resource: buffers[binding as usize].as_entire_binding(),
    };
    let bindings = gpu.create_bind_group(&wgpu::BindGroupDescriptor {
        label: None,
        layout: &step.get_bind_group_layout(0),
        entries: &[0, 1].map(entry),
    });
    let mut encoder = gpu.create_command_encoder(&Default::default());
    let mut pass = encoder.begin_compute_pass(&Default::default());
    pass.set_pipeline(step);
    pass.set_bind_group(0, &bindings, &[]);
    pass.dispatch_workgroups(PARTICLES.div_ceil(64) as u32, 1, 1);
    drop(pass);
    encoder.finish()
}

/// Returns `PARTICLES` points that fill the shape: a sunflower (golden-angle) spiral, stretched to `outline`.
fn fill(outline: Outline) -> ferrot::Result<Matrix> {
    let golden_angle = PI * (3.0 - 5.0_f64.sqrt());
    let point = |i: usize| {
        let angle = (i as f64 * golden_angle) % TAU;
        let radius = outline(angle) * (i as f64 / PARTICLES as f64).sqrt();
        [radius * angle.cos(), radius * angle.sin()]
    };
    Matrix::from_row_major(PARTICLES, 2, (0..PARTICLES).flat_map(point))
}

/// Draws the square [−1, 1]² as text, with a `*` in each character cell that contains a particle.
fn picture(particles: &Measure) -> String {
    let cell = |x: f64, cells: usize| ((0.5 * (x + 1.0) * cells as f64) as usize).min(cells - 1);
    let mut marks = [[' '; COLUMNS]; LINES];
    for point in particles.points().as_slice().chunks(2) {
        marks[cell(-point[1], LINES)][cell(point[0], COLUMNS)] = '*';
    }
    marks.map(String::from_iter).join("\n")
}
