//! Tests partial, semi-relaxed and unregularised (ε = 0) Gromov-Wasserstein, and its KL loss, against the
//! definitions, stationarity conditions and known isometries.

use ferrot::{
    Backend, Device, Gromov, GromovProblem, GromovSolution, Matrix, Metric, Penalty, Precision, Problem,
    Sinkhorn, Space, Start, Status,
};

use crate::gromov::{cloud, uniform};
use crate::oracle::{by_precision, converged};
use crate::support::{Rng, assert_all_close, assert_close};

#[derive(Clone, Copy, Debug)]
enum Formulation {
    Balanced,
    Partial(f64),
    SemiRelaxed,
}

/// Returns half the gradient of the distortion in the plan, as a row-major N × M matrix, by direct summation.
/// `a` and `b` are the two distance matrices, which need not be symmetric.
fn contraction([a, b]: &[Matrix; 2], exponent: f64, plan: &Matrix) -> Vec<f64> {
    let pairs: Vec<(usize, usize)> =
        (0..a.nrows()).flat_map(|i| (0..b.nrows()).map(move |j| (i, j))).collect();
    let term = |(i, j), (k, l)| {
        (a[(i, k)] - b[(j, l)]).abs().powf(exponent) * plan[(k, l)] / 2.0
            + (a[(k, i)] - b[(l, j)]).abs().powf(exponent) * plan[(k, l)] / 2.0
    };
    pairs.iter().map(|&own| pairs.iter().map(|&other| term(own, other)).sum()).collect()
}

fn dot(x: &[f64], y: &[f64]) -> f64 {
    x.iter().zip(y).map(|(x, y)| x * y).sum()
}

/// Checks that each solution is stationary: its plan must solve the linear transport problem whose cost is
/// the Gromov-Wasserstein objective linearised at that plan.
fn solutions_solve_their_own_linearisation(device: &Device) {
    let kinds = [
        Formulation::Balanced,
        Formulation::Partial(0.7),
        Formulation::Partial(1.3),
        Formulation::SemiRelaxed,
    ];
    // A GPU runs only every fifth seed, because each inner iteration is a dispatch, which is slow on a
    // software adapter.
    for seed in (0..24).step_by(if device.backend() == Backend::Gpu { 5 } else { 1 }) {
        let (rng, kind, epsilon) =
            (&mut Rng(seed as u64), kinds[seed % 4], if seed / 4 % 2 == 0 { 0.0 } else { 0.01 });
        let weights = [rng.weights(7, 1.3), rng.weights(6, if seed % 4 == 0 { 1.3 } else { 1.5 })];
        let spaces = weights.each_ref().map(|weights| match (weights.len(), seed / 8) {
            (len, 0) => cloud(&rng.cloud(len, 2), weights, Metric::SqEuclidean),
            (len, _) => {
                Space::from_distances(crate::oracle::map(&rng.cloud(len, len), |x| 2.0 * x), weights).unwrap()
            }
        });
        let (exponent, theta, features) =
            ([2.0, 2.0, 1.5][seed / 8], [1.0, 0.6, 1.0][seed / 8], rng.cloud(7, 6));
        let mut problem = GromovProblem::new(&spaces[0], &spaces[1]).epsilon(epsilon).exponent(exponent);
        if theta < 1.0 {
            problem = problem.feature_costs(&features, theta);
        }
        problem = match kind {
            Formulation::Balanced => problem,
            Formulation::Partial(mass) => problem.mass(mass),
            Formulation::SemiRelaxed => problem.penalty_b(Penalty::free()),
        };
        let tolerance = if epsilon == 0.0 { 1e-3 } else { by_precision(device, 1e-7, 5e-4) };
        let found = Gromov::default().tolerance(tolerance).solve(device, &problem).unwrap();
        let about = format!("seed {seed}: {found:?}");
        assert_eq!(found.status(), Status::Converged, "{about}");

        let (plan, mass) = (
            found.plan().to_dense().unwrap(),
            if let Formulation::Partial(mass) = kind { mass } else { 1.3 },
        );
        let contraction =
            contraction(&spaces.each_ref().map(|space| space.distances().unwrap()), exponent, &plan);
        let costs: Vec<f64> = contraction
            .iter()
            .zip(features.as_slice())
            .map(|(c, f)| theta * c / mass + (1.0 - theta) * f / 2.0)
            .collect();
        let linear = Problem::from_cost_matrix(
            Matrix::from_row_major(7, 6, &costs).unwrap(),
            &weights[0],
            &weights[1],
        )
        .unwrap();
        let linear = match kind {
            Formulation::Balanced => linear,
            Formulation::Partial(mass) => linear.mass(mass),
            Formulation::SemiRelaxed => linear.penalty_b(Penalty::free()),
        };
        let best = converged(
            Sinkhorn::default().tolerance(1e-9).solve(&Device::reference(), &linear.epsilon(epsilon)),
        );
        let distortion = dot(&contraction, plan.as_slice());
        let mut value = theta * distortion + (1.0 - theta) * mass * dot(features.as_slice(), plan.as_slice());
        if epsilon == 0.0 {
            let gap = 2.0 * mass * (dot(&costs, plan.as_slice()) - best.value());
            assert!(-1e-12 < gap && gap <= 1e-3 * value, "{about}: {gap}");
        } else {
            assert_all_close(
                plan.as_slice(),
                best.plan().to_dense().unwrap().as_slice(),
                2.0 * tolerance,
                &about,
            );
            let references = weights[0].iter().flat_map(|a| weights[1].iter().map(move |b| a * b));
            let terms = plan
                .as_slice()
                .iter()
                .zip(references)
                .map(|(&p, q)| (if p > 0.0 { p * (p / q).ln() } else { 0.0 }, q));
            let (entropy, reference) =
                terms.fold((0.0, 0.0), |sums, term| (sums.0 + term.0, sums.1 + term.1));
            value += epsilon * (2.0 * mass * entropy - mass * mass + reference * reference);
        }
        let slack = if epsilon == 0.0 { 1e-12 } else { tolerance };
        assert_all_close(
            &[found.value(), found.distortion(), found.mass()],
            &[value, distortion, mass],
            slack,
            &about,
        );
    }
}

on_every_backend!(solutions_solve_their_own_linearisation);

fn assert_is_the_identity(found: &GromovSolution, points: usize) {
    assert_eq!(found.status(), Status::Converged, "{found:?}");
    let best = found.plan().top_k(1).unwrap();
    assert!((0..points).all(|i| best[i][0].column == i), "{found:?}");
}

#[test]
fn a_shape_is_found_exactly_in_its_mirror_image_and_among_outliers() {
    let (device, mut rng) = (Device::cpu(Precision::Auto), Rng(1));
    let shape: Vec<[f64; 2]> =
        (0..40).map(|_| [rng.between(0.0, 1.0).powi(2), rng.between(0.0, 0.4)]).collect();
    let mut image: Vec<[f64; 2]> = shape.iter().map(|&[x, y]| [y, x]).collect();
    let space =
        |points: &[[f64; 2]]| cloud(&points.to_vec().into(), &vec![1.0; points.len()], Metric::Euclidean);
    let found = Gromov::default()
        .solve(&device, &GromovProblem::new(&space(&shape), &space(&image)).epsilon(0.0))
        .unwrap();
    assert_is_the_identity(&found, 40);
    assert_close(found.distortion(), 0.0, 1e-11, "distortion");

    image.extend([[7.0, 7.0], [-6.0, 9.0]]);
    let problem = GromovProblem::new(&space(&shape), &space(&image)).epsilon(0.0);
    for problem in [problem.clone().mass(40.0), problem.penalty_b(Penalty::free())] {
        let found = Gromov::default().solve(&device, &problem).unwrap();
        assert_eq!(found.marginal_b()[40..], [0.0; 2]);
        assert_is_the_identity(&found, 40);
    }
}

#[test]
fn a_pair_embeds_in_a_line_when_one_side_is_free() {
    let (pair, line) = (
        uniform(&[[0.0], [1.0]].into(), Metric::Euclidean),
        uniform(&[[0.0], [1.0], [10.0]].into(), Metric::Euclidean),
    );
    for epsilon in [0.0, 5e-3] {
        let problem = GromovProblem::new(&pair, &line).penalty_b(Penalty::free()).epsilon(epsilon);
        let found = Gromov::default().solve(&Device::cpu(Precision::Auto), &problem).unwrap();
        assert_all_close(found.marginal_b(), &[0.5, 0.5, 0.0], 1e-6, "marginal");
        assert_close(found.distortion(), 0.0, 1e-6, "distortion");
        assert_eq!(
            Gromov::default().divergence(&Device::reference(), &problem).unwrap().status(),
            Status::Converged
        );
    }
}

#[test]
fn a_start_that_is_not_feasible_gives_a_plan_that_is() {
    let [a, b] = [1, 2].map(|seed| uniform(&Rng(seed).cloud(5, 2), Metric::Euclidean));
    let solver = Gromov::default().start(Start::Plan(Rng(3).cloud(5, 5))).max_iterations(1);
    let found = solver.solve(&Device::reference(), &GromovProblem::new(&a, &b).epsilon(0.0)).unwrap();
    assert_eq!(found.status(), Status::IterationLimit);
    assert_all_close(&[found.marginal_a(), found.marginal_b()].concat(), &[0.2; 10], 1e-15, "marginals");
}

#[test]
fn the_kl_loss_is_valued_by_its_definition_and_has_its_gradient() {
    let distances =
        [(1, 5), (2, 4)].map(|(seed, len)| crate::oracle::map(&Rng(seed).cloud(len, len), |d| d + 0.2));
    let solve = |[a, b]: &[Matrix; 2], epsilon: f64| {
        let [a, b] = [a, b]
            .map(|own| Space::from_distances(own, vec![1.0 / own.nrows() as f64; own.nrows()]).unwrap());
        let problem = GromovProblem::new(&a, &b).kl_loss().epsilon(epsilon);
        Gromov::default().tolerance(1e-9).solve(&Device::cpu(Precision::F64), &problem).unwrap()
    };
    for epsilon in [0.0, 0.02] {
        let found = solve(&distances, epsilon);
        let entries = found.plan().to_sparse(0.0).unwrap();
        let term = |p: &ferrot::PlanEntry, q: &ferrot::PlanEntry| {
            let (d, other) = (distances[0][(p.row, q.row)], distances[1][(p.column, q.column)]);
            p.mass * q.mass * (d * (d / other).ln() - d + other)
        };
        let distortion = entries.iter().flat_map(|p| entries.iter().map(move |q| term(p, q))).sum();
        assert_close(found.distortion(), distortion, 1e-9, "distortion");
        for (side, gradient) in [found.gradient_a(), found.gradient_b()].into_iter().enumerate() {
            let value = |step: f64| {
                let (mut moved, len) = (distances.clone(), distances[side].nrows());
                let mut entries = moved[side].as_slice().to_vec();
                entries[len + 2] += step;
                moved[side] = Matrix::from_row_major(len, len, &entries).unwrap();
                solve(&moved, epsilon).value()
            };
            assert_close(
                gradient.unwrap().points[(1, 2)],
                (value(1e-4) - value(-1e-4)) / 2e-4,
                1e-5,
                "slope",
            );
        }
    }
    let negative = Space::from_distances([[0.0, -1.0], [-1.0, 0.0]], [0.5, 0.5]).unwrap();
    let problem = GromovProblem::new(&negative, &negative).kl_loss();
    assert!(Gromov::default().solve(&Device::reference(), &problem).is_err());
}

#[test]
fn an_exact_plan_maps_a_point_with_no_mass_to_its_best_partner() {
    // The first three points of each side are isometric. The last has no mass, and lies beside the third.
    let (along, weights) = ([0.0, 1.0, 3.0, 3.1], [0.5, 0.3, 0.2, 0.0]);
    let line = |dimension: usize, start: f64| {
        let points = Matrix::from_fn(4, dimension, |i, k| if k == 0 { start + along[i] } else { 0.0 });
        Space::from_points(&ferrot::Measure::new(points, weights).unwrap(), Metric::Euclidean).unwrap()
    };
    let stored = Space::from_distances(line(1, 0.0).distances().unwrap(), weights).unwrap();
    for (a, b) in [(line(1, 0.0), line(3, 10.0)), (line(2, 0.0), line(2, 10.0)), (stored, line(1, 10.0))] {
        for (problem, is_transposed) in
            [(GromovProblem::new(&a, &b), false), (GromovProblem::new(&b, &a), true)]
        {
            let solution = Gromov::default().solve(&Device::auto(), &problem.epsilon(0.0)).unwrap();
            let plan = if is_transposed { solution.plan().transpose() } else { solution.plan() };
            let destinations = plan.barycentric_map().unwrap().select_columns(&[0]);
            assert_all_close(destinations.as_slice(), &[10.0, 11.0, 13.0, 13.0], 1e-9, "destinations");
        }
    }
}
