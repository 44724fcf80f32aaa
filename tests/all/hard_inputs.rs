//! Tests inputs that commonly break optimal transport solvers (outliers, zero weights, infinite costs,
//! extreme scales) against closed forms and equivalent easy problems, and that errors on malformed input name
//! the cause.

use ferrot::{Cost, Device, Error, Matrix, Measure, Penalty, Precision, Problem, Sinkhorn, Status};

use crate::oracle::{CloudProblem, PENALTIES, by_precision, converged, map, solve};
use crate::support::{assert_all_close, assert_close};

const SWAP: [[f64; 2]; 2] = [[0.0, 1.0], [1.0, 0.0]];
const INF: f64 = f64::INFINITY;

fn two_by_two(device: &Device) {
    let tolerance = by_precision(device, 1e-8, 1e-4);
    let even = Problem::from_cost_matrix(SWAP, [0.5, 0.5], [0.5, 0.5])
        .unwrap()
        .epsilon(1.0)
        .penalty(Penalty::kl(1.0));
    let uneven = Problem::from_cost_matrix(SWAP, [0.2, 0.8], [0.8, 0.2])
        .unwrap()
        .epsilon(0.01)
        .penalty(Penalty::kl(50.0));
    for (problem, value, plan) in [
        (even, 0.35681722, [0.32205357, 0.11847689, 0.11847689, 0.32205357]),
        // The expected numbers solve this problem's two optimality conditions, and were computed with 30
        // digits.
        (uneven, 0.59553171, [0.2019989748, 0.0, 0.5900473288, 0.2019989748]),
    ] {
        let solution = solve(device, &problem);
        assert_close(solution.value(), value, tolerance, "value");
        assert_all_close(solution.plan().to_dense().unwrap().as_slice(), &plan, tolerance, "plan");
    }
}

fn two_diracs(device: &Device) {
    let problem =
        Problem::from_cost_matrix([[0.3]], [2.0], [0.5]).unwrap().epsilon(0.1).penalty(Penalty::kl(0.4));
    let (solution, tolerance) = (solve(device, &problem), by_precision(device, 1e-8, 1e-4));
    assert_close(solution.mass(), 0.71653131, tolerance, "mass");
    assert_close(solution.value(), 0.45512182, tolerance, "value");
}

fn far_outliers_lose_their_mass(device: &Device) {
    for (distance, penalty) in
        [(3.0, "kl:0.1"), (1e6, "kl:0.1"), (1e30, "kl:0.1"), (1e6, "tv:0.05"), (1e6, "power:0.1:2")]
    {
        let mut clouds = CloudProblem::random(1, [40, 50], 3, penalty, 1e-3);
        let coordinates = clouds.points[1]
            .as_slice()
            .iter()
            .enumerate()
            .map(|(at, y)| if at < 6 { y + distance } else { *y });
        clouds.points[1] = Matrix::from_row_major(50, 3, coordinates).unwrap();
        let solution = converged(Sinkhorn::default().solve(device, &clouds.problem()));
        assert!(clouds.residual(&solution) <= 1e-3, "{distance}, {penalty}");
        assert!(
            solution.marginal_b()[..2].iter().all(|&mass| mass < 1e-15) && solution.mass() > 0.5,
            "{solution:?}"
        );
        assert!(
            solution
                .plan()
                .transpose()
                .barycentric_map()
                .unwrap()
                .as_slice()
                .iter()
                .all(|x| (0.0..0.6).contains(x))
        );
    }
}

/// Adds `distance` to every coordinate of the first `count` points of one side.
fn displace(clouds: &mut CloudProblem, side: usize, count: usize, distance: f64) {
    let (points, dimension) = (&clouds.points[side], clouds.points[side].ncols());
    let moved = points
        .as_slice()
        .iter()
        .enumerate()
        .map(|(at, x)| if at < count * dimension { x + distance } else { *x });
    clouds.points[side] = Matrix::from_row_major(points.nrows(), dimension, moved).unwrap();
}

/// Checks distant points that still carry mass. Under Berg's and Hellinger's penalties an outlier keeps a
/// little mass at a high cost, and distant points on both sides that are close to each other keep theirs.
fn distant_points_that_keep_mass(device: &Device) {
    for (penalty, counts, distance) in [
        ("berg:1", [0, 1], 100.0),
        ("berg:1", [0, 3], 1e4),
        ("hellinger:1", [1, 0], 1e4),
        ("kl:1", [2, 2], 1e6),
        ("kl:1", [0, 45], 100.0),
    ] {
        let mut clouds = CloudProblem::random(8, [60, 70], 2, penalty, 0.01);
        (0..2).for_each(|side| displace(&mut clouds, side, counts[side], distance));
        let solution = converged(Sinkhorn::default().solve(device, &clouds.problem()));
        assert!(clouds.residual(&solution) <= 1e-3, "{penalty}, {counts:?}");
        let plan = Matrix::from_row_major(
            60,
            70,
            (0..60 * 70).map(|at| clouds.mass_between(&solution, at / 70, at % 70)),
        )
        .unwrap();
        let cost: f64 =
            plan.as_slice().iter().enumerate().map(|(at, mass)| mass * clouds.cost(at / 70, at % 70)).sum();
        assert_close(solution.transport_cost() / cost, 1.0, 1e-4, penalty);
        assert_all_close(solution.plan().to_dense().unwrap().as_slice(), plan.as_slice(), 1e-6, penalty);
        assert_all_close(
            solution.plan().apply([[1.0]; 70]).unwrap().as_slice(),
            solution.marginal_a(),
            1e-6,
            penalty,
        );
        for (i, matches) in solution.plan().top_k(1).unwrap().iter().enumerate() {
            assert_eq!(matches.len(), 1);
            assert_close(matches[0].mass, plan.row(i).iter().copied().fold(0.0, f64::max), 1e-6, penalty);
        }
    }
}

/// Checks distant points that are too many to be handled separately in f64, or too far for any kernel's
/// precision. The solve may stall, but must not report convergence with a true residual above the tolerance.
fn distant_points_never_converge_falsely(device: &Device) {
    for (len, counts, distances) in [(700, [300, 300], [1e5, 1e5]), (100, [1, 1], [1e10, 2e10])] {
        let mut clouds = CloudProblem::random(9, [len, len], 2, "kl:0.05", 0.01);
        (0..2).for_each(|side| displace(&mut clouds, side, counts[side], distances[side]));
        let solution = Sinkhorn::default().max_iterations(100).solve(device, &clouds.problem()).unwrap();
        assert!(solution.status() != Status::Converged || clouds.residual(&solution) <= 1e-3, "{solution:?}");
    }
}

fn huge_costs_that_stand_for_infinity(device: &Device) {
    for (huge, penalty) in [(1e9, "hellinger:1"), (1e30, "kl:1"), (f64::MAX, "kl:1")] {
        let solve_with = |huge: f64| {
            let problem =
                Problem::from_cost_matrix([[0.1, 0.4, huge], [0.3, 0.2, huge]], [0.5, 0.5], [0.4, 0.4, 0.2])
                    .unwrap();
            solve(device, &problem.epsilon(0.05).penalty(penalty.parse().unwrap()))
        };
        let (found, expected) = (solve_with(huge), solve_with(INF));
        assert_close(found.value(), expected.value(), 1e-5, penalty);
        assert_close(found.transport_cost(), expected.transport_cost(), 1e-4, penalty);
    }
}

fn clouds_too_far_apart_to_move_anything(device: &Device) {
    let mut clouds = CloudProblem::random(2, [9, 7], 2, "kl:0.1", 0.1);
    clouds.points[1] = map(&clouds.points[1], |y| y + 12.0);
    let solution = converged(Sinkhorn::default().solve(device, &clouds.problem()));
    assert_eq!(solution.mass(), 0.0);
    assert_close(solution.value(), 0.1 * 2.0 + 0.1, 1e-12, "ρ(m(α) + m(β)) + ε m(α) m(β)");
}

fn zero_weights_change_nothing(device: &Device) {
    for penalty in PENALTIES {
        let without = CloudProblem::random(3, [9, 7], 2, penalty, 0.05);
        let mut with = without.clone();
        for side in 0..2 {
            let coordinates = [&[0.3, 0.3, 50.0, -20.0], without.points[side].as_slice()].concat();
            with.points[side] = Matrix::from_row_major(coordinates.len() / 2, 2, coordinates).unwrap();
            with.weights[side].splice(0..0, [0.0, 0.0]);
        }
        let (expected, found) = (solve(device, &without.problem()), solve(device, &with.problem()));
        assert_close(found.value(), expected.value(), by_precision(device, 1e-12, 1e-6), penalty);
        assert!(found.potential_a().iter().chain(found.potential_b()).all(|f| f.is_finite()));
        assert_eq!((&found.marginal_a()[..2], &found.marginal_b()[..2]), (&[0.0; 2][..], &[0.0; 2][..]));
    }
}

fn padding_far_from_the_data_changes_nothing(device: &Device) {
    let mut clouds = CloudProblem::random(3, [40, 40], 2, "kl:1", 0.01);
    clouds.weights.iter_mut().for_each(|weights| weights[..30].fill(0.0));
    let expected = solve(device, &clouds.problem()).value();
    (0..2).for_each(|side| displace(&mut clouds, side, 30, -5e6));
    assert_close(solve(device, &clouds.problem()).value(), expected, 1e-6, "value");
}

fn coincident_points_cost_nothing(device: &Device) {
    for cost in
        [Cost::SqEuclidean, Cost::Euclidean, Cost::Cityblock, Cost::Power(0.5), Cost::Cosine, Cost::Wfr(1.0)]
    {
        for (len, dimension) in [(1, 2), (20, 2), (20, 9)] {
            let same =
                Measure::uniform(Matrix::from_row_major(len, dimension, vec![0.7; len * dimension]).unwrap())
                    .unwrap();
            let solution = solve(device, &Problem::new(&same, &same).cost(cost));
            assert_eq!(solution.transport_cost(), 0.0, "{cost:?}");
            assert!(solution.epsilon() > 0.0);
        }
    }
}

fn origin_and_units_do_not_matter(device: &Device) {
    for dimension in [2, 12] {
        let clouds = CloudProblem::random(4, [20, 17], dimension, "kl:0.5", 0.02);
        let expected = solve(&Device::reference(), &clouds.problem()).plan().to_dense().unwrap();
        for (scale, shift) in [(1.0, 5e6), (1e-30, 0.0), (1e30, 0.0), (1e3, -4e8)] {
            let mut moved = clouds.clone();
            moved.points = clouds.points.each_ref().map(|points| map(points, |x| scale * x + shift));
            let problem =
                moved.problem().epsilon(0.02 * scale * scale).penalty(Penalty::kl(0.5 * scale * scale));
            let found = solve(device, &problem).plan().to_dense().unwrap();
            assert_all_close(found.as_slice(), expected.as_slice(), by_precision(device, 1e-8, 1e-5), "plan");
        }
    }
}

fn huge_and_tiny_masses(device: &Device) {
    for mass in [3e6, 1e-9] {
        for penalty in PENALTIES {
            let mut clouds = CloudProblem::random(5, [12, 15], 3, penalty, 0.02);
            clouds.weights.iter_mut().flatten().for_each(|weight| *weight *= mass);
            let (found, expected) =
                (solve(device, &clouds.problem()), solve(&Device::reference(), &clouds.problem()));
            assert!(clouds.residual(&found) <= by_precision(device, 1e-10, 2e-5), "{penalty} at {mass}");
            assert_close(found.value() / expected.value(), 1.0, by_precision(device, 1e-9, 1e-5), penalty);
            assert_close(
                found.transport_cost() / expected.transport_cost(),
                1.0,
                by_precision(device, 1e-7, 1e-3),
                penalty,
            );
        }
    }
}

fn infinite_and_negative_costs(device: &Device) {
    let tolerance = by_precision(device, 1e-8, 1e-4);
    // Only the diagonal has finite costs, so adding a constant to the costs changes the value but not the
    // plan.
    for shift in [0.0, -1e7] {
        let costs = map(&[[-0.5, INF], [INF, 0.25]].into(), |cost| cost + shift);
        let problem = Problem::from_cost_matrix(costs, [0.4, 0.6], [0.4, 0.6]).unwrap().epsilon(0.1);
        let solution = converged(
            Sinkhorn::default().tolerance(by_precision(device, 1e-7, 1e-5)).solve(device, &problem),
        );
        let plan = solution.plan().to_dense().unwrap();
        assert_eq!((plan[(0, 1)], plan[(1, 0)]), (0.0, 0.0));
        assert_close(solution.transport_cost() / (shift - 0.05), 1.0, 1e-5, "transport cost");
    }

    // The second row is an isolated point (all its costs are infinite), so the problem reduces to a single
    // pair. `price` is the penalty for each unit of that row's lost mass.
    for (penalty, price) in
        [("kl:0.4", 0.4), ("tv:0.4", 0.4), ("hellinger:0.4", 0.8), ("power:0.4:2", 0.2), ("range:0:1", 0.0)]
    {
        let pose = |problem: ferrot::Result<Problem>| {
            problem.unwrap().epsilon(0.1).penalty(penalty.parse().unwrap())
        };
        let found = solve(device, &pose(Problem::from_cost_matrix([[0.3], [INF]], [2.0, 3.0], [0.5])));
        let alone = solve(device, &pose(Problem::from_cost_matrix([[0.3]], [2.0], [0.5])));
        assert_eq!(found.marginal_a()[1], 0.0);
        assert_close(found.value(), alone.value() + 3.0 * price + 0.1 * 3.0 * 0.5, tolerance, penalty);
    }
    for penalty in ["balanced", "berg:1", "range:0.5:2", "power:1:-1"] {
        let problem = Problem::from_cost_matrix([[0.3], [INF]], [0.5, 0.5], [1.0])
            .unwrap()
            .penalty(penalty.parse().unwrap());
        let error = Sinkhorn::default().solve(device, &problem).unwrap_err();
        assert!(matches!(error, Error::Infeasible(_)) && error.to_string().contains("row 1 of a"), "{error}");
    }
}

fn wfr_points_out_of_reach(device: &Device) {
    let (a, b) = (Measure::uniform([[0.0], [5.0]]).unwrap(), Measure::uniform([[0.1], [-7.0]]).unwrap());
    let solution =
        solve(device, &Problem::new(&a, &b).cost(Cost::Wfr(0.5)).penalty(Penalty::kl(1.0)).epsilon(0.05));
    assert_eq!((solution.marginal_a()[1], solution.marginal_b()[1]), (0.0, 0.0));
    assert_eq!(solution.plan().to_sparse(0.0).unwrap().len(), 1);
    assert_eq!(solution.plan().top_k(2).unwrap().iter().map(Vec::len).collect::<Vec<_>>(), [1, 0]);
    assert_all_close(solution.plan().barycentric_map().unwrap().as_slice(), &[0.1, 5.0], 1e-6, "map");

    let nothing =
        solve(device, &Problem::new(&a, &b).cost(Cost::Wfr(0.01)).penalty(Penalty::kl(1.0)).epsilon(0.05));
    assert_eq!(nothing.mass(), 0.0);
    assert_close(nothing.value(), 2.05, 1e-12, "value");
}

fn masses_equal_up_to_f32_rounding(device: &Device) {
    let mut clouds = CloudProblem::random(6, [30, 70], 2, "balanced", 0.05);
    clouds.weights = [30, 70].map(|len| vec![f64::from(1.0 / len as f32); len]);
    assert_ne!(clouds.weights[0].iter().sum::<f64>(), clouds.weights[1].iter().sum::<f64>());
    assert_close(solve(device, &clouds.problem()).mass(), 1.0, 1e-6, "mass");
}

fn unreachable_tolerance_stalls(device: &Device) {
    for (epsilon, double, single) in [(0.05, 1e-18, 1e-9), (2e-3, 1e-15, 1e-7), (1e-9, 1e-12, 1e-3)] {
        let clouds = CloudProblem::random(7, [40, 45], 3, "kl:0.1", epsilon);
        let solution = Sinkhorn::default()
            .tolerance(by_precision(device, double, single))
            .solve(&device.clone().f32_only(), &clouds.problem())
            .unwrap();
        assert_eq!(solution.status(), Status::Stalled, "ε = {epsilon}: {solution:?}");
        assert!(solution.iterations() < 10_000 && solution.residual() > by_precision(device, double, single));
    }
}

on_every_backend!(
    two_by_two,
    two_diracs,
    far_outliers_lose_their_mass,
    distant_points_that_keep_mass,
    distant_points_never_converge_falsely,
    huge_costs_that_stand_for_infinity,
    padding_far_from_the_data_changes_nothing,
    clouds_too_far_apart_to_move_anything,
    zero_weights_change_nothing,
    coincident_points_cost_nothing,
    origin_and_units_do_not_matter,
    huge_and_tiny_masses,
    infinite_and_negative_costs,
    wfr_points_out_of_reach,
    masses_equal_up_to_f32_rounding,
    unreachable_tolerance_stalls,
);

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: ferrot::Result<T>, words: &[&str]) {
    let message = result.unwrap_err().to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks one of {words:?}");
}

#[test]
fn masses_that_cannot_meet_are_refused() {
    let problem = Problem::from_cost_matrix(SWAP, [0.5, 0.5], [1.0, 1.5]).unwrap();
    let solve = |problem: &Problem| Sinkhorn::default().solve(&Device::reference(), problem);
    assert_refused(solve(&problem), &["mass 1 ", "mass 2.5", "kl:RHO", "normalise"]);
    assert_refused(
        solve(&problem.penalty(Penalty::range(0.9, 1.1))),
        &["mass 1 ", "mass 2.5", "[0.9, 1.1]", "widen"],
    );
}

#[test]
fn malformed_input_is_named() {
    assert_refused(Measure::uniform([[0.0, 1.0], [2.0, f64::NAN]]), &["points", "row 1", "NaN"]);
    assert_refused(Measure::uniform([[INF]]), &["points", "row 0", "inf"]);
    assert_refused(Measure::uniform(Vec::<[f32; 3]>::new()), &["points", "empty"]);
    assert_refused(Measure::new(SWAP, [1.0, -0.1]), &["weights", "row 1", "-0.1"]);
    assert_refused(Measure::new(SWAP, [0.0, 0.0]), &["weights", "no mass"]);
    assert_refused(Measure::new(SWAP, [1.0]), &["weights", "1 rows", "2 points"]);
    assert_refused(Matrix::from_row_major(2, 2, [1.0]), &["2 × 2"]);
    assert_refused(
        Problem::from_cost_matrix([[0.0, -INF]], [1.0], [0.5, 0.5]),
        &["cost matrix", "row 0, column 1"],
    );
    assert_refused(Problem::from_cost_matrix([[f64::NAN]], [1.0], [1.0]), &["cost matrix", "NaN"]);

    let (plane, line) =
        (Measure::uniform([[1.0, 0.0], [0.0, 0.0]]).unwrap(), Measure::uniform([[1.0]]).unwrap());
    let (device, good) = (Device::cpu(Precision::F32), Problem::new(&plane, &plane));
    let solve = |problem: Problem| Sinkhorn::default().solve(&device, &problem);
    assert_refused(solve(Problem::new(&plane, &line)), &["dimensions", "2 in a", "1 in b"]);
    for epsilon in [-1e-300, -1.0, f64::NAN, INF] {
        assert_refused(solve(good.clone().epsilon(epsilon)), &["epsilon"]);
    }
    assert_refused(solve(good.clone().cost(Cost::Cosine)), &["points of a", "row 1"]);
    assert_refused(solve(good.clone().cost(Cost::Power(0.0))), &["exponent"]);
    assert_refused(solve(good.clone().penalty_b(Penalty::kl(-1.0))), &["penalty of b", "rho"]);
    assert_refused(solve(good.clone().penalty_a(Penalty::range(1.2, 2.0))), &["penalty of a", "LO"]);
    assert_refused(
        solve(good.clone().penalty_a(Penalty::kl(1.0).rho_per_point([1.0, 0.0]))),
        &["rho", "row 1"],
    );
    assert_refused(
        solve(good.clone().penalty_a(Penalty::kl(1.0).rho_per_point([1.0]))),
        &["rho", "2 points"],
    );
    assert_refused(
        solve(Problem::from_cost_matrix([[1.0]], [1.0], [1.0]).unwrap().cost(Cost::Cosine)),
        &["cost matrix"],
    );
    assert_refused(Sinkhorn::default().tolerance(0.0).solve(&device, &good), &["tolerance"]);
    assert_refused(Sinkhorn::default().max_iterations(0).solve(&device, &good), &["iterations"]);
    assert_refused(Sinkhorn::default().warm_start([0.0]).solve(&device, &good), &["warm start"]);
}

#[test]
fn a_plan_past_f64_is_an_error() {
    let problem =
        Problem::from_cost_matrix([[-1e4]], [1.0], [1.0]).unwrap().epsilon(1.0).penalty(Penalty::kl(1.0));
    assert_refused(Sinkhorn::default().solve(&Device::reference(), &problem), &["overflows"]);
}
