//! Tests problems on which a small residual can hide a wrong value, or on which f32 or plain Sinkhorn
//! iterations stall: a little mass that must travel far, heavy tails, big-M costs and extreme ε. The
//! references are closed forms, sorting on the line, and equivalent easier problems.

use ferrot::{
    Barycenter, CostScale, Device, Flow, Grid, Gromov, GromovProblem, Loss, Matrix, Measure, Metric, Penalty,
    Precision, Problem, Sinkhorn, Solution, Space, Status,
};

use crate::support::{self, Rng, assert_all_close, assert_close};

/// Returns the devices that start in f32 and may switch to f64: the CPU at automatic precision, and the GPU
/// unless its tests are skipped.
fn devices() -> Vec<Device> {
    [Device::cpu(Precision::Auto)].into_iter().chain(support::gpu()).collect()
}

fn on_line(points: &[f64]) -> Measure {
    Measure::uniform(Matrix::from_row_major(points.len(), 1, points).unwrap()).unwrap()
}

/// Returns the exact transport cost between two samples of equal size on the line: the mean squared distance
/// after sorting both.
fn sorted_cost(x: &[f64], y: &[f64]) -> f64 {
    let [x, y] = [x, y].map(|sample| {
        let mut sorted = sample.to_vec();
        sorted.sort_by(f64::total_cmp);
        sorted
    });
    x.iter().zip(&y).map(|(x, y)| (x - y).powi(2)).sum::<f64>() / x.len() as f64
}

#[track_caller]
fn converged(device: &Device, problem: &Problem) -> Solution {
    let solution = Sinkhorn::default().solve(device, problem).unwrap();
    assert_eq!(solution.status(), Status::Converged, "{device:?}: {solution:?}");
    solution
}

/// Asserts that the bounds of `solution` are narrow and consistent with `exact`, the unregularised cost
/// between two uniform measures of n = `points` points. The entropic value lies between `exact` and
/// `exact` + ε log n, because log n is the entropic term of a one-to-one matching.
#[track_caller]
fn assert_brackets(solution: &Solution, exact: f64, points: usize) {
    let (lower, upper) = solution.value_bounds();
    assert!(
        exact <= upper && lower <= exact + solution.epsilon() * (points as f64).ln(),
        "{exact} and {solution:?}"
    );
    assert!(upper - lower <= 1e-2 * lower, "{lower} to {upper}");
    let cost = solution.transport_cost();
    assert!(exact - 1e-2 * upper <= cost && cost <= 1.01 * upper, "a cost of {cost} for {exact}");
}

#[test]
fn a_divergence_counts_a_little_mass_that_travels_far() {
    let (a, b, epsilon) = ([0.5, 0.5], [0.5004, 0.4996], 0.1);
    // The closed form of the entropic value. Crossing between the two points costs 900 = 9,000 ε, so only the
    // surplus `b[0] - a[0]` crosses.
    let transport = |a: [f64; 2], b: [f64; 2]| {
        let crossing: f64 = b[0] - a[0];
        let term = |mass: f64, reference: f64| if mass > 0.0 { mass * (mass / reference).ln() } else { 0.0 };
        900.0 * crossing
            + epsilon * (term(a[0], a[0] * b[0]) + term(crossing, a[1] * b[0]) + term(b[1], a[1] * b[1]))
    };
    let expected = transport(a, b) - (transport(a, a) + transport(b, b)) / 2.0;
    let [a, b] = [a, b].map(|weights| Measure::new([[0.0], [30.0]], weights).unwrap());
    for device in devices() {
        let found = Loss::Divergence(Sinkhorn::default())
            .value(&device, &Problem::new(&a, &b).epsilon(epsilon))
            .unwrap();
        let (lower, upper) = found.value_bounds();
        assert_eq!(found.status(), Status::Converged);
        assert!(
            lower <= expected && expected <= upper && upper - lower < 6e-3,
            "{expected}: {lower} to {upper}"
        );
    }
}

#[test]
fn one_point_in_thousands_changes_cluster() {
    let mut x = Rng(1).vector(2_400, -2.0, 2.0);
    x[1_200..].iter_mut().for_each(|x| *x += 30.0);
    let mut y = x.clone();
    y[2_399] -= 30.0;
    for device in devices() {
        let solution = converged(&device, &Problem::new(&on_line(&x), &on_line(&y)).epsilon(0.1));
        assert_brackets(&solution, sorted_cost(&x, &y), x.len());
        let sent_left =
            solution.plan().apply(y.iter().map(|&y| [f64::from(y < 15.0)]).collect::<Vec<_>>()).unwrap();
        assert_close(
            2_400.0 * sent_left.as_slice()[1_200..].iter().sum::<f64>(),
            1.0,
            0.05,
            "points that cross",
        );
    }
}

#[test]
fn heavy_tails_are_matched() {
    let rng = &mut Rng(2);
    let [x, y] = [0; 2].map(|_| {
        (0..3_000).map(|_| rng.between(-1.0, 1.0) * rng.between(0.0, 1.0).powf(-0.45)).collect::<Vec<_>>()
    });
    let solution = converged(&Device::cpu(Precision::Auto), &Problem::new(&on_line(&x), &on_line(&y)));
    assert_brackets(&solution, sorted_cost(&x, &y), x.len());
}

/// Checks that the coarse levels of the multiscale solve converge on a heavy tail that holds under 1% of the
/// mass, so that few passes over the full problem are needed.
#[test]
fn a_thin_tail_takes_few_iterations_on_all_the_points() {
    const POINTS: usize = 40_000;
    let rng = &mut Rng(4);
    let [a, b] = [0; 2].map(|_| {
        let mut coordinate = || rng.between(-1.0, 1.0) * rng.between(0.0, 1.0).powf(-0.45);
        Measure::uniform((0..POINTS).map(|_| [coordinate(), coordinate()]).collect::<Vec<_>>()).unwrap()
    });
    let solution = converged(&Device::cpu(Precision::Auto), &Problem::new(&a, &b));
    assert!(solution.work().pairs < 5 * (POINTS as u64).pow(2), "{}", solution.work());
}

/// Checks that moving the outliers further away does not slow a partial transport solve. The certificate must
/// not charge the mass of the marginal error the cost of reaching them.
#[test]
fn far_outliers_do_not_hold_up_a_partial_plan() {
    let (rng, device) = (&mut Rng(5), Device::cpu(Precision::Auto));
    let [x, y] = [0; 2].map(|_| rng.cloud(600, 2));
    let solve = |reach: f64| {
        let [a, b] = [&x, &y].map(|own| {
            Measure::uniform(Matrix::from_fn(600, 2, |i, k| {
                if i < 60 { reach * (1.0 + own[(i, k)]) } else { own[(i, k)] }
            }))
            .unwrap()
        });
        converged(&device, &Problem::new(&a, &b).epsilon(1e-3).mass(0.85))
    };
    let (near, far) = (solve(1e2), solve(1e4));
    let ((lower, upper), (other_lower, other_upper)) = (near.value_bounds(), far.value_bounds());
    assert!(upper - lower < 1e-2 * lower && other_upper - other_lower < 1e-2 * other_lower);
    assert!(far.residual() > 1e-5 && far.iterations() < 2 * near.iterations(), "{near:?} and {far:?}");
}

#[test]
fn a_tiny_epsilon_takes_few_iterations() {
    // The points lie on a slanted line in the plane, so sorting gives the answer but the solver cannot use
    // its 1-D methods.
    let rng = &mut Rng(3);
    let [x, y] =
        [1.0, 2.0].map(|power| rng.vector(1_500, 0.0, 1.0).iter().map(|x| x.powf(power)).collect::<Vec<_>>());
    let [a, b] = [&x, &y]
        .map(|line| Measure::uniform(line.iter().map(|t| [0.6 * t, 0.8 * t]).collect::<Vec<_>>()).unwrap());
    for device in devices() {
        let solution = converged(&device, &Problem::new(&a, &b).epsilon(1e-8));
        assert_brackets(&solution, sorted_cost(&x, &y), x.len());
        assert!(solution.iterations() < 400 && solution.precision() == Precision::F64, "{solution:?}");
        // Products with the plan must be as accurate as the solve, which ended in f64.
        let sums = solution.plan().transpose().apply(vec![[1.0]; 1_500]).unwrap();
        assert_all_close(sums.as_slice(), solution.marginal_b(), 1e-9, "column sums");
    }
}

#[test]
fn f64_takes_over_unless_f32_is_asked_for() {
    let rng = &mut Rng(4);
    let [a, b] = [0; 2].map(|_| Measure::uniform(rng.cloud(200, 30)).unwrap());
    let (problem, solver) = (Problem::new(&a, &b), Sinkhorn::default().tolerance(1e-9));
    let expected = solver.solve(&Device::reference(), &problem).unwrap();
    for device in devices() {
        let found = solver.solve(&device, &problem).unwrap();
        assert_eq!((found.status(), found.precision()), (Status::Converged, Precision::F64));
        assert_close(found.value(), expected.value(), 1e-12, "value");
        let pinned = solver.solve(&device.f32_only(), &problem).unwrap();
        assert_eq!((pinned.status(), pinned.precision()), (Status::Stalled, Precision::F32));
    }
}

#[test]
fn an_epsilon_far_above_the_costs_keeps_the_value() {
    let rng = &mut Rng(5);
    let (x, y) = (rng.vector(50, 0.0, 1.0), rng.vector(60, 0.0, 1.0));
    let mean_cost = x.iter().flat_map(|x| y.iter().map(move |y| (x - y).powi(2))).sum::<f64>() / 3_000.0;
    let problem = Problem::new(&on_line(&x), &on_line(&y)).epsilon(1e6);
    for device in devices() {
        assert_close(converged(&device, &problem).value(), mean_cost, 1e-2 * mean_cost, "value");
        assert_ne!(
            Sinkhorn::default().solve(&device.f32_only(), &problem).unwrap().status(),
            Status::Converged
        );
    }
}

#[test]
fn a_value_of_zero_converges() {
    let a = Measure::uniform([[1.0, 2.0]; 3]).unwrap();
    for device in [Precision::Auto, Precision::F32].map(Device::cpu) {
        let (lower, upper) = converged(&device, &Problem::new(&a, &a)).value_bounds();
        assert!(lower <= 0.0 && 0.0 <= upper && upper - lower < 1e-6, "{lower} to {upper}");
    }
}

/// Returns a problem on a `len` × `len` matrix of squared distances between random points on a line, in which
/// the pairs that `is_forbidden` selects cost `big_m` instead.
fn with_big_m_costs(len: usize, big_m: f64, is_forbidden: fn(usize, usize) -> bool) -> Problem {
    let rng = &mut Rng(6);
    let (x, y) = (rng.vector(len, 0.0, 3.0), rng.vector(len, 0.0, 3.0));
    let cost = |at: usize| {
        if is_forbidden(at / len, at % len) { big_m } else { (x[at / len] - y[at % len]).powi(2) }
    };
    let weights = vec![1.0 / len as f64; len];
    Problem::from_cost_matrix(
        Matrix::from_row_major(len, len, (0..len * len).map(cost)).unwrap(),
        &weights,
        &weights,
    )
    .unwrap()
}

#[test]
fn large_costs_forbid_pairs_as_infinity_does() {
    let patterns: [fn(usize, usize) -> bool; 2] =
        [|i, j| i % 3 != j % 3, |i, j| (i * i + 7 * j * j + i * j) % 11 > 3];
    for device in devices() {
        for (len, pattern, penalty) in
            [(60, 0, "balanced"), (180, 0, "tv:0.5"), (180, 0, "balanced"), (150, 1, "kl:1")]
        {
            let problem =
                |big_m| with_big_m_costs(len, big_m, patterns[pattern]).penalty(penalty.parse().unwrap());
            let expected = converged(&device, &problem(f64::INFINITY));
            assert!(expected.value_bounds().1 < 1.01 * expected.value());
            for big_m in [1e4, 1e10, 1e15, 1e30, f64::MAX] {
                let found = converged(&device, &problem(big_m));
                assert_eq!(found.epsilon(), expected.epsilon());
                assert_close(
                    found.value(),
                    expected.value(),
                    1e-3 * expected.value(),
                    &format!("{penalty}, {big_m:e}"),
                );
            }
        }
    }
}

#[test]
fn an_unavoidable_big_m_cost_is_paid() {
    let problem = Problem::from_cost_matrix([[1.0, 1e6], [1e6, 2.0]], [0.5, 0.5], [0.5001, 0.4999]).unwrap();
    let solution = converged(&Device::cpu(Precision::Auto), &problem);
    assert_close(solution.transport_cost(), 101.5, 1.0, "transport cost");

    // Berg's penalty never drops all of a point's mass, so a row whose costs are all a big M must still send
    // some. That adds about ρ log M to the value for each unit of the row's weight.
    let row = Problem::from_cost_matrix([[1.0, 2.0], [1e15, 1e15]], [0.5; 2], [0.5; 2]).unwrap().epsilon(0.1);
    let value = converged(
        &Device::cpu(Precision::Auto),
        &row.penalty_a(Penalty::berg(1.0)).penalty_b(Penalty::kl(1.0)),
    )
    .value();
    assert_close(value, 0.5 * 1e15f64.ln(), 1.0, "value");

    // 1% of the mass must pay the big-M cost, which gives 1e12. The rest costs 1.48, and the entropic term is
    // about 0.01.
    let huge = Problem::from_cost_matrix([[1.0, 1e14], [1e14, 2.0]], [0.5, 0.5], [0.51, 0.49]).unwrap();
    let (lower, upper) =
        Sinkhorn::default().solve(&Device::cpu(Precision::Auto), &huge).unwrap().value_bounds();
    assert!(lower <= 1e12 + 1.49 && 1e12 + 1.49 <= upper, "{lower} to {upper}");
}

#[test]
fn a_little_mass_goes_round_forbidden_pairs_by_a_chain() {
    let cost = |at: usize| [0.0, 1.0, f64::INFINITY][(at / 100).abs_diff(at % 100).min(2)];
    let mut weights = [0.01; 100];
    (weights[0], weights[99]) = (0.0101, 0.0099);
    let costs = Matrix::from_row_major(100, 100, (0..10_000).map(cost)).unwrap();
    let problem = Problem::from_cost_matrix(costs, weights, [0.01; 100]).unwrap().epsilon(0.01);
    assert_close(
        converged(&Device::cpu(Precision::Auto), &problem).transport_cost(),
        99e-4,
        6e-4,
        "transport cost",
    );
}

#[test]
fn a_light_point_far_past_f64s_resolution_keeps_its_cost() {
    let rng = &mut Rng(10);
    for far in [1e6, 1e8] {
        let points = Matrix::from_row_major(21, 1, [rng.vector(20, 0.0, 1.0), vec![far]].concat()).unwrap();
        let a = Measure::new(points, [vec![(1.0 - 1e-8) / 20.0; 20], vec![1e-8]].concat()).unwrap();
        let problem = Problem::new(&a, &on_line(&rng.vector(25, 0.0, 1.0))).epsilon(0.01);
        let solution = converged(&Device::cpu(Precision::Auto), &problem);
        assert_close(solution.transport_cost() / (1e-8 * far * far), 1.0, 1e-3, "transport cost");
    }
}

#[test]
fn strengths_can_be_relative_to_the_costs() {
    let problem =
        Problem::from_cost_matrix([[1.0, 2.0, 9.0, f64::INFINITY]], [1.0], [0.1, 0.5, 0.4, 1.0]).unwrap();
    let scales =
        [CostScale::Mean, CostScale::Median, CostScale::Max].map(|scale| problem.cost_scale(scale).unwrap());
    assert_all_close(&scales, &[4.7, 2.0, 9.0], 1e-12, "scales");

    let (rng, device) = (&mut Rng(7), Device::cpu(Precision::Auto));
    let (mut x, y) = (rng.vector(5_000, 0.0, 50.0), rng.vector(40, 60.0, 90.0));
    x[1_234] = -10.0;
    let problem = Problem::new(&on_line(&x), &on_line(&y));
    let farthest = y.iter().map(|y| (y + 10.0).powi(2)).fold(0.0, f64::max);
    assert_eq!(problem.cost_scale(CostScale::Max).unwrap(), farthest);

    let lost = converged(&device, &problem.clone().penalty(Penalty::kl(1.0)));
    let kept = converged(&device, &problem.clone().penalty(Penalty::kl(lost.rho_to_keep_mass().unwrap())));
    assert!(lost.mass() < 0.01 && kept.mass() > 0.6 && kept.rho_to_keep_mass().is_none());
    let relative =
        converged(&device, &problem.epsilon(0.1).penalty(Penalty::kl(2.0)).scale_strengths(farthest));
    assert!(relative.epsilon() == 0.1 * farthest && relative.mass() > 0.8);
}

#[test]
fn a_flow_shortens_steps_that_would_raise_its_loss() {
    let rng = &mut Rng(8);
    let [a, b] = [0.0, 0.3].map(|shift| on_line(&rng.vector(40, shift, shift + 0.5)));
    for (penalty, rate) in [(Penalty::balanced(), 60.0), (Penalty::kl(0.1), 60.0), (Penalty::kl(0.1), 1e15)] {
        let problem = Problem::new(&a, &b).epsilon(1e-3).penalty(penalty);
        let flow = Flow::new(Loss::Divergence(Sinkhorn::default()), &Device::cpu(Precision::Auto), &problem);
        let mut flow = flow.unwrap().position_rate(rate);
        let mut values: Vec<f64> = (0..5).map(|_| flow.step().unwrap().value()).collect();
        values.push(flow.evaluation().unwrap().value());
        assert!(
            values.windows(2).all(|pair| pair[1] <= pair[0] + 1e-5) && values[5] < 0.1 * values[0],
            "{values:?}"
        );
        assert!(flow.step_share() < 0.05);
    }
}

#[test]
fn barycenters_and_gromov_go_on_in_f64() {
    let rng = &mut Rng(9);
    let x = rng.vector(60, -2.0, 2.0);
    let (a, shifted) = (on_line(&x), on_line(&x.iter().map(|x| x + 30.0).collect::<Vec<_>>()));
    let grid = Grid::new(&[30]).unwrap();
    let images = [0; 2].map(|_| Measure::on_grid(&grid, rng.weights(30, 1.0)).unwrap());
    let [first, second] = [(40, 100.0), (50, 130.0)].map(|(len, outlier)| {
        Space::from_points(&on_line(&[rng.vector(len, 0.0, 3.0), vec![outlier]].concat()), Metric::Euclidean)
            .unwrap()
    });
    for device in devices() {
        let free =
            Barycenter::new(&[a.clone(), shifted.clone()]).epsilon(0.01).free_support(&device, &a).unwrap();
        assert_eq!(free.status(), Status::Converged);
        let moved = free.measure().points().as_slice().iter().sum::<f64>() - x.iter().sum::<f64>();
        assert_close(moved / 60.0, 15.0, 0.05, "the centre's shift");

        let fixed = Barycenter::new(&images).tolerance(1e-8).on_support(&device, &images[0]).unwrap();
        assert_eq!((fixed.status(), fixed.precision()), (Status::Converged, Precision::F64));

        let problem = GromovProblem::new(&first, &second).penalty(Penalty::kl(0.5));
        let found = Gromov::default().tolerance(1e-6).solve(&device, &problem).unwrap();
        assert_eq!((found.status(), found.precision()), (Status::Converged, Precision::F64));
    }
}

#[test]
fn images_at_a_blur_of_one_pixel_take_few_iterations() {
    // Each image is a product of two 1-D profiles, so the transport value is the sum of the values along the
    // two axes.
    let (shape, epsilon) = ([96, 81], 95f64.powi(-2));
    let profile = |len: usize, phase: f64| {
        let masses: Vec<f64> = (0..len).map(|i| 1.1 + (phase + i as f64 / 9.0).sin()).collect();
        masses.iter().map(|mass| mass / masses.iter().sum::<f64>()).collect::<Vec<_>>()
    };
    let axis_value = |len: usize| {
        let grid = Grid::new(&[len]).unwrap().with_spacing(&[1.0 / 95.0]).unwrap();
        let [a, b] = [0.0, 2.0].map(|phase| Measure::on_grid(&grid, profile(len, phase)).unwrap());
        let problem = Problem::new(&a, &b).epsilon(epsilon);
        Sinkhorn::default().tolerance(1e-9).solve(&Device::reference(), &problem).unwrap().value()
    };
    let [a, b] = [0.0, 2.0].map(|phase| {
        let [rows, columns] = shape.map(|len| profile(len, phase));
        Measure::on_grid(
            &Grid::new(&shape).unwrap(),
            rows.iter().flat_map(|row| columns.iter().map(move |column| row * column)),
        )
        .unwrap()
    });
    let expected = axis_value(shape[0]) + axis_value(shape[1]);
    for device in devices() {
        let solution = converged(&device, &Problem::new(&a, &b).epsilon(epsilon));
        let (lower, upper) = solution.value_bounds();
        assert!(lower <= expected && expected <= upper, "{expected}: {lower} to {upper}");
        assert!(solution.iterations() < 250, "{solution:?}");
    }
}
