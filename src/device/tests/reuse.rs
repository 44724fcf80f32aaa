//! Tests what a GPU reuses between calls and between processes: buffers, pipelines and compiled kernels.

use std::sync::{Arc, Mutex};

use ferrot::{Loss, Measure, Penalty, Problem, Sinkhorn};

use super::{as_hardware, gpu_with};
use crate::backend::gpu::lock;
use crate::device::cache::TuningCache;
use crate::support::Rng;

fn problem(seed: u64) -> Problem {
    let [a, b] = [seed, seed + 1].map(|seed| Measure::uniform(Rng(seed).cloud(150, 200)).unwrap());
    Problem::new(&a, &b).epsilon(2e-3).penalty(Penalty::kl(0.1))
}

#[test]
fn a_second_call_of_one_shape_on_a_gpu_compiles_nothing_and_makes_few_buffers() {
    let Some((device, context)) = gpu_with(as_hardware) else { return };
    let call = |seed| {
        let found =
            Loss::Divergence(Sinkhorn::default()).value_and_gradients(&device, &problem(seed)).unwrap();
        (found.gradient_a().unwrap().points.clone(), found.work().seconds.compile)
    };
    let (first, _) = call(1);
    let made = context.buffers_made().len();
    assert_eq!(call(3).1, 0.0);
    assert!(context.buffers_made().len() <= made + 5, "{} after {made}", context.buffers_made().len());
    // Repeating the first problem gives identical results, so no stale data leaks from the reused buffers.
    assert_eq!(call(1).0, first);
}

#[test]
fn gradients_on_a_gpu_take_one_pass_each_in_any_dimension() {
    let Some((device, _)) = gpu_with(as_hardware) else { return };
    let (loss, problem) = (Loss::Divergence(Sinkhorn::default()), problem(1));
    let alone = loss.value(&device, &problem).unwrap().work().pairs;
    assert_eq!(loss.value_and_gradients(&device, &problem).unwrap().work().pairs, alone + 4 * 150 * 150);
}

#[test]
fn a_map_that_is_written_into_a_gpus_buffer_is_not_read_back() {
    let Some((device, context)) = gpu_with(as_hardware) else { return };
    let target = device.matrix_buffer(&Rng(1).cloud(150, 200), 200).unwrap();
    let rows = device.rows_in(&target, 200).unwrap();
    let found = Sinkhorn::default().solve(&device, &problem(1)).unwrap();
    let has_read_back_a_map = || {
        context
            .buffers_made()
            .iter()
            .any(|&(bytes, usage)| usage.contains(wgpu::BufferUsages::MAP_READ) && bytes >= 4 * 150 * 200)
    };
    found.write_barycentric_map(&rows).unwrap();
    found.write_gradient_b(&rows).unwrap();
    assert!(!has_read_back_a_map());
    found.plan().barycentric_map().unwrap();
    assert!(has_read_back_a_map());
}

#[test]
fn a_gpu_drivers_machine_code_is_saved_and_only_whole_code_is_read_back() {
    let Some((device, context)) = gpu_with(|tuning| tuning) else { return };
    let saved = Arc::new(Mutex::new(Vec::new()));
    let sink = saved.clone();
    context.pipelines.keep_between_runs(
        &context.device,
        None,
        Box::new(move |code| *lock(&sink) = code.to_vec()),
    );
    let expected = Sinkhorn::default().solve(&device, &problem(1)).unwrap().value();
    let code = lock(&saved).clone();
    assert_eq!(code.is_empty(), !context.device.features().contains(wgpu::Features::PIPELINE_CACHE));

    let (adapter, folder) = (context.device.adapter_info(), tempfile::tempdir().unwrap());
    let cache = TuningCache { folder: Some(folder.path().into()) };
    cache.store_machine_code(&adapter, &code);
    let read = cache.machine_code(&adapter);
    assert_eq!(read.clone().unwrap_or_default(), code);
    let (later, context) = gpu_with(|tuning| tuning).unwrap();
    context.pipelines.keep_between_runs(&context.device, read.as_deref(), Box::new(|_| {}));
    assert_eq!(Sinkhorn::default().solve(&later, &problem(1)).unwrap().value(), expected);

    let file = std::fs::read_dir(folder.path()).unwrap().next().unwrap().unwrap().path();
    let mut damaged = std::fs::read(&file).unwrap();
    let at = damaged.len() - 20;
    damaged[at] ^= 1;
    std::fs::write(&file, damaged).unwrap();
    assert_eq!(cache.machine_code(&adapter), None);
}
