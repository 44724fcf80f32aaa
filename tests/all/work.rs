//! Tests the `Work` that each call reports: its counts of pairs against what the method must visit, and its
//! times against the wall clock.

use std::time::Instant;

use ferrot::{
    Backend, Barycenter, Device, Flow, Grid, Gromov, GromovProblem, Kernel, Loss, Measure, Method, Metric,
    Penalty, Problem, Sinkhorn, Space, Start, Work,
};

use crate::oracle::{CloudProblem, converged};
use crate::support::assert_close;

const LENS: [usize; 2] = [96, 40];
const ALL_PAIRS: u64 = (LENS[0] * LENS[1]) as u64;

fn clouds(seed: u64) -> CloudProblem {
    CloudProblem::random(seed, LENS, 3, "kl:1", 0.002)
}

/// Asserts that `work` is consistent with a call that visited at least `min_pairs` pairs on `device`.
#[track_caller]
fn assert_accounted(device: &Device, work: &Work, min_pairs: u64) {
    assert!(work.pairs >= min_pairs && work.seconds.iterate > 0.0, "{work}");
    if device.backend() == Backend::Gpu {
        assert!(work.pairs - work.host_pairs >= min_pairs && work.waits > 0, "{work}");
    } else {
        assert_eq!((work.host_pairs, work.waits), (work.pairs, 0), "{work}");
        assert_eq!((work.seconds.open, work.seconds.compile), (0.0, 0.0), "{work}");
    }
    assert!(work.to_string().starts_with(&format!("Ran on {}", device.backend())), "{work}");
}

fn a_plain_iteration_visits_every_pair_twice(device: &Device) {
    let pairs = |iterations: usize| {
        let solver = Sinkhorn::default().method(Method::Plain).tolerance(1e-5).max_iterations(iterations);
        let solution = solver.solve(device, &clouds(1).problem()).unwrap();
        assert_eq!(solution.iterations(), iterations);
        assert_accounted(device, solution.work(), 2 * ALL_PAIRS * iterations as u64);
        solution.work().pairs
    };
    // Neither solve converges, so both do the same work outside their iterations, and the difference is 20
    // iterations.
    assert_close(
        (pairs(30) - pairs(10)) as f64,
        (2 * 20 * ALL_PAIRS) as f64,
        ALL_PAIRS as f64,
        "20 iterations",
    );
}

fn the_phases_add_up_to_the_calls_time(device: &Device) {
    // Warm up first: the first call on a GPU also reports the time to open the device, which the clock below
    // would miss.
    converged(Sinkhorn::default().solve(device, &clouds(1).problem()));
    let (problem, start) = (clouds(2).problem(), Instant::now());
    let solution = converged(Sinkhorn::default().solve(device, &problem));
    let (elapsed, seconds) = (start.elapsed().as_secs_f64(), solution.work().seconds);
    assert!(seconds.total() <= elapsed, "{seconds:?} in {elapsed} s");
    assert!([seconds.prepare, seconds.iterate, seconds.certify].iter().all(|&own| own > 0.0), "{seconds:?}");
}

fn every_solver_gives_an_account(device: &Device) {
    let (problem, [a, b]) = (clouds(3).problem(), clouds(3).measures());
    let solver = Sinkhorn::default();
    let transport = converged(solver.solve(device, &problem));
    assert_accounted(device, transport.work(), 2 * ALL_PAIRS);
    let exact = Problem::new(&a, &b).epsilon(0.0);
    assert!(converged(solver.solve(device, &exact)).work().pairs >= ALL_PAIRS);

    let image = |phase: f64| {
        let weights: Vec<f64> = (0..120).map(|cell| 1.5 + (0.1 * cell as f64 + phase).sin()).collect();
        Measure::on_grid(&Grid::new(&[10, 12]).unwrap(), weights).unwrap()
    };
    let images = Problem::new(&image(0.0), &image(1.0)).penalty(Penalty::kl(1.0));
    // The separable softmin on this 10 × 12 grid sums 10 + 12 terms for each of the 120 cells, and there are
    // two sides.
    assert_accounted(device, converged(solver.solve(device, &images)).work(), 2 * 120 * 22);

    let divergence = Loss::Divergence(solver.clone());
    let value = divergence.value(device, &problem).unwrap();
    assert_accounted(device, value.work(), 2 * ALL_PAIRS);
    let with_gradients = divergence.value_and_gradients(device, &problem).unwrap();
    assert!(transport.work().pairs < value.work().pairs && value.work().pairs < with_gradients.work().pairs);
    let mmd = Loss::Mmd(Kernel::Gaussian(0.3)).value(device, &problem).unwrap();
    assert!(mmd.work().pairs >= ALL_PAIRS + (LENS[0].pow(2) + LENS[1].pow(2)) as u64 / 2);

    let barycenter = Barycenter::new(&[a.clone(), b.clone()]).epsilon(0.02);
    for found in [barycenter.on_support(device, &b), barycenter.free_support(device, &b)] {
        let found = found.unwrap();
        assert_accounted(device, found.work(), ALL_PAIRS * found.iterations() as u64);
    }
    for metric in [Metric::Euclidean, Metric::SqEuclidean] {
        let [first, second] = [&a, &b].map(|measure| Space::from_points(measure, metric).unwrap());
        let found = Gromov::default()
            .start(Start::Product)
            .solve(device, &GromovProblem::new(&first, &second))
            .unwrap();
        assert_accounted(device, found.work(), ALL_PAIRS * found.inner_iterations() as u64);
    }

    let mut flow = Flow::new(divergence, device, &problem).unwrap();
    let steps = [(); 3].map(|()| flow.step().unwrap().work().pairs);
    assert_accounted(device, flow.work(), 3 * 2 * ALL_PAIRS);
    assert!(flow.work().pairs >= steps.iter().sum(), "{steps:?}\n{}", flow.work());
}

fn a_batch_shares_its_work_among_its_problems(device: &Device) {
    let problems: Vec<Problem> = (0..6).map(|seed| clouds(seed).problem()).collect();
    let solutions: Vec<_> =
        Sinkhorn::default().solve_batch(device, &problems).into_iter().map(converged).collect();
    let total: Work = solutions.iter().map(|solution| solution.work()).sum();
    assert_eq!(total.pairs, solutions.iter().map(|solution| solution.work().pairs).sum::<u64>());
    assert_accounted(device, &total, 6 * 2 * ALL_PAIRS);
    let alone = |problem| converged(Sinkhorn::default().solve(device, problem)).work().pairs;
    // The counts need only be similar, because a GPU may keep iterating a converged problem until the next
    // readback.
    let ratio = total.pairs as f64 / problems.iter().map(alone).sum::<u64>() as f64;
    assert!((0.5..2.0).contains(&ratio), "{ratio}\n{total}");
}

on_every_backend!(
    a_plain_iteration_visits_every_pair_twice,
    the_phases_add_up_to_the_calls_time,
    every_solver_gives_an_account,
    a_batch_shares_its_work_among_its_problems,
);

fn calls_that_share_a_device_count_only_their_own_work(device: &Device) {
    let pairs = |seed| converged(Sinkhorn::default().solve(device, &clouds(seed).problem())).work().pairs;
    let alone = [1, 2, 3].map(pairs);
    let together = std::thread::scope(|scope| {
        [1, 2, 3].map(|seed| scope.spawn(move || pairs(seed))).map(|thread| thread.join().unwrap())
    });
    assert_eq!(together, alone);
}

fn skipped_tiles_are_not_counted(device: &Device) {
    let problem = CloudProblem::random(4, [6_000; 2], 2, "kl:0.1", 1e-4).problem();
    let solution = converged(Sinkhorn::default().solve(device, &problem));
    let dense_pairs = 2 * 6_000 * 6_000 * solution.iterations() as u64;
    assert!(solution.work().pairs < dense_pairs / 5, "{}", solution.work());
    // However many tiles are skipped, the last iteration must have visited the entries that hold the plan's
    // mass.
    let heavy_entries = solution.plan().to_sparse(1e-9).unwrap().len() as u64;
    assert_accounted(device, solution.work(), 2 * heavy_entries);
}

#[test]
fn threads_and_skipped_tiles_on_the_cpu() {
    let device = Device::cpu(ferrot::Precision::Auto);
    calls_that_share_a_device_count_only_their_own_work(&device);
    skipped_tiles_are_not_counted(&device);
}

#[test]
fn threads_and_skipped_tiles_on_the_gpu() {
    let Some(device) = crate::support::gpu() else { return };
    calls_that_share_a_device_count_only_their_own_work(&device);
    skipped_tiles_are_not_counted(&device);
}
