//! `ferrot profile`: prints a GPU adapter's features and limits, or the throughput of each kernel on it, as
//! JSON for the benchmark in `benches/hardware`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use ferrot::internals::{self, KernelRate, TimedGpu};
use ferrot::{Measure, Method, Problem, Sinkhorn, wgpu};
use serde_json::{Map, Value, json};

use super::check::cloud;
use crate::output::print;

/// The number of Sinkhorn iterations in the solve with which `ferrot profile` measures the throughput of
/// whole iterations.
const ITERATIONS: usize = 8;
/// The most points per side in the Sinkhorn solve with which `ferrot profile` measures the throughput of
/// whole iterations.
const MAX_ITERATED_POINTS: usize = 1 << 16;

#[derive(clap::Args)]
pub struct ProfileArgs {
    /// Time the kernels on points of this dimension [default: only describe the adapter]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    dimension: Option<u16>,
    /// Grow each kernel's problem until one run takes this many milliseconds
    #[arg(long, default_value_t = 10)]
    milliseconds: u64,
}

pub fn run(args: &ProfileArgs) -> Result<ExitCode> {
    match args.dimension {
        Some(dimension) => time_kernels(dimension.into(), Duration::from_millis(args.milliseconds)),
        None => print(&describe(&internals::best_adapter()?).to_string()).map(|()| ExitCode::SUCCESS),
    }
}

fn describe(adapter: &wgpu::Adapter) -> Value {
    let info = adapter.get_info();
    let features: Vec<_> = adapter.features().iter_names().map(|(name, _)| name).collect();
    // wgpu cannot iterate over its limits, so they are parsed from the `Debug` output of `Limits`.
    let printed_limits = format!("{:#?}", adapter.limits());
    let limit = |line: &str| {
        let (name, number) = line.trim().strip_suffix(',')?.split_once(": ")?;
        Some((name.to_owned(), number.parse::<u64>().ok()?.into()))
    };
    let shape = |shape: &wgpu::CooperativeMatrixProperties| {
        json!({
            "m": shape.m_size,
            "n": shape.n_size,
            "k": shape.k_size,
            "inputs": format!("{:?}", shape.ab_type),
            "result": format!("{:?}", shape.cr_type),
        })
    };
    json!({
        "name": info.name,
        "kind": format!("{:?}", info.device_type),
        "api": info.backend.to_string(),
        "driver": format!("{} {}", info.driver, info.driver_info),
        "subgroup_sizes": [info.subgroup_min_size, info.subgroup_max_size],
        "features": features,
        "limits": printed_limits.lines().filter_map(limit).collect::<Map<_, _>>(),
        "matrix_shapes": adapter.cooperative_matrix_properties().iter().map(shape).collect::<Value>(),
    })
}

/// Times every GPU kernel, under each tiling (division of the pairs among threads), on points of this
/// `dimension`, and prints one JSON line for each. Each problem grows until a run takes `long_enough`. A
/// kernel that fails gets an `error` key instead of a rate and makes the exit status 1, but the other kernels
/// still run.
fn time_kernels(dimension: usize, long_enough: Duration) -> Result<ExitCode> {
    let (gpu, mut code) = (TimedGpu::open()?, ExitCode::SUCCESS);
    let mut report = |kernel: &str, tiling: &str, rate: ferrot::Result<KernelRate>| {
        let mut line = json!({ "kernel": kernel, "tile": tiling });
        match rate {
            Ok(KernelRate { points, pairs, seconds }) => {
                (line["points"], line["seconds"]) = (points.into(), seconds.into());
                line["pairs_per_second"] = (pairs as f64 / seconds).into();
            }
            Err(error) => (line["error"], code) = (error.to_string().into(), ExitCode::FAILURE),
        }
        print(&line.to_string())
    };
    for (kernel, tiling, gpu) in gpu.variants(dimension) {
        report(&format!("{kernel:?}"), &tiling, gpu.rate(kernel, dimension, long_enough))?;
    }
    report("Iteration", "default", iteration_rate(&gpu, dimension, long_enough))?;
    Ok(code)
}

/// Measures the pairs per second of a short, dense Sinkhorn solve, including the kernels that run between its
/// passes. No other measurement times the centred tiling (coordinates relative to each row tile's first
/// point) as solves use it, with a bound on each row's maximum score taken from the previous iteration.
fn iteration_rate(gpu: &TimedGpu, dimension: usize, long_enough: Duration) -> ferrot::Result<KernelRate> {
    gpu.grow(MAX_ITERATED_POINTS, long_enough * ITERATIONS as u32, |points| {
        let [a, b] = [0, 1].map(|side| Measure::uniform(cloud(points, dimension, side)?));
        let (problem, device) = (Problem::new(&a?, &b?).epsilon(1e-2), gpu.device().f32_only());
        let solver = Sinkhorn::default().method(Method::Plain).max_iterations(ITERATIONS).tolerance(1e-4);
        Ok(move || solver.solve(&device, &problem).map(|found| found.work().pairs - found.work().host_pairs))
    })
}
