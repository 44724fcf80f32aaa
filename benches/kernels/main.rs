//! Measures the pairs per second of one softmin pass on each backend, against two baselines from the same
//! run: a textbook shader, and a bare loop of the CPU kernel's arithmetic. In Criterion's output, an "elem"
//! is one pair of points. A matrix product is timed too.

mod bare;
mod runner;
mod textbook;

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput};
use ferrot::{Device, Matrix, Measure, Precision, Problem, wgpu};

const EPSILON: f64 = 0.01;

/// Returns `len` seeded random points, uniform in a cube, whose mean squared distance is about 1.
fn cloud(len: usize, dimension: usize, seed: u64) -> Matrix {
    let mut state = seed;
    let coordinates = (0..len * dimension).map(|_| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 11) as f64 / (1u64 << 53) as f64 * (6.0 / dimension as f64).sqrt()
    });
    Matrix::from_row_major(len, dimension, coordinates).unwrap()
}

fn problem(x: &Matrix, y: &Matrix) -> Problem {
    Problem::new(&Measure::uniform(x).unwrap(), &Measure::uniform(y).unwrap()).epsilon(EPSILON)
}

fn open_adapter() -> Option<(wgpu::Device, wgpu::Queue)> {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let options = wgpu::RequestAdapterOptions {
        power_preference: wgpu::PowerPreference::HighPerformance,
        ..Default::default()
    };
    let adapter = pollster::block_on(instance.request_adapter(&options)).ok()?;
    pollster::block_on(adapter.request_device(&Default::default())).ok()
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(4))
        .configure_from_args();
    let adapter = open_adapter();
    let gpu = adapter.clone().map(|(device, queue)| Device::from_wgpu(device, queue).unwrap());
    println!("cpu: {}", Device::cpu(Precision::F32));
    println!(
        "gpu: {}",
        gpu.as_ref().map_or("no adapter, so no shader is measured".into(), Device::to_string)
    );

    for (dimension, len) in [(3, 16_384), (30, 8_192), (64, 8_192), (784, 2_048)] {
        let (x, y) = (cloud(len, dimension, 1), cloud(len, dimension, 2));
        let mut group = criterion.benchmark_group(format!("softmin-{dimension}d"));
        group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Elements((len * len) as u64));
        let devices = [
            ("cpu-f32", Some(Device::cpu(Precision::F32))),
            ("cpu-f64", Some(Device::cpu(Precision::F64))),
            ("gpu", gpu.clone()),
        ];
        for (name, device) in devices {
            let Some(device) = device else { continue };
            let softmin = ferrot::internals::softmin(&device, &problem(&x, &y)).unwrap();
            group.bench_function(name, |bencher| bencher.iter(|| softmin().unwrap()));
        }
        group.bench_function("cpu-bare-loop", |bencher| {
            bencher.iter(|| black_box(bare::run(len, len, dimension)))
        });
        if let (Some(adapter), 3) = (&adapter, dimension) {
            let baseline = textbook::softmin(adapter, &x, &y, EPSILON);
            let expected = ferrot::internals::softmin(&Device::cpu(Precision::F64), &problem(&x, &y))
                .unwrap()()
            .unwrap();
            assert!(
                baseline()
                    .iter()
                    .zip(expected)
                    .all(|(&found, expected)| (f64::from(found) - expected).abs() < 1e-5)
            );
            group.bench_function("gpu-textbook", |bencher| bencher.iter(&baseline));
        }

        let rows = 128;
        let softmin =
            ferrot::internals::softmin(&Device::reference(), &problem(&cloud(rows, dimension, 1), &y))
                .unwrap();
        group.throughput(Throughput::Elements((rows * len) as u64));
        group.bench_function("reference", |bencher| bencher.iter(|| softmin().unwrap()));
        group.finish();
    }
    products(&mut criterion, adapter.as_ref().zip(gpu));
    criterion.final_summary();
}

/// Times a 1,024 x 1,024 matrix product on the CPU, on the GPU and with the textbook shader. In Criterion's
/// output for this group, an "elem" is one multiply-add.
fn products(criterion: &mut Criterion, gpu: Option<(&runner::Gpu, Device)>) {
    const SIDE: usize = 1_024;
    let (left, right) = (cloud(SIDE, SIDE, 1), cloud(SIDE, SIDE, 2));
    let mut group = criterion.benchmark_group(format!("product-{SIDE}"));
    group.sampling_mode(SamplingMode::Flat).throughput(Throughput::Elements(SIDE.pow(3) as u64));
    let cpu = ferrot::internals::product(&Device::cpu(Precision::F32), &left, &right).unwrap();
    group.bench_function("cpu-f32", |bencher| bencher.iter(|| cpu(false).unwrap()));
    let Some((adapter, device)) = gpu else { return };
    let (tiled, baseline) = (
        ferrot::internals::product(&device, &left, &right).unwrap(),
        textbook::product(adapter, &left, &right),
    );
    let squares: f64 = baseline.run(SIDE * SIDE).iter().map(|&entry| f64::from(entry).powi(2)).sum();
    assert!((tiled(true).unwrap() / squares - 1.0).abs() < 1e-5);
    group.bench_function("gpu", |bencher| bencher.iter(|| tiled(false).unwrap()));
    group.bench_function("gpu-textbook", |bencher| bencher.iter(|| baseline.run(1)));
}
