//! Tests the distances of metric spaces, and Gromov-Wasserstein's lower bounds, large-ε limits and debiased
//! divergence, against small known cases, the definitions and finite differences.

use ferrot::{
    Device, Gromov, GromovProblem, LowerBound, Matrix, Measure, Metric, Penalty, Precision, Space, Status,
};

use crate::gromov::{cloud, uniform};
use crate::gromov_oracle::{GromovCase, Marginal};
use crate::oracle::by_precision;
use crate::support::{Rng, assert_all_close, assert_close};

#[test]
fn graphs_give_geodesics() {
    // The nearest-neighbour graph of these points has two components: a chain of three edges, and one pair.
    let line = uniform(&[[0.0], [1.0], [2.5], [4.5], [50.0], [51.0]].into(), Metric::Knn(1));
    let hops = [1.0, 0.0, 1.0, 2.0, 3.0, 3.0].map(|hops| hops / 3.0);
    assert_all_close(line.distances().unwrap().row(1), &hops, 1e-15, "hops");
    assert_eq!(
        uniform(&[[0.0], [1.0]].into(), Metric::Knn(9)).distances().unwrap().as_slice(),
        [0.0, 1.0, 1.0, 0.0]
    );

    let graph = Space::from_graph([(0, 1, 1.0), (1, 2, 0.5), (0, 2, 4.0), (2, 3, 0.0)], [1.0; 5]).unwrap();
    assert_eq!(graph.distances().unwrap().row(3), [1.5, 0.5, 0.0, 0.0, 1.5]);
}

#[test]
fn bad_spaces_are_refused() {
    let large = Measure::uniform(Rng(1).cloud(20_000, 1)).unwrap();
    for (space, words) in [
        (Space::from_distances([[0.0, f64::NAN], [1.0, 0.0]], [1.0; 2]), "row 0, column 1 is NaN"),
        (Space::from_distances([[0.0, 1.0]], [1.0]), "square"),
        (Space::from_distances([[0.0]], [1.0; 2]), "2 rows"),
        (Space::from_graph([(0, 2, 1.0)], [1.0; 2]), "below 2"),
        (Space::from_graph([(0, 1, -1.0)], [1.0; 2]), "length"),
        (Space::from_points(&large, Metric::Knn(19_000)), "neighbours in all"),
    ] {
        let error = space.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    assert!("knn:0".parse::<Metric>().is_err());
}

#[test]
fn lower_bounds_are_below_the_distortion() {
    let device = Device::cpu(Precision::F64);
    let bounds = [LowerBound::Eccentricities, LowerBound::GlobalHistogram, LowerBound::LocalHistograms];
    for seed in 0..8 {
        let mut rng = Rng(seed);
        let [a, b] = [(9, 1), (7, 3)].map(|(len, dimension)| {
            cloud(&rng.cloud(len, dimension), &rng.weights(len, 1.0), Metric::Euclidean)
        });
        let problem = GromovProblem::new(&a, &b).exponent([2.0, 1.0][seed as usize % 2]);
        let [first, second, third] = bounds.map(|bound| problem.lower_bound(&device, bound).unwrap());
        let distortion = Gromov::default().solve(&device, &problem).unwrap().distortion();
        assert!(
            0.0 < first.min(second) && first.max(second) <= 1.01 * third && third <= distortion,
            "{first} {second} {third} {distortion}"
        );
    }
    // Two points at distance 1 against two at distance 3: half of the compared distances differ by 2, so the
    // distortion is 2, and every lower bound attains it.
    let [a, b] = [1.0, 3.0].map(|gap| uniform(&[[0.0], [gap]].into(), Metric::Euclidean));
    for bound in bounds {
        assert_close(
            GromovProblem::new(&a, &b).lower_bound(&device, bound).unwrap(),
            2.0,
            1e-9,
            "a scaled pair",
        );
    }
}

fn limits_match_their_definitions_and_central_differences(device: &Device) {
    let mut rng = Rng(3);
    let (points, weights) = ([rng.cloud(6, 2), rng.cloud(5, 3)], [rng.weights(6, 1.2), rng.weights(5, 1.2)]);
    for (metric, exponent) in [(Metric::Euclidean, 1.5), (Metric::SqEuclidean, 2.0), (Metric::Euclidean, 1.0)]
    {
        let spaces = |points: &[Matrix; 2]| [0, 1].map(|side| cloud(&points[side], &weights[side], metric));
        let product = |a: &Space, b: &Space| {
            let plan = a.weights().iter().flat_map(|p| b.weights().iter().map(move |q| p * q));
            let plan = Matrix::from_row_major(a.weights().len(), b.weights().len(), plan).unwrap();
            GromovCase { exponent, ..GromovCase::new([a.clone(), b.clone()], [Marginal::Balanced; 2], 1.0) }
                .distortion(&plan)
        };
        let [a, b] = spaces(&points);
        let problem = GromovProblem::new(&a, &b).exponent(exponent);
        for (found, bias) in
            [(problem.limit(device).unwrap(), 0.0), (problem.debiased_limit(device).unwrap(), 0.5)]
        {
            let value = |[a, b]: [Space; 2]| product(&a, &b) - bias * (product(&a, &a) + product(&b, &b));
            assert_close(found.value, value(spaces(&points)), by_precision(device, 1e-12, 1e-6), "value");
            assert!(found.value > 0.0);
            for (side, gradient) in [found.gradient_a, found.gradient_b].into_iter().enumerate() {
                let moved = |at: usize, step: f64| {
                    let (mut points, mut values) = (points.clone(), points[side].as_slice().to_vec());
                    values[at] += step;
                    points[side] =
                        Matrix::from_row_major(weights[side].len(), points[side].ncols(), values).unwrap();
                    value(spaces(&points))
                };
                let slopes: Vec<f64> = (0..points[side].as_slice().len())
                    .map(|at| (moved(at, 1e-6) - moved(at, -1e-6)) / 2e-6)
                    .collect();
                assert_all_close(
                    gradient.unwrap().as_slice(),
                    &slopes,
                    by_precision(device, 1e-7, 2e-5),
                    "gradient",
                );
            }
        }
    }
}

on_every_backend!(limits_match_their_definitions_and_central_differences);

#[test]
fn the_divergence_removes_the_bias_and_tends_to_its_limit() {
    let (device, solver, mut rng) = (Device::cpu(Precision::F64), Gromov::default().tolerance(1e-7), Rng(4));
    let points = rng.cloud(9, 2);
    let reversed = Matrix::from_row_major(9, 2, points.as_slice().iter().rev()).unwrap();
    let [a, copy, b] =
        [&points, &reversed, &rng.cloud(7, 3)].map(|points| uniform(points, Metric::Euclidean));
    for penalty in [Penalty::balanced(), Penalty::kl(0.3)] {
        for (other, tolerance) in [(&a, 0.0), (&copy, 1e-9)] {
            let found = solver
                .divergence(&device, &GromovProblem::new(&a, other).epsilon(5e-3).penalty(penalty.clone()))
                .unwrap();
            assert!(found.status() == Status::Converged && found.solution().value() > 0.01);
            assert_close(found.value(), 0.0, tolerance, "between copies");
        }
    }
    let problem = GromovProblem::new(&a, &b).exponent(1.5).epsilon(1e3);
    assert_close(
        solver.divergence(&device, &problem).unwrap().value(),
        problem.debiased_limit(&device).unwrap().value,
        1e-6,
        "limit",
    );
}
