//! Tests problems large enough to use coarse levels, skipped tiles, and stored or sampled kernels, against
//! residuals and plans that are computed densely from their definitions.

use std::ops::ControlFlow;

use ferrot::{Cost, Device, Matrix, Method, Penalty, Precision, Problem, Sinkhorn, Status};

use crate::oracle::{CloudProblem, converged};
use crate::support::{Rng, assert_all_close, assert_close, gpu};

/// Returns random clouds of 1,500 and 1,603 points, with a cluster of outliers in b and some zero weights in
/// a.
fn clouds(dimension: usize, penalty: &str, epsilon: f64) -> CloudProblem {
    let mut clouds = CloudProblem::random(1, [1_500, 1_603], dimension, penalty, epsilon);
    let moved = clouds.points[1].as_slice().iter().enumerate().map(|(at, y)| {
        y + if (at / dimension).is_multiple_of(50) { 0.8 / (dimension as f64).sqrt() } else { 0.0 }
    });
    clouds.points[1] = Matrix::from_row_major(1_603, dimension, moved).unwrap();
    for i in (0..1_500).step_by(37) {
        clouds.weights[0][i + 1] += std::mem::take(&mut clouds.weights[0][i]);
    }
    clouds
}

fn converged_is_true_of_the_full_problem(device: &Device) {
    for (dimension, penalty, epsilon) in [
        (2, "kl:0.05", 2e-4),
        (3, "balanced", 1e-3),
        (1, "tv:0.02", 2e-4),
        (4, "berg:0.1", 2e-3),
        (2, "range:0.5:1.5", 1e-3),
        (20, "kl:0.05", 3e-3),
        (20, "balanced", 5e-3),
    ] {
        let clouds = clouds(dimension, penalty, epsilon);
        let solution = converged(Sinkhorn::default().solve(device, &clouds.problem()));
        assert!(clouds.residual(&solution) <= solution.residual(), "{dimension}, {penalty}: {solution:?}");
        let cost = (0..1_500)
            .flat_map(|i| (0..1_603).map(move |j| (i, j)))
            .map(|(i, j)| clouds.mass_between(&solution, i, j) * clouds.cost(i, j));
        assert_close(solution.transport_cost() / cost.sum::<f64>(), 1.0, 1e-4, penalty);
    }
}

/// Checks the default solve under each cost, on a cost matrix, and with a ρ per point: one plain dense f64
/// iteration, warm-started from its result, must confirm that it has converged.
fn every_cost_agrees_with_the_dense_kernels(device: &Device) {
    let flat = clouds(2, "kl:0.1", 2e-3);
    let costs =
        Matrix::from_row_major(1_500, 1_603, (0..1_500 * 1_603).map(|at| flat.cost(at / 1_603, at % 1_603)))
            .unwrap();
    let stored = Problem::from_cost_matrix(costs, &flat.weights[0], &flat.weights[1])
        .unwrap()
        .epsilon(5e-4)
        .penalty(Penalty::kl(0.1));
    let varying = flat.problem().penalty_b(Penalty::kl(1.0).rho_per_point(Rng(1).vector(1_603, 0.01, 1.0)));
    let by_cost = [Cost::Euclidean, Cost::Cityblock, Cost::Power(1.5), Cost::Cosine, Cost::Wfr(0.02)]
        .map(|cost| flat.problem().cost(cost));
    for problem in by_cost.into_iter().chain([stored, varying]) {
        let solution = converged(Sinkhorn::default().solve(device, &problem));
        let exact = Sinkhorn::default()
            .method(Method::Plain)
            .max_iterations(1)
            .tolerance(1.01e-3)
            .warm_start(solution.potential_b());
        let exact = converged(exact.solve(&Device::cpu(Precision::F64), &problem));
        assert_close(solution.value(), exact.value(), 1e-6, "value");
        assert_close(solution.transport_cost() / exact.transport_cost(), 1.0, 1e-4, "transport cost");
    }
}

fn the_plan_is_whole(device: &Device) {
    let clouds = clouds(2, "kl:0.05", 3e-4);
    let solution = converged(Sinkhorn::default().solve(device, &clouds.problem()));
    let (plan, features) = (solution.plan(), Rng(2).cloud(1_603, 3));
    let (applied, matches, sparse) =
        (plan.apply(&features).unwrap(), plan.top_k(40).unwrap(), plan.to_sparse(1e-7).unwrap());
    for i in (0..1_500).step_by(13).filter(|&i| clouds.weights[0][i] > 0.0) {
        let mut row: Vec<f64> = (0..1_603).map(|j| clouds.mass_between(&solution, i, j)).collect();
        let expected: Vec<f64> =
            (0..3).map(|k| (0..1_603).map(|j| row[j] * features[(j, k)]).sum()).collect();
        assert_all_close(applied.row(i), &expected, 2e-7, "apply");
        let listed = sparse.iter().filter(|entry| entry.row == i).count();
        let above = |threshold: f64| row.iter().filter(|&&mass| mass > threshold).count();
        assert!((above(1.001e-7)..=above(0.999e-7)).contains(&listed));
        row.sort_by(|x, y| y.total_cmp(x));
        assert_close(matches[i][39].mass / row[39], 1.0, 1e-3, "the last match");
    }
}

fn stopping_on_a_coarse_level_gives_a_full_solution(device: &Device) {
    let clouds = clouds(2, "kl:0.05", 1e-3);
    let cancelled =
        Sinkhorn::default().solve_with(device, &clouds.problem(), |_| ControlFlow::Break(())).unwrap();
    let limited = Sinkhorn::default().max_iterations(3).solve(device, &clouds.problem()).unwrap();
    for (solution, status) in [(cancelled, Status::Cancelled), (limited, Status::IterationLimit)] {
        assert_eq!((solution.status(), solution.epsilon(), solution.iterations()), (status, 1e-3, 3));
        assert_close(solution.residual() / clouds.residual(&solution), 1.0, 1e-3, "residual");
    }
}

fn high_dimension_starts_from_a_coarse_level(device: &Device) {
    let clouds = CloudProblem::random(3, [2_000, 4_200], 9, "kl:0.1", 4e-3);
    let solution = converged(Sinkhorn::default().solve(device, &clouds.problem()));
    assert!(clouds.residual(&solution) <= solution.residual());
}

/// Checks that a solve converges when its coarse level is infeasible. A merged cell that straddles two
/// clusters is beyond the cut-off distance of the Wasserstein-Fisher-Rao cost from both.
fn a_coarse_level_with_no_solution_is_dropped(device: &Device) {
    let mut rng = Rng(4);
    let [a, b] = [50, 48].map(|size| {
        let points = (0..32 * size)
            .map(|i| [(i / size) as f64 * 0.8 + rng.between(0.0, 0.15), rng.between(0.0, 0.15)]);
        ferrot::Measure::uniform(points.collect::<Vec<_>>()).unwrap()
    });
    converged(
        Sinkhorn::default()
            .max_iterations(300)
            .solve(device, &Problem::new(&a, &b).cost(Cost::Wfr(0.2)).epsilon(0.003)),
    );
}

fn all(device: &Device) {
    converged_is_true_of_the_full_problem(device);
    every_cost_agrees_with_the_dense_kernels(device);
    high_dimension_starts_from_a_coarse_level(device);
    a_coarse_level_with_no_solution_is_dropped(device);
    the_plan_is_whole(device);
    stopping_on_a_coarse_level_gives_a_full_solution(device);
}

#[test]
fn cpu_f32() {
    all(&Device::cpu(Precision::F32));
}

#[test]
fn cpu_f64() {
    all(&Device::cpu(Precision::F64));
}

#[test]
fn on_the_gpu() {
    gpu().iter().for_each(all);
}

/// Checks that inexact steps on a sampled kernel save full iterations, and that the reported residual still
/// bounds the true one. The plan is diffuse enough to be sampled, and the whole kernel exceeds the memory
/// budget. The baseline has a budget of 0, which disables the sampled kernel.
#[test]
fn inexact_steps_save_iterations_and_leave_the_residual_true() {
    for (penalty, precision) in [
        ("kl:1", Precision::F32),
        ("balanced", Precision::F64),
        ("berg:0.5", Precision::F32),
        ("tv:0.3", Precision::F32),
    ] {
        let mut clouds = CloudProblem::random(3, [6_003, 6_501], 24, penalty, 0.01);
        // Coordinate k is scaled by 3 / (k + 1), to mimic the decreasing spread of principal components.
        clouds.points = clouds.points.map(|points| {
            let scaled = points.as_slice().iter().enumerate().map(|(at, x)| 3.0 * x / (1 + at % 24) as f64);
            Matrix::from_row_major(points.nrows(), 24, scaled).unwrap()
        });
        for side in &mut clouds.weights {
            (0..6_000).step_by(41).for_each(|i| side[i + 1] += std::mem::take(&mut side[i]));
        }
        let [inexact, plain] = [100_000_000, 0].map(|budget| {
            let device = Device::cpu(precision).memory_budget(budget);
            converged(Sinkhorn::default().tolerance(1e-4).solve(&device, &clouds.problem()))
        });
        assert!(clouds.residual(&inexact) <= inexact.residual(), "{penalty}: {inexact:?}");
        assert_close(inexact.value() / plain.value(), 1.0, 1e-4, penalty);
        assert!(inexact.iterations() < plain.iterations(), "{penalty}: {inexact:?} against {plain:?}");
    }
}
