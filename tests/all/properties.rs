//! Seeded property tests of the solver.

use ferrot::{Device, Matrix, Problem, Sinkhorn, Status};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::oracle::{Clouds, PENALTIES, by_precision, solve};
use crate::support::{assert_all_close, assert_close};

pub fn check<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 16,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    if let Err(error) = outcome {
        panic!("{error}");
    }
}

/// Any pair of penalties, with ε between two powers of ten.
pub fn clouds(log_epsilon: std::ops::Range<f64>) -> impl Strategy<Value = Clouds> {
    let (penalty, dimension) =
        (prop::sample::select(&PENALTIES[..]), prop::sample::select(&[1, 2, 3, 6][..]));
    (any::<u64>(), 1..70usize, 1..70usize, dimension, [penalty.clone(), penalty], log_epsilon).prop_map(
        |(seed, n, m, dimension, penalties, log_epsilon)| Clouds {
            penalties: penalties.map(String::from),
            ..Clouds::random(seed, [n, m], dimension, "", 10f64.powf(log_epsilon))
        },
    )
}

/// Tolerances around f32's floor, where a solver that trusted its own arithmetic would be wrong.
fn converged_is_true_of_the_exact_problem(device: &Device) {
    check(60, (clouds(-2.5..0.0), -7.5..-4.0), |(clouds, log_tolerance)| {
        let tolerance = 10f64.powf(log_tolerance);
        let solution = Sinkhorn::default()
            .tolerance(tolerance)
            .max_iterations(1_500)
            .solve(device, &clouds.problem())
            .unwrap();
        assert!(
            clouds.residual(&solution) <= solution.residual() + 1e-13,
            "{solution:?}: {}",
            clouds.residual(&solution)
        );
        let (lower, upper) = solution.value_bounds();
        let is_certified = upper - lower <= 10.0 * tolerance * lower;
        if solution.status() == Status::Converged {
            assert!(solution.residual() <= tolerance && is_certified, "{solution:?}: {lower} to {upper}");
        } else {
            // The test leaves the constant part out of the value, so it is the stricter.
            assert!(solution.residual() > tolerance || upper - lower > tolerance * lower, "{solution:?}");
        }
    });
}

fn swapping_the_sides_transposes_the_solution(device: &Device) {
    check(20, clouds(-1.3..0.0), |clouds| {
        let mut swapped = clouds.clone();
        swapped.points.reverse();
        swapped.weights.reverse();
        swapped.penalties.reverse();
        let (forth, back) = (solve(device, &clouds.problem()), solve(device, &swapped.problem()));
        assert_close(forth.value(), back.value(), by_precision(device, 1e-9, 1e-5), "value");
        assert_all_close(forth.marginal_a(), back.marginal_b(), by_precision(device, 1e-8, 1e-4), "marginal");
    });
}

fn a_cost_matrix_gives_what_its_points_give(device: &Device) {
    check(20, clouds(-1.3..0.0), |clouds| {
        let [n, m] = clouds.weights.each_ref().map(Vec::len);
        let costs = Matrix::from_row_major(n, m, (0..n * m).map(|at| clouds.cost(at / m, at % m))).unwrap();
        let stored = Problem::from_cost_matrix(costs, &clouds.weights[0], &clouds.weights[1])
            .unwrap()
            .epsilon(clouds.epsilon);
        let stored = stored
            .penalty_a(clouds.penalties[0].parse().unwrap())
            .penalty_b(clouds.penalties[1].parse().unwrap());
        let (found, expected) = (solve(device, &stored), solve(device, &clouds.problem()));
        assert_close(found.value(), expected.value(), by_precision(device, 1e-9, 1e-5), "value");
        assert_close(
            found.transport_cost(),
            expected.transport_cost(),
            by_precision(device, 1e-8, 1e-4),
            "cost",
        );
    });
}

on_every_backend!(
    converged_is_true_of_the_exact_problem,
    swapping_the_sides_transposes_the_solution,
    a_cost_matrix_gives_what_its_points_give
);
