//! Tests exact transport (ε = 0) against closed forms, enumeration of matchings and finite differences.
//! `certificates.rs` also checks it by duality.

use std::ops::ControlFlow;

use ferrot::exact::on_the_line;
use ferrot::{
    Cone, Cost, Device, Error, Geodesic, Loss, Matrix, Measure, Method, Penalty, Precision, Problem,
    Sinkhorn, Solution, Status,
};

use crate::oracle::{CloudProblem, converged, map};
use crate::support::{Rng, assert_all_close, assert_close};

const INF: f64 = f64::INFINITY;

#[track_caller]
fn solve_on(device: &Device, problem: &Problem) -> Solution {
    converged(Sinkhorn::default().solve(device, &problem.clone().epsilon(0.0)))
}

#[track_caller]
fn solve(problem: &Problem) -> Solution {
    solve_on(&Device::cpu(Precision::Auto), problem)
}

/// Returns, by enumeration, the least cost of matching `count` of the rows from `row` onwards to distinct
/// columns outside the bit set `taken`. It is infinite if no such matching exists.
fn best_matching(costs: &Matrix, row: usize, taken: u32, count: usize) -> f64 {
    if count == 0 || row == costs.nrows() {
        return if count == 0 { 0.0 } else { INF };
    }
    let free = (0..costs.ncols()).filter(|j| taken >> j & 1 == 0);
    let matched = free.map(|j| costs[(row, j)] + best_matching(costs, row + 1, taken | 1 << j, count - 1));
    matched.fold(best_matching(costs, row + 1, taken, count), f64::min)
}

/// Checks exact solves against enumeration, since with unit weights some optimal plan is a matching. The
/// costs are small integers, some negative, with random pairs forbidden by an infinite cost.
#[test]
fn matchings_agree_with_enumeration_and_impossible_ones_are_errors_at_any_epsilon() {
    let mut infeasible = 0;
    for seed in 0..400 {
        let rng = &mut Rng(seed);
        let [rows, columns] = [0; 2].map(|_| rng.between(1.0, 7.0) as usize);
        let (columns, forbidden) = (if seed % 2 == 0 { rows } else { columns }, rng.between(-0.3, 0.7));
        let entries = (0..rows * columns)
            .map(|_| if rng.between(0.0, 1.0) < forbidden { INF } else { rng.between(-1.0, 3.0).floor() });
        let costs = Matrix::from_row_major(rows, columns, entries).unwrap();
        let mut problem = Problem::from_cost_matrix(&costs, vec![1.0; rows], vec![1.0; columns]).unwrap();
        let mut count = rows;
        if seed % 2 == 1 {
            count = rng.between(1.0, 1.0 + rows.min(columns) as f64) as usize;
            problem = problem.mass(count as f64);
        }
        match best_matching(&costs, 0, 0, count) {
            INF => {
                infeasible += 1;
                for epsilon in [0.0, 0.1] {
                    let found =
                        Sinkhorn::default().solve(&Device::reference(), &problem.clone().epsilon(epsilon));
                    assert!(matches!(found, Err(Error::Infeasible(_))), "seed {seed}: {found:?}");
                }
            }
            best => {
                let found = solve(&problem);
                assert_all_close(
                    &[found.value(), found.mass()],
                    &[best, count as f64],
                    1e-12,
                    &format!("seed {seed}"),
                );
            }
        }
    }
    assert!((20..200).contains(&infeasible), "{infeasible}");
}

/// Checks an exact solve that is large enough to run its entropic warm start and its pricing passes (the
/// search for negative reduced costs) on `device`. The points lie on a line, so sorting gives the optimum.
fn large_clouds_are_priced_on_the_device(device: &Device) {
    let CloudProblem { points, weights, .. } = CloudProblem::random(1, [2_200, 2_000], 1, "balanced", 0.0);
    let on_a_slant = |side: usize| {
        let rows = points[side].as_slice().iter().map(|x| [0.6 * x, 0.8 * x]);
        Measure::new(rows.collect::<Vec<_>>(), &weights[side]).unwrap()
    };
    let [a, b] = [0, 1].map(|side| Measure::new(&points[side], &weights[side]).unwrap());
    let expected = on_the_line(&a, &b, Cost::SqEuclidean).unwrap().0;
    let found = solve_on(device, &Problem::new(&on_a_slant(0), &on_a_slant(1)));
    assert_close(found.value() / expected, 1.0, 1e-9, "value");
    assert_eq!(found.precision(), Precision::F64);
}

on_every_backend!(large_clouds_are_priced_on_the_device);

#[test]
fn masses_of_duplicates_are_moved_in_a_few_rounds() {
    // Each point of a 4 × 4 lattice is repeated 150 times, and measure b is measure a shifted by two lattice
    // steps.
    let lattice =
        |shift: f64| (0..2_400).map(|i| [f64::from(i % 4) + shift, f64::from(i / 4 % 4)]).collect::<Vec<_>>();
    let [a, b] = [0.0, 2.0].map(|shift| Measure::uniform(lattice(shift)).unwrap());
    for (cost, expected) in [(Cost::SqEuclidean, 4.0), (Cost::Cityblock, 2.0), (Cost::Euclidean, 2.0)] {
        let mut rounds = 0;
        let found = Sinkhorn::default().solve_with(
            &Device::cpu(Precision::Auto),
            &Problem::new(&a, &b).cost(cost).epsilon(0.0),
            |progress| {
                rounds += usize::from(progress.epsilon == 0.0);
                ControlFlow::Continue(())
            },
        );
        assert_close(converged(found).value(), expected, 1e-11, "value");
        assert!(rounds < 40, "{rounds} under {cost}");
    }
    assert_eq!(solve(&Problem::new(&a, &a)).value(), 0.0);
}

/// Checks that the exact solver's bounds stay tight when its entropic warm start fails. Under the cityblock
/// cost most pairs tie, so the warm start anneals to an ε at which it does not converge.
#[test]
fn a_failed_entropic_start_costs_the_bounds_no_digits() {
    for seed in 0..6 {
        let mut rng = Rng(seed);
        let mut cells: Vec<(f64, u32)> = (0..1_600).map(|i| (rng.between(0.0, 1.0), i)).collect();
        cells.sort_by(|x, y| x.0.total_cmp(&y.0));
        let lattice = |shift: f64| {
            cells.iter().map(|&(_, i)| [f64::from(i % 4) + shift, f64::from(i / 4 % 4)]).collect::<Vec<_>>()
        };
        let [a, b] = [0.0, 2.0].map(|shift| Measure::uniform(lattice(shift)).unwrap());
        let (low, high) = solve(&Problem::new(&a, &b).cost(Cost::Cityblock)).value_bounds();
        assert!(2.0 - 1e-10 < low && high < 2.0 + 1e-10, "{low} to {high} from seed {seed}");
    }
}

#[test]
fn cone_distances_between_diracs_are_the_closed_forms() {
    let cones = [
        (Cone::GaussianHellinger { rho: 0.7 }, 2.0, 0.5),
        (Cone::WassersteinFisherRao { delta: 0.5 }, 2.0, 0.5),
        (Cone::Power { rho: 0.7, exponent: 2.0 }, 2.0, 1.0),
        (Cone::Partial { rho: 0.7, exponent: 1.0 }, 1.0, 1.0),
    ];
    for ((cone, q, radius_power), distance) in
        cones.into_iter().flat_map(|cone| [0.0, 0.3, 1.3, 4.0].map(|d| (cone, d)))
    {
        let (a, b) = (Measure::new([[0.0]], [2.0]).unwrap(), Measure::new([[distance]], [0.3]).unwrap());
        let found = cone.distance(&Sinkhorn::default(), &Device::reference(), &a, &b, 0.0).unwrap();
        let expected = cone.cost(distance, 2f64.powf(radius_power), 0.3f64.powf(radius_power));
        assert_eq!(found.status(), Status::Converged);
        assert_close(found.value().powf(q), expected, 1e-10, &format!("{cone:?} at {distance}"));
    }
}

#[test]
fn a_big_m_cost_is_paid_only_where_there_is_no_way_round() {
    for big_m in [1e6, 1e20, 1e200] {
        let costs = [[1.0, big_m, big_m], [2.0, big_m, big_m], [3.0, 5.0, 4.0]];
        let paying = Problem::from_cost_matrix(costs, [1.0; 3], [1.0; 3]).unwrap();
        assert_close(solve(&paying).value() / (big_m + 5.0), 1.0, 1e-12, "a big-M cost that must be paid");
        assert_eq!(solve(&paying.mass(2.0)).value(), 5.0);
    }
    let unbounded =
        Problem::from_cost_matrix([[-3.0]], [1.0], [1.0]).unwrap().penalty(Penalty::tv(1.0)).epsilon(0.0);
    assert!(
        Sinkhorn::default()
            .solve(&Device::reference(), &unbounded)
            .unwrap_err()
            .to_string()
            .contains("no lower bound")
    );
}

#[test]
fn the_plan_and_the_potentials_reach_points_that_have_no_mass() {
    let a = Measure::new([[0.0], [1.0], [0.9], [9.0]], [1.0, 1.0, 0.0, 1.0]).unwrap();
    let b = Measure::new([[0.1], [1.2], [0.2]], [0.5, 1.0, 0.5]).unwrap();
    let found = solve(&Problem::new(&a, &b).penalty(Penalty::tv(1.0)));
    let plan = found.plan();
    assert_all_close(
        plan.to_dense().unwrap().as_slice(),
        &[0.5, 0.0, 0.5, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        0.0,
        "plan",
    );
    assert_all_close(
        plan.transpose().apply([[1.0], [2.0], [3.0], [4.0]]).unwrap().as_slice(),
        &[0.5, 2.0, 0.5],
        0.0,
        "product",
    );
    assert_eq!(plan.top_k(3).unwrap().iter().map(Vec::len).collect::<Vec<_>>(), [2, 1, 0, 0]);
    let images = plan.barycentric_map().unwrap();
    assert_all_close(&[images[(0, 0)], images[(1, 0)], images[(3, 0)]], &[0.15, 1.2, 1.2], 1e-15, "images");
    assert_all_close(&found.potential_a_at(a.points()).unwrap(), found.potential_a(), 1e-12, "potential");
    assert_all_close(
        &[found.penalty_a(), found.penalty_b(), found.regularization()],
        &[1.0, 0.0, 0.0],
        0.0,
        "parts",
    );
}

#[test]
fn gradients_are_finite_differences() {
    for (penalty, cost) in
        [("kl:0.3", Cost::SqEuclidean), ("hellinger:0.3", Cost::Cosine), ("tv:0.1", Cost::Cityblock)]
    {
        let mut clouds = CloudProblem::random(3, [7, 9], 2, penalty, 0.0);
        clouds.weights[1][0] += 0.2;
        let loss = Loss::Divergence(Sinkhorn::default());
        let found = loss.value_and_gradients(&Device::reference(), &clouds.problem().cost(cost)).unwrap();
        let (gradient, direction) = (found.gradient_b().unwrap(), Rng(4).vector(18, -1.0, 1.0));
        let at = |step: f64| {
            let mut moved = clouds.clone();
            let points =
                clouds.points[1].as_slice().iter().zip(&direction).map(|(x, change)| x + step * change);
            moved.points[1] = Matrix::from_row_major(9, 2, points).unwrap();
            moved.weights[1].iter_mut().zip(&direction).for_each(|(weight, change)| *weight += step * change);
            solve(&moved.problem().cost(cost)).value()
        };
        let slope: f64 = [gradient.points.as_slice(), &gradient.weights]
            .iter()
            .flat_map(|own| own.iter().zip(&direction))
            .map(|(x, y)| x * y)
            .sum();
        assert_close(slope, (at(1e-5) - at(-1e-5)) / 2e-5, 1e-5, penalty);
    }
}

#[test]
fn a_batch_is_its_problems_solved_alone() {
    let problems: Vec<Problem> = (0..24)
        .map(|seed| CloudProblem::random(seed, [20, 17], 3, "balanced", (seed % 3) as f64 * 0.02).problem())
        .collect();
    let problems: Vec<Problem> = problems
        .into_iter()
        .zip(0..)
        .map(|(problem, k)| if k % 2 == 0 { problem } else { problem.mass(0.6) })
        .collect();
    for device in [Some(Device::cpu(Precision::Auto)), crate::support::gpu()].into_iter().flatten() {
        for (found, problem) in Sinkhorn::default().solve_batch(&device, &problems).into_iter().zip(&problems)
        {
            let (found, alone) =
                (converged(found), converged(Sinkhorn::default().solve(&Device::reference(), problem)));
            assert_close(
                found.value() / alone.value(),
                1.0,
                if alone.epsilon() == 0.0 { 1e-12 } else { 1e-2 },
                "value",
            );
        }
    }
}

#[test]
fn a_solve_that_is_cut_short_says_so_and_keeps_true_bounds() {
    let (device, problem) =
        (Device::cpu(Precision::Auto), CloudProblem::random(5, [90, 80], 2, "kl:0.05", 0.0).problem());
    let exact = solve(&problem);
    // A random warm start is far from the optimum, so the exact solver needs several rounds and can be
    // interrupted.
    let solver = Sinkhorn::default().warm_start(Rng(6).vector(80, -0.2, 0.2));
    let cancelled = solver.solve_with(&device, &problem, |_| ControlFlow::Break(())).unwrap();
    let limited = solver.max_iterations(1).solve(&device, &problem).unwrap();
    assert_eq!([cancelled.status(), limited.status()], [Status::Cancelled, Status::IterationLimit]);
    for found in [cancelled, limited] {
        let (lower, upper) = found.value_bounds();
        assert!(lower < exact.value() && exact.value() < upper, "{found:?}");
        let resumed = converged(Sinkhorn::default().warm_start(found.potential_b()).solve(&device, &problem));
        assert_close(resumed.value(), exact.value(), 1e-12, "resumed");
    }
    assert!(Sinkhorn::default().method(Method::Plain).solve(&device, &problem).is_err());
}

#[test]
fn a_translate_is_interpolated_by_translates_and_what_stays_fades() {
    let points = Rng(6).cloud(30, 2);
    let (a, b) = (Measure::uniform(&points).unwrap(), Measure::uniform(map(&points, |x| x + 2.0)).unwrap());
    let geodesic = Geodesic::new(&solve(&Problem::new(&a, &b))).unwrap();
    let quarter = geodesic.at(0.25).unwrap();
    assert_all_close(quarter.positions.as_slice(), map(&points, |x| x + 0.5).as_slice(), 1e-12, "positions");
    assert_all_close(quarter.velocities.as_slice(), &[2.0; 60], 1e-12, "velocities");
    assert_all_close(&quarter.masses, a.weights(), 1e-15, "masses");
    assert_close(geodesic.action(), 4.0, 1e-12, "half the squared distance");

    let (a, b) = (Measure::new([[0.0], [9.0]], [1.0, 1.0]).unwrap(), Measure::new([[1.0]], [3.0]).unwrap());
    let quarter = Geodesic::new(&solve(&Problem::new(&a, &b).mass(1.0))).unwrap().at(0.25).unwrap();
    assert_all_close(quarter.positions.as_slice(), &[0.25, 9.0, 1.0], 1e-15, "positions");
    assert_all_close(&quarter.masses, &[1.0, 0.75, 0.5], 1e-15, "masses");
}

/// Checks exact solves between Gaussians against entropic solves at a small ε. In the tails the weights are
/// nearly 0, which puts the potentials close to the poles of the penalties' conjugates.
#[test]
fn the_tails_of_gaussians_are_solved_under_every_smooth_penalty() {
    let line: Vec<[f64; 1]> = (0..100).map(|i| [f64::from(i) / 99.0]).collect();
    let bump = |centre: f64, width: f64| {
        Measure::new(
            &line,
            line.iter().map(|[x]| (-((x - centre) / width).powi(2) / 2.0).exp() / (250.0 * width)),
        )
        .unwrap()
    };
    for penalty in ["power:0.01:-1", "berg:0.001", "hellinger:0.01", "kl:0.01", "power:0.01:3"] {
        for width in [0.03, 0.05] {
            let problem =
                Problem::new(&bump(0.25, width), &bump(0.75, width)).penalty(penalty.parse().unwrap());
            let entropic =
                Sinkhorn::default().solve(&Device::reference(), &problem.clone().epsilon(1e-5)).unwrap();
            // The entropic term is at most ε times the largest |log(α_i β_j)|, because the total masses are
            // about 1 or less.
            let (value, (lower, upper)) = (solve(&problem).value(), entropic.value_bounds());
            let entropy = 1e-5 * (10.0 + (0.75 / width).powi(2));
            assert!(
                lower - entropy < value && value <= upper,
                "{penalty}: {value} against {lower} to {upper}"
            );
        }
    }
}

#[test]
fn huge_costs_under_a_smooth_penalty_act_as_forbidden_pairs() {
    for seed in 0..60 {
        let (rng, big_m) = (&mut Rng(seed), [1e12, 1e20, 1e100][seed as usize % 3]);
        let costs = Matrix::from_row_major(10, 12, rng.vector(120, 0.0, 4.0)).unwrap();
        let penalty: Penalty =
            ["kl:0.1", "hellinger:0.1", "power:0.1:2", "tv:0.1"][seed as usize % 4].parse().unwrap();
        let [found, expected] = [big_m, INF].map(|big_m| {
            let costs = map(&costs, |cost| if cost < 1.0 { cost } else { big_m });
            solve(&Problem::from_cost_matrix(costs, [0.1; 10], [0.1; 12]).unwrap().penalty(penalty.clone()))
                .value()
        });
        assert_close(found, expected, 1e-12, &format!("seed {seed}"));
    }
    let paid = Problem::from_cost_matrix([[1e16, 1.0]], [1.0], [0.5; 2])
        .unwrap()
        .penalty_a(Penalty::hellinger(0.01));
    assert_close(solve(&paid).value() / 5e15, 1.0, 1e-12, "a cost that b must pay");
}

#[test]
fn a_tiny_mass_takes_the_cheapest_pair_and_an_offset_start_loses_no_digits() {
    let clouds = CloudProblem::random(9, [12, 15], 2, "balanced", 0.0);
    let cheapest = (0..180).map(|at| clouds.cost(at / 15, at % 15)).fold(INF, f64::min);
    for mass in [1e-3, 1e-9, 1e-30] {
        assert_close(
            solve(&clouds.problem().mass(mass)).value() / (mass * cheapest),
            1.0,
            1e-12,
            "a tiny mass",
        );
    }
    let offset =
        converged(Sinkhorn::default().warm_start([1e15; 15]).solve(&Device::reference(), &clouds.problem()));
    assert_close(offset.value(), solve(&clouds.problem()).value(), 1e-14, "an offset start");
}
