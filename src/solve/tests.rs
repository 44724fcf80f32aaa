//! Checks that each of the solver's optional code paths (`Path`) runs, and is reported, on a problem that
//! needs it.

use crate::strategy::Path;
use crate::support::{self, Rng};
use crate::{
    Device, Grid, Gromov, GromovProblem, Matrix, Measure, Metric, Penalty, Precision, Problem, Sinkhorn,
    Space, Start, Status, Work,
};

/// Returns two random clouds in the unit cube, with each point then moved by `shift(side, row)` along every
/// axis.
fn clouds(len: usize, dimension: usize, shift: impl Fn(usize, usize) -> f64) -> [Measure; 2] {
    [0, 1].map(|side| {
        Measure::uniform(Rng(side as u64).cloud(len, dimension).map(|i, _, x| x + shift(side, i))).unwrap()
    })
}

fn between([a, b]: [Measure; 2]) -> Problem {
    Problem::new(&a, &b)
}

fn uniform(len: usize, dimension: usize) -> Problem {
    between(clouds(len, dimension, |_, _| 0.0))
}

/// Solves a problem that is built to need `path` on `device`, and returns the account of its work.
fn work_needing(path: Path, device: &Device) -> Work {
    let solve_to = |tolerance, problem: Problem| {
        let solution = Sinkhorn::default().tolerance(tolerance).solve(device, &problem).unwrap();
        assert_eq!(solution.status(), Status::Converged, "{path:?}");
        solution.work().clone()
    };
    let solve = |problem| solve_to(1e-3, problem);
    let gromov = |len, metric| {
        let [a, b] = clouds(len, 2, |_, _| 0.0).map(|measure| Space::from_points(&measure, metric).unwrap());
        let solver = Gromov::default().start(Start::Product).max_iterations(4);
        solver.solve(device, &GromovProblem::new(&a, &b)).unwrap().work().clone()
    };
    match path {
        Path::StoredCosts => solve(uniform(100, 200)),
        Path::SeparableGrid => {
            let image =
                |seed| Measure::on_grid(&Grid::new(&[10, 12]).unwrap(), Rng(seed).weights(120, 1.0)).unwrap();
            solve(between([1, 2].map(image)))
        }
        Path::FarPoints => {
            solve(between(clouds(200, 3, |_, i| if i == 0 { 300.0 } else { 0.0 })).epsilon(0.01))
        }
        Path::CoarseLevels | Path::TileSearch => solve(uniform(1_500, 2).epsilon(1e-3)),
        Path::Screening | Path::StoredKernel | Path::BothSides => solve(uniform(2_500, 40).epsilon(2e-3)),
        Path::SampledKernel => solve(uniform(24_000, 6).epsilon(8e-3)),
        Path::DeviceLoop => solve(uniform(100, 2)),
        Path::Batch => Sinkhorn::default()
            .solve_batch(device, &vec![uniform(20, 2); 3])
            .remove(0)
            .unwrap()
            .work()
            .clone(),
        Path::Newton => solve(uniform(300, 2).epsilon(1e-7)),
        Path::CoarseCorrection => {
            // Three points' mass must cross between two distant clusters, and the plan within each cluster is
            // too dense for Newton's pair list.
            solve(
                between(clouds(3_000, 2, |side, i| if i < 1_500 + 3 * side { 5.0 } else { 0.0 }))
                    .epsilon(0.03),
            )
        }
        Path::ChangeToF64 => {
            let costs = Matrix::from_fn(400, 400, |i, j| ((i * j) as f64).sin());
            solve_to(
                1e-9,
                Problem::from_cost_matrix(costs, [1.0; 400], [1.0; 400])
                    .unwrap()
                    .epsilon(0.5)
                    .penalty(Penalty::kl(1.0)),
            )
        }
        Path::HeavyTails => {
            solve(between(clouds(
                2_000,
                2,
                |side, i| if i % 25 == 0 { (i + 9 * side) as f64 / 20.0 } else { 0.0 },
            )))
        }
        Path::GaussTransform => solve(uniform(12_000, 2)),
        Path::DenseExact => solve(uniform(200, 2).epsilon(0.0)),
        Path::CloudAssignment => solve(uniform(1_500, 2).epsilon(0.0)),
        Path::ExactAnnealing => solve(uniform(200, 2).epsilon(0.0).mass(0.5)),
        Path::GromovFactors => gromov(100, Metric::SqEuclidean),
        Path::GromovSurrogate => gromov(1_300, Metric::Euclidean),
        Path::GromovCells => gromov(8_000, Metric::SqEuclidean),
        Path::GromovSample => gromov(2_100, Metric::SqEuclidean),
    }
}

fn assert_taken(device: &Device, paths: impl IntoIterator<Item = Path>) {
    for path in paths {
        let work = work_needing(path, device);
        assert!(work.paths().contains(path) && work.explain().contains(path.describe()), "{path:?}: {work}");
    }
}

#[test]
fn every_path_is_taken_on_the_cpu_but_a_gpus_own() {
    let paths = Path::ALL.into_iter().filter(|path| !matches!(path, Path::DeviceLoop | Path::Batch));
    assert_taken(&Device::cpu(Precision::Auto), paths);
}

#[test]
fn a_gpu_takes_each_path_that_it_has_kernels_for() {
    use Path::{Batch, DeviceLoop, SampledKernel, Screening, SeparableGrid, StoredKernel, TileSearch};
    let Some(device) = support::gpu() else { return };
    assert_taken(&device, [SeparableGrid, TileSearch, DeviceLoop, Batch]);
    assert_taken(&device.as_if_large(true), [StoredKernel]);
    let work = work_needing(Screening, &device.as_if_large(false));
    assert!([Screening, SampledKernel, DeviceLoop].iter().all(|&path| work.paths().contains(path)), "{work}");
}

#[test]
fn a_small_problem_takes_no_path() {
    let solution = Sinkhorn::default().solve(&Device::cpu(Precision::Auto), &uniform(50, 2)).unwrap();
    assert_eq!(solution.work().paths(), Default::default());
    assert!(solution.work().explain().contains("dense passes alone"));
}
