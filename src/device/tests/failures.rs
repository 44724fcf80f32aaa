//! Tests real GPU failures, caused without mocks: a destroyed device, a timeout, a hang, and running out of
//! memory.

use std::ops::ControlFlow;
use std::time::Duration;

use ferrot::{
    Backend, Device, Error, Gromov, GromovProblem, Measure, Method, Metric, Penalty, Precision, Problem,
    Sinkhorn, Space, Status,
};

use super::gpu_with;
use crate::backend::gpu::Tuning;
use crate::error::Result;
use crate::support::{self, Rng, assert_close};

pub(super) fn problem(len: usize) -> Problem {
    let [a, b] = [1, 2].map(|seed| Measure::uniform(Rng(seed).cloud(len, 3)).unwrap());
    Problem::new(&a, &b).epsilon(0.02).penalty(Penalty::kl(0.1))
}

/// A number of points per side at which `Device::or_cpu` sends a 3-D problem to its GPU.
const LARGE: usize = 4_300;

#[track_caller]
fn assert_gpu_error<T: std::fmt::Debug>(result: ferrot::Result<T>, words: &str) {
    assert!(matches!(&result, Err(Error::Gpu(text)) if text.to_lowercase().contains(words)), "{result:?}");
}

#[test]
fn a_destroyed_gpu_is_an_error() {
    let Some((device, context)) = gpu_with(|tuning| tuning) else { return };
    // `from_wgpu` installs no device-lost callback, so its failure is detected differently.
    let wrapped = Device::from_wgpu(context.device.clone(), context.queue.raw.clone()).unwrap();
    let solution = Sinkhorn::default().solve(&device, &problem(50)).unwrap();
    let destroy = |_| {
        context.device.destroy();
        ControlFlow::Continue(())
    };
    assert_gpu_error(Sinkhorn::default().solve_with(&device, &problem(50), destroy), "lost");
    assert_gpu_error(solution.plan().to_dense(), "lost");
    assert_gpu_error(Sinkhorn::default().solve(&wrapped, &problem(50)), "");
    assert_gpu_error(Sinkhorn::default().solve_batch(&device, &[problem(9)]).remove(0), "lost");
}

#[test]
fn a_gpu_timeout_is_an_error() {
    let Some((device, _)) = gpu_with(|tuning| Tuning { timeout: Duration::from_nanos(1), ..tuning }) else {
        return;
    };
    assert_gpu_error(Sinkhorn::default().method(Method::Plain).solve(&device, &problem(LARGE)), "timed out");
}

/// Dropping a hung GPU must not block. The test runs in its own process, which exits with the GPU still busy.
#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs lavapipe, which has no watchdog; `scripts/test.sh --all` runs it"]
fn a_gpu_that_hangs_past_its_timeout_can_be_dropped() {
    support::alone(|| {
        // Simulate a hang: each softmin thread first spins for about as many iterations as lavapipe allows.
        let miscompile = |wgsl: String| {
            let spin = "for (var k = 0; k < 50000; k++) { atomicAdd(&finished_workgroups, 1u); }";
            wgsl.replace("load_rows(vec4_index);", &format!("{spin} load_rows(vec4_index);"))
        };
        let timeout = Duration::from_millis(1);
        let Some((gpu, context)) = gpu_with(|tuning| Tuning { miscompile, timeout, ..tuning }) else {
            return;
        };
        let [a, b] = [500_000, 1].map(|len| Measure::uniform(Rng(1).cloud(len, 1)).unwrap());
        let pass = crate::internals::softmin(&gpu, &Problem::new(&a, &b).epsilon(1.0)).unwrap();
        assert_gpu_error(pass(), "timed out");
        assert!(context.fatal_error().is_some());

        let device = context.device.clone();
        drop((pass, gpu, context));
        assert!(
            !device.poll(wgpu::PollType::Poll).unwrap().is_queue_empty(),
            "the drop waited for the device"
        );
    });
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs lavapipe, whose memory is the process's; `scripts/test.sh --all` runs it"]
fn running_out_of_memory_is_an_error() {
    support::alone(|| {
        let Some((device, context)) = gpu_with(|tuning| tuning) else { return };
        let costs = ferrot::Matrix::from_fn(1_200, 1_200, |i, j| (i as f64 - j as f64).abs());
        let problem = Problem::from_cost_matrix(costs, [1.0; 1_200], [1.0; 1_200]).unwrap();
        let solve = |device: &Device| Sinkhorn::default().max_iterations(1).solve(device, &problem);
        solve(&device).unwrap();
        context.flush().unwrap();

        // Cap the address space so that the GPU allocator cannot add a block of memory, and then fill the
        // blocks that it has.
        let limit = support::memory("VmSize") as u64 + (50 << 20);
        let arguments = [format!("--pid={}", std::process::id()), format!("--as={limit}")];
        assert!(std::process::Command::new("prlimit").args(arguments).status().unwrap().success());
        let hoard: Vec<_> = (0..4_096).map_while(|_| context.storage(1 << 20).ok()).collect();
        assert!(hoard.len() < 4_096);
        assert_gpu_error(solve(&device), "memory");
    });
}

#[test]
fn the_cpu_goes_on_from_where_the_gpu_failed() {
    let Some((gpu, context)) = gpu_with(|tuning| tuning) else { return };
    let (device, solver) = (gpu.clone().or_cpu(), Sinkhorn::default().method(Method::Plain));
    solver.solve(&device, &problem(100)).unwrap();
    assert_eq!(device.backend(), Backend::Cpu, "a small problem stays on the CPU");

    let mut backends = Vec::new();
    let found = solver.solve_with(&device, &problem(LARGE), |progress| {
        backends.push(device.backend());
        if progress.iterations == 3 {
            context.device.destroy();
        }
        ControlFlow::Continue(())
    });
    let (found, expected) =
        (found.unwrap(), solver.solve(&Device::cpu(Precision::F32), &problem(LARGE)).unwrap());
    assert_eq!((backends[2], backends[backends.len() - 1]), (Backend::Gpu, Backend::Cpu));
    assert_eq!((found.status(), found.iterations()), (Status::Converged, expected.iterations()));
    assert_close(found.value(), expected.value(), 1e-7, "value");
    assert!(device.gpu_failure().unwrap().to_string().contains("lost"));
    assert_eq!(found.plan().top_k(1).unwrap().len(), LARGE);

    // Batches, and Gromov-Wasserstein on stored distances, reach the GPU by other code paths, which must fall
    // back too.
    let device = gpu.clone().or_cpu();
    assert!(Sinkhorn::default().solve_batch(&device, &vec![problem(500); 80]).iter().all(Result::is_ok));
    assert!(device.gpu_failure().is_some());
    let space =
        Space::from_points(&Measure::uniform(Rng(1).cloud(1_300, 2)).unwrap(), Metric::Euclidean).unwrap();
    let device = gpu.or_cpu();
    Gromov::default().max_iterations(1).solve(&device, &GromovProblem::new(&space, &space)).unwrap();
    assert!(device.gpu_failure().is_some());
}

#[test]
fn threads_share_a_gpu() {
    let Some(device) = support::gpu() else { return };
    let solve =
        |len: usize| Sinkhorn::default().solve(&device, &problem(len)).unwrap().potential_a().to_vec();
    let lens = [30, 170, 800, 801, 45, 333];
    let together = std::thread::scope(|scope| {
        lens.map(|len| scope.spawn(move || solve(len))).map(|thread| thread.join().unwrap())
    });
    assert_eq!(together, lens.map(solve));
}

#[cfg(target_os = "linux")]
#[test]
fn a_thousand_solves_leak_nothing() {
    support::alone(|| {
        let Some((gpu, context)) = gpu_with(|tuning| tuning) else { return };
        let used_after = |solves: usize| {
            for device in [&gpu, &Device::cpu(Precision::F32)].into_iter().cycle().take(2 * solves) {
                Sinkhorn::default().max_iterations(2).solve(device, &problem(40)).unwrap();
            }
            context.flush().unwrap();
            (
                context.device.generate_allocator_report().map(|report| report.total_allocated_bytes),
                support::memory("VmRSS"),
            )
        };
        let (before, after) = (used_after(100), used_after(1_000));
        assert_eq!(before.0, after.0, "bytes on the device");
        assert!(after.1 - before.1 < 1e6, "the process grew by {} bytes", after.1 - before.1);
    });
}
