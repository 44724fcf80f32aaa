//! Tests the default ε: it is about 1% of the mean cost between samples of one distribution, ignores
//! constants added to rows or columns of the costs, and changes little with a few outliers.

use ferrot::{
    Device, Gromov, GromovProblem, Matrix, Measure, Metric, Penalty, Precision, Problem, Sinkhorn, Space,
};

use crate::oracle::{CloudProblem, map};
use crate::support::{Rng, assert_close};

/// Returns the default ε that the solver chooses for the costs and weights of `problem`.
fn epsilon(problem: &Problem) -> f64 {
    let problem = problem.clone().penalty(Penalty::kl(1e9));
    Sinkhorn::default().max_iterations(1).solve(&Device::cpu(Precision::F64), &problem).unwrap().epsilon()
}

fn between(x: &Matrix, y: &Matrix) -> Problem {
    Problem::new(&Measure::uniform(x).unwrap(), &Measure::uniform(y).unwrap())
}

fn on_matrix(clouds: &CloudProblem, cost: impl Fn(usize, usize) -> f64) -> Problem {
    let [a, b] = &clouds.weights;
    let costs = (0..a.len() * b.len()).map(|at| cost(at / b.len(), at % b.len()));
    Problem::from_cost_matrix(Matrix::from_row_major(a.len(), b.len(), costs).unwrap(), a, b).unwrap()
}

/// Returns `points` with the first `count` replaced by outliers, whose coordinates are random between
/// `distance / 2` and `distance`.
fn with_outliers(points: &Matrix, count: usize, distance: f64) -> Matrix {
    let (mut rng, moved) = (Rng(count as u64), count * points.ncols());
    let values = points.as_slice().iter().enumerate();
    let values = values.map(|(at, x)| if at < moved { distance * rng.between(0.5, 1.0) } else { *x });
    Matrix::from_row_major(points.nrows(), points.ncols(), values).unwrap()
}

#[track_caller]
fn assert_within_a_factor(found: f64, expected: f64, factor: f64, what: &str) {
    assert_close((found / expected).ln(), 0.0, factor.ln(), what);
}

#[test]
fn between_two_samples_of_a_cube_it_is_a_hundredth_of_the_mean_cost() {
    for dimension in [1, 2, 3, 10, 30, 300] {
        // The mean squared distance between points of a cube is a sixth of its squared diagonal, which is 1
        // here.
        let (clouds, expected) =
            (CloudProblem::random(1, [300, 200], dimension, "balanced", 0.0), 0.01 / 6.0);
        assert_within_a_factor(
            epsilon(&between(&clouds.points[0], &clouds.points[1])),
            expected,
            1.2,
            "points",
        );
        if dimension <= 30 {
            assert_within_a_factor(
                epsilon(&on_matrix(&clouds, |i, j| clouds.cost(i, j))),
                expected,
                2.5,
                "matrix",
            );
        }
    }
}

#[test]
fn constants_in_the_rows_and_the_columns_change_nothing() {
    for seed in 0..12 {
        let clouds = CloudProblem::random(seed, [5 + 30 * seed as usize, 40], 3, "balanced", 0.0);
        let [x, y] = &clouds.points;
        let moved = epsilon(&between(x, &map(y, |coordinate| coordinate + 1e3)));
        assert_within_a_factor(moved, epsilon(&between(x, y)), 1.0 + 1e-6, "a moved cloud");

        let cost = |i: usize, j: usize| match seed % 2 == 1 && (i + 2 * j) % 5 < 2 {
            true => f64::INFINITY,
            false => clouds.cost(i, j),
        };
        let [rows, columns] = [x, y].map(|cloud| Rng(seed).vector(cloud.nrows(), -100.0, 100.0));
        let offset = epsilon(&on_matrix(&clouds, |i, j| cost(i, j) + rows[i] + columns[j]));
        assert_within_a_factor(offset, epsilon(&on_matrix(&clouds, cost)), 1.0 + 1e-6, "a matrix");
    }
}

#[test]
fn a_few_outliers_change_little() {
    let clean = CloudProblem::random(2, [100, 90], 2, "balanced", 0.0);
    let gromov = |points: &Matrix| {
        let space = Space::from_points(&Measure::uniform(points).unwrap(), Metric::SqEuclidean).unwrap();
        let problem = GromovProblem::new(&space, &space);
        Gromov::default().max_iterations(1).solve(&Device::cpu(Precision::F64), &problem).unwrap().epsilon()
    };
    let all = |clouds: &CloudProblem| {
        let [x, y] = &clouds.points;
        [epsilon(&between(x, y)), epsilon(&on_matrix(clouds, |i, j| clouds.cost(i, j))), gromov(x)]
    };
    for (count, distance) in [(1, 3.0), (1, 100.0), (5, 10.0), (3, 50.0)] {
        let points = clean.points.each_ref().map(|cloud| with_outliers(cloud, count, distance));
        for (found, expected) in all(&CloudProblem { points, ..clean.clone() }).into_iter().zip(all(&clean)) {
            assert_within_a_factor(found, expected, 1.5, &format!("{count} outliers at {distance}"));
        }
    }
}

#[test]
fn f64_resolves_it_where_far_points_must_move() {
    for distance in [1e4, 1e6, 1e9] {
        let problem = between(&Rng(0).cloud(60, 3), &with_outliers(&Rng(1).cloud(60, 3), 4, distance));
        for problem in [problem.clone(), problem.clone().mass(0.96)] {
            let solution = Sinkhorn::default().solve(&Device::cpu(Precision::Auto), &problem).unwrap();
            assert_eq!(solution.status(), ferrot::Status::Converged, "at {distance:e}");
        }
        let solution = Sinkhorn::default().solve(&Device::cpu(Precision::Auto), &problem.mass(0.9)).unwrap();
        assert!(solution.epsilon() < 0.1, "the outliers may stay where they are");
    }
}
