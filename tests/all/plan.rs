//! Tests the operations on a `Plan` (products, maps, top-k, sparse entries, samples) against the dense plan,
//! and the extension of potentials and maps to new points.

use ferrot::nalgebra::DMatrix;
use ferrot::{Device, Error, Measure, Penalty, Precision, Problem, Sinkhorn};

use crate::oracle::{CloudProblem, PENALTIES, by_precision, map, solve};
use crate::support::{Rng, assert_all_close, assert_close};

fn operators_match_the_dense_plan(device: &Device) {
    for dimension in [3, 7] {
        let clouds = CloudProblem::random(1, [37, 53], dimension, "kl:0.2", 0.01);
        let (solution, tolerance) = (solve(device, &clouds.problem()), by_precision(device, 1e-13, 1e-6));
        let dense = DMatrix::from_fn(37, 53, |i, j| clouds.mass_between(&solution, i, j));
        for (plan, dense, targets) in [
            (solution.plan(), dense.clone(), &clouds.points[1]),
            (solution.plan().transpose(), dense.transpose(), &clouds.points[0]),
        ] {
            assert_eq!((plan.nrows(), plan.ncols()), dense.shape());
            assert!((DMatrix::from(plan.to_dense().unwrap()) - &dense).amax() < tolerance);

            let features = DMatrix::from(map(&Rng(2).cloud(plan.ncols(), 21), |x| x - 0.1));
            assert!((DMatrix::from(plan.apply(&features).unwrap()) - &dense * &features).amax() < tolerance);
            assert!(
                (DMatrix::from(plan.apply(&features * 1e100).unwrap()) / 1e100 - &dense * &features).amax()
                    < tolerance
            );

            let shares = DMatrix::from_diagonal(&dense.column_sum().map(f64::recip)) * &dense;
            assert!(
                (DMatrix::from(plan.barycentric_map().unwrap()) - shares * DMatrix::from(targets)).amax()
                    < tolerance
            );

            for (i, matches) in plan.top_k(5).unwrap().iter().enumerate() {
                let mut expected: Vec<usize> = (0..plan.ncols()).collect();
                expected.sort_by(|&j, &k| dense[(i, k)].total_cmp(&dense[(i, j)]));
                assert_eq!(matches.iter().map(|entry| entry.column).collect::<Vec<_>>(), expected[..5]);
                matches.iter().for_each(|entry| {
                    assert_close(entry.mass, dense[(entry.row, entry.column)], tolerance, "match")
                });
            }
            assert!(plan.top_k(0).unwrap().iter().all(Vec::is_empty));
            assert!(plan.top_k(usize::MAX).unwrap().iter().all(|row| row.len() == plan.ncols()));

            let pairs = (0..plan.nrows()).flat_map(|i| (0..plan.ncols()).map(move |j| (i, j)));
            let heavy: Vec<_> = pairs.filter(|&pair| dense[pair] > 1e-3).collect();
            assert!(heavy.len() > 50);
            assert_eq!(
                plan.to_sparse(1e-3)
                    .unwrap()
                    .iter()
                    .map(|entry| (entry.row, entry.column))
                    .collect::<Vec<_>>(),
                heavy
            );
        }
    }
}

fn the_map_keeps_coordinates_far_from_the_origin(device: &Device) {
    let mut clouds = CloudProblem::random(2, [20, 30], 2, "balanced", 0.02);
    let near = solve(device, &clouds.problem()).plan().barycentric_map().unwrap();
    clouds.points = clouds.points.each_ref().map(|points| map(points, |x| x + 5e6));
    let far = solve(device, &clouds.problem()).plan().barycentric_map().unwrap();
    assert_all_close(map(&far, |x| x - 5e6).as_slice(), near.as_slice(), 1e-5, "map");
}

fn potentials_extend_to_new_points(device: &Device) {
    for penalty in PENALTIES {
        let mut clouds = CloudProblem::random(3, [12, 10], 2, penalty, 0.05);
        // A point of zero weight does not affect the solution, so it acts as a new point whose potential the
        // solver also reports.
        clouds.weights[0][1] += clouds.weights[0][0];
        clouds.weights[0][0] = 0.0;
        let (solution, tolerance) = (solve(device, &clouds.problem()), by_precision(device, 1e-9, 1e-4));
        assert_all_close(
            &solution.potential_a_at(&clouds.points[0]).unwrap(),
            solution.potential_a(),
            tolerance,
            penalty,
        );
        assert_all_close(
            &solution.potential_b_at(&clouds.points[1]).unwrap(),
            solution.potential_b(),
            tolerance,
            penalty,
        );
    }
}

/// Checks `Plan::rows` and `Plan::sample` against the dense plan. The sizes cover both sampling methods: one
/// pass over a large plan with few draws per row, and reading whole rows when there are many draws per row.
fn rows_and_samples_follow_the_dense_plan(device: &Device) {
    for (lens, epsilon, count) in
        [([9, 7], 0.05, 20_000), ([9, 7], 0.0, 20_000), ([2_100, 2_300], 0.05, 8_000)]
    {
        let clouds = CloudProblem::random(6, lens, 2, "kl:0.5", epsilon);
        let solution = Sinkhorn::default().solve(device, &clouds.problem()).unwrap();
        for (plan, sides) in [(solution.plan(), [0, 1]), (solution.plan().transpose(), [1, 0])] {
            let (dense, rows) = (plan.to_dense().unwrap(), plan.rows(&[4, 0, 4]).unwrap());
            let expected = [4, 0, 4].map(|row| dense.row(row)).concat();
            assert_all_close(rows.as_slice(), &expected, 1e-6, "rows");

            // Sort the pairs into four bins, by whether the first coordinate of each end exceeds 0.5. The
            // frequencies of the drawn pairs are then compared with the plan's mass in each bin.
            let cell = |pair: [usize; 2]| {
                let [from, to] =
                    [0, 1].map(|end| usize::from(clouds.points[sides[end]].row(pair[end])[0] > 0.5));
                2 * from + to
            };
            let (pairs, mut drawn, mut shares) = (plan.sample(count, 1).unwrap(), [0.0; 4], [0.0; 4]);
            pairs.iter().for_each(|&pair| drawn[cell(pair)] += 1.0 / count as f64);
            for (at, mass) in dense.as_slice().iter().enumerate() {
                shares[cell([at / plan.ncols(), at % plan.ncols()])] += mass / solution.mass();
            }
            assert_all_close(&drawn, &shares, 2.0 / (count as f64).sqrt(), "four standard errors");
            assert!(pairs.iter().all(|&[row, column]| dense[(row, column)] > 0.0));
            assert_eq!(plan.sample(20, 1).unwrap(), plan.sample(20, 1).unwrap());
            assert_ne!(plan.sample(20, 1).unwrap(), plan.sample(20, 2).unwrap());
            assert!(plan.rows(&[plan.nrows()]).is_err() && plan.sample(usize::MAX, 0).is_err());
        }
    }
}

fn the_map_extends_to_new_points(device: &Device) {
    let clouds = CloudProblem::random(7, [12, 10], 2, "kl:0.5", 0.05);
    let solution = solve(device, &clouds.problem());
    let maps = [solution.map_a_at(&clouds.points[0]), solution.map_b_at(&clouds.points[1])];
    for (map, plan) in maps.into_iter().zip([solution.plan(), solution.plan().transpose()]) {
        assert_all_close(map.unwrap().as_slice(), plan.barycentric_map().unwrap().as_slice(), 1e-5, "map");
    }
    let [a, b] = [[[0.0], [1.0]], [[5.0], [6.0]]].map(|points| Measure::uniform(points).unwrap());
    let exact = solve(device, &Problem::new(&a, &b).epsilon(0.0));
    assert_eq!(exact.map_a_at([[-0.5], [1.5]]).unwrap().as_slice(), [5.0, 6.0]);
    assert!(exact.map_a_at([[0.0, 0.0]]).is_err());
    // The partial plan moves no mass from the point at 0, but the barycentric map still sends it to its best
    // partner.
    let partial = solve(device, &Problem::new(&a, &b).epsilon(0.0).mass(0.25));
    assert_eq!(partial.plan().barycentric_map().unwrap().as_slice(), [5.0, 5.0]);
}

on_every_backend!(
    rows_and_samples_follow_the_dense_plan,
    the_map_extends_to_new_points,
    operators_match_the_dense_plan,
    the_map_keeps_coordinates_far_from_the_origin,
    potentials_extend_to_new_points
);

#[test]
fn operators_refuse_bad_arguments() {
    let device = Device::cpu(Precision::F32);
    let clouds = CloudProblem::random(4, [3, 2], 2, "kl:1", 0.1).problem();
    let solution = solve(&device, &clouds.penalty_a(Penalty::kl(1.0).rho_per_point([1.0, 2.0, 3.0])));
    assert!(solution.plan().apply([[1.0], [2.0], [3.0]]).is_err());
    assert!(solution.plan().apply([[1.0], [f64::NAN]]).is_err());
    assert!(solution.plan().to_sparse(-1.0).is_err());
    assert!(solution.potential_a_at([[0.0, 0.0]]).is_err());
    assert!(solution.potential_b_at([[0.0]]).is_err());
    assert!(solution.potential_b_at([[0.0, f64::NAN]]).is_err());

    let stored = solve(&device, &Problem::from_cost_matrix([[1.0]], [1.0], [1.0]).unwrap());
    assert!(stored.plan().barycentric_map().is_err() && stored.potential_a_at([[0.0]]).is_err());
}

#[test]
fn a_dense_plan_past_the_limit_is_refused() {
    let cloud = Measure::uniform(Rng(5).cloud(33_000, 1)).unwrap();
    let solution = Sinkhorn::default()
        .max_iterations(1)
        .solve(&Device::cpu(Precision::F32), &Problem::new(&cloud, &cloud))
        .unwrap();
    assert!(
        matches!(solution.plan().to_dense(), Err(Error::TooLarge(message)) if message.contains("8.1 GiB"))
    );
    assert!(matches!(solution.plan().top_k(33_000), Err(Error::TooLarge(_))));
}
