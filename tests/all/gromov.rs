//! Tests the entropic Gromov-Wasserstein solver against plans from `unbalancedgw` and POT, the definitions in
//! `gromov_oracle.rs`, and known isometries. Also tests its initial plans, statuses and errors.

use std::ops::ControlFlow;

use ferrot::{
    Device, Gromov, GromovProblem, GromovSolution, Matrix, Measure, Method, Metric, Penalty, Precision,
    Space, Start, Status,
};
use serde_json::Value;

use crate::cases::{matrix, numbers};
use crate::gromov_oracle::GromovCase;
use crate::gromov_oracle::Marginal::{Balanced, Berg, Kl};
use crate::oracle::by_precision;
use crate::support::{Rng, assert_all_close, assert_close};

pub fn cloud(points: &Matrix, weights: &[f64], metric: Metric) -> Space {
    Space::from_points(&Measure::new(points, weights).unwrap(), metric).unwrap()
}

pub fn uniform(points: &Matrix, metric: Metric) -> Space {
    Space::from_points(&Measure::uniform(points).unwrap(), metric).unwrap()
}

#[track_caller]
fn solve(device: &Device, problem: &GromovProblem, start: Start) -> GromovSolution {
    let solver = Gromov::default().tolerance(by_precision(device, 1e-8, 2e-4)).start(start);
    let solution = solver.solve(device, problem).unwrap();
    assert_eq!(solution.status(), Status::Converged, "{solution:?}");
    solution
}

/// Checks the solver against the stationary plans in `tests/cases/gw.json`, computed by `unbalancedgw` and
/// POT.
fn peers_plans_are_reproduced(device: &Device) {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../cases/gw.json")).unwrap();
    assert_eq!(cases.len(), 5);
    for (index, case) in cases.iter().enumerate() {
        let [a, b] = [("x", "a"), ("y", "b")]
            .map(|(x, a)| cloud(&matrix(&case[x]), &numbers(&case[a]), Metric::Euclidean));
        let problem = GromovProblem::new(&a, &b)
            .epsilon(case["eps"].as_f64().unwrap())
            .penalty(case["penalty"].as_str().unwrap().parse().unwrap());
        let (found, tolerance) = (solve(device, &problem, Start::Product), by_precision(device, 1e-6, 1e-4));
        for (key, number) in
            [("value", found.value()), ("distortion", found.distortion()), ("mass", found.mass())]
        {
            assert_close(
                number,
                case["expect"][key].as_f64().unwrap(),
                tolerance,
                &format!("{key} of case {index}"),
            );
        }
        let plan = found.plan().to_dense().unwrap();
        assert_all_close(plan.as_slice(), matrix(&case["expect"]["plan"]).as_slice(), tolerance, "plan");

        let plain = Gromov::default().method(Method::Plain).tolerance(by_precision(device, 1e-8, 2e-4));
        let plain = plain.solve(device, &problem).unwrap();
        assert_eq!(plain.status(), Status::Converged, "{plain:?}");
        assert_close(plain.value(), found.value(), tolerance, "the plain method's value");
        // Each method's plan is within the tolerance of the stationary plan, so they may differ by twice the
        // tolerance.
        assert_all_close(
            plain.plan().to_dense().unwrap().as_slice(),
            plan.as_slice(),
            2.0 * tolerance,
            "its plan",
        );
    }
}

/// Checks stationarity and the reported objective against the definitions, over the kinds of space, marginal
/// penalty, exponent and initial plan, with and without feature costs (fused Gromov-Wasserstein).
fn solutions_are_stationary_and_valued_by_the_definition(device: &Device) {
    let pairs = [
        [Balanced; 2],
        [Kl(0.3), Kl(0.05)],
        [Berg(0.2); 2],
        [Balanced, Kl(0.2)],
        [Kl(0.1), Berg(0.4)],
        [Berg(0.3), Balanced],
        [Kl(20.0); 2],
    ];
    for seed in 0..56 {
        let (mut rng, marginals) = (Rng(seed as u64), pairs[seed % 7]);
        let masses = if seed % 7 == 0 { [1.3; 2] } else { [1.3, 0.8] };
        let spaces = [(7, 2, masses[0]), (6, 3, masses[1])].map(|(len, dimension, mass)| {
            let mut weights = rng.weights(len - usize::from(seed % 5 == 0), mass);
            weights.resize(len, 0.0);
            match seed / 7 % 4 {
                0 => cloud(&rng.cloud(len, dimension), &weights, Metric::SqEuclidean),
                1 => cloud(&rng.cloud(len, dimension), &weights, Metric::Euclidean),
                _ => Space::from_distances(
                    Matrix::from_row_major(len, len, rng.vector(len * len, 0.0, 1.0)).unwrap(),
                    weights,
                )
                .unwrap(),
            }
        });
        let case = GromovCase {
            exponent: if seed / 7 % 4 == 3 { 1.5 } else { 2.0 },
            features: (seed >= 28).then(|| ([rng.cloud(7, 2), rng.cloud(6, 2)], 0.7)),
            ..GromovCase::new(spaces, marginals, [0.03, 0.008][seed % 2])
        };
        let found = solve(
            device,
            &case.problem(),
            [Start::Auto, Start::Product, Start::LowerBound][seed % 3].clone(),
        );
        let (plan, what) = (found.plan().to_dense().unwrap(), format!("seed {seed}, {found:?}"));
        let tolerance = by_precision(device, 1e-7, 1e-4);
        assert_close(found.value(), case.objectives(&plan)[1], tolerance, &what);
        assert_close(found.distortion(), case.distortion(&plan), tolerance, &what);
        assert_close(found.mass(), plan.as_slice().iter().sum(), tolerance, &what);
        assert_close(case.movement(&plan), 0.0, by_precision(device, 1e-6, 2e-3), &what);
    }
}

/// Returns `len` points of an asymmetric 3-D shape, and an isometric copy in which point `i` has the index
/// `7i mod len`. The copy is followed by `outliers` stray points.
fn shape_and_copy(len: usize, outliers: usize) -> [Matrix; 2] {
    let mut rng = Rng(5);
    let point = |_| {
        let [t, u, v] = [0; 3].map(|_| rng.between(0.0, 1.0));
        [t * t, 0.5 * u * (0.2 + t), 0.3 * v * u + 0.2 * (4.0 * t).sin()]
    };
    let points: Vec<[f64; 3]> = (0..len).map(point).collect();
    let mut copy = vec![[0.0; 3]; len];
    for (i, [x, y, z]) in points.iter().enumerate() {
        copy[7 * i % len] = [0.6 * x - 0.8 * z + 3.0, 0.8 * x + 0.6 * z, *y];
    }
    copy.extend(
        (0..outliers).map(|_| [rng.between(3.8, 4.4), rng.between(-0.5, 1.5), rng.between(0.8, 1.4)]),
    );
    [points.into(), copy.into()]
}

fn a_rotated_copy_is_matched_back(device: &Device) {
    for (metric, epsilon) in [(Metric::Euclidean, 5e-5), (Metric::SqEuclidean, 5e-5)] {
        for (outliers, penalty) in [(0, Penalty::balanced()), (6, Penalty::kl(0.01))] {
            let [a, b] = shape_and_copy(60, outliers)
                .map(|points| cloud(&points, &vec![1.0 / 60.0; points.nrows()], metric));
            let problem = GromovProblem::new(&a, &b).epsilon(epsilon).penalty(penalty);
            let found = Gromov::default().tolerance(5e-3).solve(device, &problem).unwrap();
            assert_eq!(found.status(), Status::Converged, "{metric:?}, {found:?}");
            let matches: Vec<usize> =
                found.plan().top_k(1).unwrap().iter().map(|row| row[0].column).collect();
            assert_eq!(
                matches,
                (0..60).map(|i| 7 * i % 60).collect::<Vec<_>>(),
                "{metric:?}, {outliers} outliers"
            );
            assert!(found.marginal_b()[60..].iter().sum::<f64>() < 1e-4);
        }
    }
}

/// Checks point clouds, whose squared distances have low-rank factors, against the same distances stored as
/// matrices. The clouds are large enough to use the low-rank approximation, stored kernels and, at a small ε,
/// sparse passes.
fn low_rank_and_stored_distances_agree(device: &Device) {
    let len = if device.backend() == ferrot::Backend::Reference { 40 } else { 730 };
    let [x, _] = shape_and_copy(len, 0);
    let clouds = [uniform(&x, Metric::SqEuclidean), uniform(&Rng(2).cloud(len + 3, 2), Metric::SqEuclidean)];
    let stored = clouds
        .each_ref()
        .map(|space| Space::from_distances(space.distances().unwrap(), space.weights()).unwrap());
    let [lazy, dense] =
        [&clouds, &stored].map(|[a, b]| GromovProblem::new(a, b).epsilon(2e-3).penalty(Penalty::kl(0.1)));
    let stopped = Gromov::default().start(Start::Product).max_iterations(4).solve(device, &lazy).unwrap();
    assert_eq!((stopped.status(), stopped.iterations()), (Status::IterationLimit, 4));

    let tolerance = by_precision(device, 1e-5, 1e-3);
    let [lazy, dense] = [lazy, dense].map(|problem| {
        let found =
            Gromov::default().start(Start::Product).tolerance(tolerance).solve(device, &problem).unwrap();
        assert_eq!(found.status(), Status::Converged, "{found:?}");
        found
    });
    // The value is stationary at the solution, so its error is well below the tolerance. A plan's error is a
    // few times its last step, so plans get a looser bound.
    assert_close(lazy.value(), dense.value(), 0.1 * tolerance * dense.value(), "value");
    assert_all_close(lazy.marginal_b(), dense.marginal_b(), 10.0 * tolerance / len as f64, "marginal");
    let [lazy, dense] = [lazy, dense].map(|found| found.plan().to_dense().unwrap());
    let moved: f64 = lazy.as_slice().iter().zip(dense.as_slice()).map(|(x, y)| (x - y).abs()).sum();
    assert_close(moved, 0.0, 5.0 * tolerance, "the mass in which the plans differ");
}

on_every_backend!(
    peers_plans_are_reproduced,
    solutions_are_stationary_and_valued_by_the_definition,
    a_rotated_copy_is_matched_back,
    low_rank_and_stored_distances_agree,
);

fn cpu() -> Device {
    Device::cpu(Precision::F64)
}

#[test]
fn a_large_problem_starts_from_a_sample() {
    let clouds = shape_and_copy(2_500, 0);
    for metric in [Metric::SqEuclidean, Metric::Euclidean] {
        let [a, b] = clouds.each_ref().map(|points| uniform(points, metric));
        let problem = GromovProblem::new(&a, &b).penalty(Penalty::kl(1.0));
        let found = Gromov::default().tolerance(1e-2).solve(&Device::cpu(Precision::F32), &problem).unwrap();
        assert_eq!(found.status(), Status::Converged);
        let mapped = found.plan().barycentric_map().unwrap();
        let error = |i: usize| {
            (0..3).map(|k| (mapped[(i, k)] - clouds[1][(7 * i % 2_500, k)]).powi(2)).sum::<f64>().sqrt()
        };
        let mean = (0..2_500).map(error).sum::<f64>() / 2_500.0;
        assert!(mean < 0.05, "{metric:?}: {mean}");
    }
}

#[test]
fn auto_leaves_the_saddle_between_symmetric_matchings() {
    let lattice = |order: usize| {
        (0..40).map(|at| order * at % 40).map(|at| [(at / 5) as f64, (at % 5) as f64]).collect::<Vec<_>>()
    };
    for (x, y) in [(lattice(1), lattice(7)), (vec![[0.0, 0.0], [1.0, 0.0]], vec![[0.0, 2.0], [0.0, 1.0]])] {
        for metric in [Metric::SqEuclidean, Metric::Euclidean] {
            let problem = GromovProblem::new(&uniform(&(&x).into(), metric), &uniform(&(&y).into(), metric));
            let found = Gromov::default().divergence(&cpu(), &problem).unwrap();
            assert_close(found.value(), 0.0, 1e-3 * found.solution().value(), "the divergence to a copy");
        }
    }
}

#[test]
fn far_outliers_and_huge_strengths_leave_the_defaults_right() {
    let ([x, y], mut rng) = (shape_and_copy(60, 0), Rng(8));
    let scattered =
        Matrix::from_row_major(66, 3, [y.as_slice(), &rng.vector(18, -8.0, 8.0)].concat()).unwrap();
    for metric in [Metric::SqEuclidean, Metric::Euclidean] {
        let solve = |y: &Matrix, penalty| {
            let problem = GromovProblem::new(&uniform(&x, metric), &uniform(y, metric)).penalty(penalty);
            Gromov::default().solve(&Device::cpu(Precision::F32), &problem).unwrap()
        };
        let (clean, spoilt) = (solve(&y, Penalty::kl(0.05)), solve(&scattered, Penalty::kl(0.05)));
        assert_eq!(spoilt.status(), Status::Converged);
        assert_close(spoilt.epsilon() / clean.epsilon(), 1.0, 0.2, "the default epsilon");
        let [clean, spoilt] = [clean, spoilt].map(|found| found.plan().barycentric_map().unwrap());
        assert_all_close(spoilt.as_slice(), clean.as_slice(), 0.03, "the map");

        let at = |penalty| {
            let problem =
                GromovProblem::new(&uniform(&x, metric), &uniform(&y, metric)).epsilon(1e-3).penalty(penalty);
            Gromov::default().tolerance(1e-5).solve(&cpu(), &problem).unwrap().value()
        };
        for penalty in [1e5, 1e12, 1e20].into_iter().flat_map(|rho| [Penalty::kl(rho), Penalty::berg(rho)]) {
            assert_close(at(penalty), at(Penalty::balanced()), 1e-7, "a rigid marginal");
        }
    }
}

#[test]
fn the_conic_cost_is_its_definition_and_below_the_objective() {
    for seed in 0..10 {
        let mut rng = Rng(seed);
        let spaces = [(8, 1.0), (6, 1.5)]
            .map(|(len, mass)| cloud(&rng.cloud(len, 2), &rng.weights(len, mass), Metric::Euclidean));
        let case = GromovCase::new(spaces, [Kl(0.1), Kl(rng.between(0.03, 0.3))], 1e-3);
        let found = solve(&cpu(), &case.problem(), Start::Auto);
        let (conic, [ugw, _]) =
            (found.conic_cost().unwrap(), case.objectives(&found.plan().to_dense().unwrap()));
        assert!(0.5 * ugw < conic && conic <= ugw, "seed {seed}: {conic} against {ugw}");
        // `conic_cost` may omit up to 1e-4 of the plan's mass when it lifts the plan to the cone, hence the
        // tolerance.
        let expected = case.conic_cost(&found.plan().to_dense().unwrap());
        assert_close(conic, expected, 2e-4 * expected, &format!("seed {seed}"));
    }
}

#[test]
fn starts_are_followed_and_auto_keeps_the_best() {
    for seed in 0..6 {
        let mut rng = Rng(seed);
        let [a, b] = [12, 11].map(|len| uniform(&rng.cloud(len, 2), Metric::Euclidean));
        let problem = GromovProblem::new(&a, &b).epsilon(1e-3).penalty(Penalty::kl(0.5));
        let best = solve(&cpu(), &problem, Start::Auto);
        for start in [Start::Product, Start::LowerBound] {
            assert!(best.value() <= solve(&cpu(), &problem, start).value() + 1e-9);
        }
        let tiny =
            best.plan().to_dense().unwrap().as_slice().iter().map(|mass| 1e-200 * mass).collect::<Vec<_>>();
        let again = solve(&cpu(), &problem, Start::Plan(Matrix::from_row_major(12, 11, tiny).unwrap()));
        assert_close(again.value(), best.value(), 1e-9, "from its own plan");
    }
}

#[test]
fn each_ending_has_its_status() {
    let mut rng = Rng(1);
    let [x, y] = [rng.cloud(9, 2), rng.cloud(8, 3)];
    let problem = GromovProblem::new(&uniform(&x, Metric::Euclidean), &uniform(&y, Metric::Euclidean));
    let status = |solver: Gromov, device: &Device, problem: &GromovProblem| {
        solver.solve(device, problem).unwrap().status()
    };
    assert_eq!(status(Gromov::default().max_iterations(2), &cpu(), &problem), Status::IterationLimit);
    assert_eq!(
        status(Gromov::default().tolerance(1e-9), &Device::cpu(Precision::F32), &problem),
        Status::Stalled
    );
    let cancelled = Gromov::default().solve_with(&cpu(), &problem, |_| ControlFlow::Break(())).unwrap();
    assert_eq!((cancelled.status(), cancelled.iterations()), (Status::Cancelled, 1));

    // Matching any pair costs 10⁵ times as much as discarding its mass, so the plan's mass underflows to 0.
    let costly = problem.clone().feature_costs([[2e3; 8]; 9], 0.5).penalty(Penalty::kl(0.01)).epsilon(0.01);
    let collapsed = Gromov::default().solve(&cpu(), &costly).unwrap();
    assert_eq!((collapsed.status(), collapsed.mass()), (Status::Collapsed, 0.0));
    assert_close(collapsed.value(), 0.03, 1e-12, "the price of all the mass");

    // At its optimal scale the initial product plan would have the mass e^−10000. The solver must not report
    // a collapse, because the solution keeps all the mass.
    let far = cloud(&[[0.0], [100.0], [300.0]].into(), &[1.0; 3], Metric::Euclidean);
    let problem = GromovProblem::new(&far, &far).penalty(Penalty::kl(0.5)).epsilon(0.1);
    let found = Gromov::default().start(Start::Product).solve(&cpu(), &problem).unwrap();
    assert!(found.status() == Status::Converged && (found.mass() - 3.0).abs() < 1e-3, "{found:?}");

    for penalty in [Penalty::balanced(), Penalty::kl(1.0), Penalty::berg(1.0)] {
        let [a, b] = [&x, &rng.cloud(9, 3)].map(|points| cloud(points, &[1.0; 9], Metric::Euclidean));
        assert_eq!(
            status(
                Gromov::default(),
                &Device::cpu(Precision::F32),
                &GromovProblem::new(&a, &b).penalty(penalty)
            ),
            Status::Converged
        );
    }
}

#[test]
fn inner_solves_that_keep_failing_end_the_run() {
    let mut rng = Rng(1);
    let [a, b] = [30, 23].map(|len| uniform(&rng.cloud(len, 2), Metric::Euclidean));
    let solver = Gromov::default().start(Start::Product);
    // With unequal numbers of points, mass must be split among partners, and the inner Sinkhorn solves cannot
    // converge on the split when the costs are 10⁹ ε.
    let failed = solver.solve(&cpu(), &GromovProblem::new(&a, &b).epsilon(1e-11)).unwrap();
    assert_eq!(failed.status(), Status::InnerFailure, "{failed:?}");
    assert!(failed.residual() > 1e-3 && (6..100).contains(&failed.iterations()), "{failed:?}");
    assert_close(
        failed.plan().to_dense().unwrap().as_slice().iter().sum(),
        1.0,
        1e-4,
        "the last plan's mass",
    );
    // The manual's advice for `InnerFailure` is to raise ε, so check that this works.
    assert_eq!(
        solver.solve(&cpu(), &GromovProblem::new(&a, &b).epsilon(1e-3)).unwrap().status(),
        Status::Converged
    );
}

#[test]
fn bad_problems_are_refused() {
    let space = uniform(&Rng(1).cloud(4, 2), Metric::Euclidean);
    let against = |len| GromovProblem::new(&space, &uniform(&Rng(1).cloud(len, 1), Metric::Euclidean));
    let heavy = Space::from_distances([[0.0]], [2.0]).unwrap();
    for (problem, words) in [
        (against(3).penalty(Penalty::tv(1.0)), "kl or berg"),
        (against(3).penalty(Penalty::kl(1.0).rho_per_point([1.0; 4])), "one rho"),
        (against(3).epsilon(0.0).penalty(Penalty::kl(1.0)), "epsilon"),
        (against(3).epsilon(-1.0), "epsilon"),
        (against(3).mass(1.5), "lighter side"),
        (against(3).mass(0.5).penalty(Penalty::kl(1.0)), "place of the penalties"),
        (against(3).exponent(f64::NAN), "exponent"),
        (against(3).feature_costs([[0.0; 4]; 3], 0.5), "3 and 4 points"),
        (against(1).feature_costs([[f64::INFINITY]; 4], 0.5), "row 0"),
        (against(1).feature_costs([[0.0]; 4], 1.5), "trade-off"),
        (against(20_000).exponent(1.0), "65536 pairs"),
        (against(20_000).feature_costs(Rng(1).cloud(4, 20_000), 0.5), "no matrix of feature costs"),
        (GromovProblem::new(&space, &heavy), "normalise"),
    ] {
        let error = Gromov::default().solve(&cpu(), &problem).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    let start = Gromov::default().start(Start::Plan([[0.0]; 4].into()));
    assert!(start.solve(&cpu(), &against(1)).is_err() && start.solve(&cpu(), &against(2)).is_err());
}
