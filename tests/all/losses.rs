//! Tests the Sinkhorn divergence, MMD and their gradients against reference solutions, the definitions,
//! finite differences, and known bounds and limits.

use ferrot::{
    Cost, Device, Evaluation, Flow, Kernel, Loss, Matrix, Measure, Objective, Penalty, Precision, Problem,
    Sinkhorn, Status,
};

use crate::cases;
use crate::oracle::{CloudProblem, PENALTIES, by_precision, map, solve, tight};
use crate::properties::{check, clouds};
use crate::support::{Rng, assert_close};

const KERNELS: [Kernel; 3] = [Kernel::Gaussian(0.3), Kernel::Laplacian(0.4), Kernel::Energy];

#[track_caller]
fn divergence(device: &Device, problem: &Problem) -> f64 {
    let found = Loss::Divergence(tight(device)).value(device, problem).unwrap();
    // Accept a stall in f32 if the residual is small. Each of the three terms then met the tolerance, but f32
    // cannot resolve a divergence that is far smaller than its terms.
    let is_at_f32_floor = found.status() == Status::Stalled
        && found.precision() == ferrot::Precision::F32
        && found.residual() < 2e-5;
    assert!(found.status() == Status::Converged || is_at_f32_floor, "{found:?}");
    found.value()
}

/// Returns ΣΣ k(x, y) μ(x) μ(y) by direct summation, for μ = α·u − β·v with `factors` = `[u, v]`. `kernel`
/// gives k as a function of the squared distance.
fn kernel_norm(clouds: &CloudProblem, factors: [&[f64]; 2], kernel: impl Fn(f64) -> f64) -> f64 {
    let atoms = (0..2).flat_map(|side| (0..clouds.weights[side].len()).map(move |i| (side, i)));
    let atoms: Vec<(&[f64], f64)> = atoms
        .map(|(side, i)| {
            (clouds.points[side].row(i), [1.0, -1.0][side] * clouds.weights[side][i] * factors[side][i])
        })
        .collect();
    let squared = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| (x - y) * (x - y)).sum::<f64>();
    atoms.iter().flat_map(|(x, u)| atoms.iter().map(|(y, v)| *u * v * kernel(squared(x, y)))).sum()
}

fn divergences_match_the_conic_solver(device: &Device) {
    let cases: Vec<_> = cases::entropic()
        .into_iter()
        .filter_map(|(problem, expect)| Some((problem, expect["divergence"].as_f64()?)))
        .collect();
    assert_eq!(cases.len(), 23);
    for (problem, expected) in cases {
        assert_close(
            divergence(device, &problem),
            expected,
            by_precision(device, 1e-7, 1e-4),
            &format!("{problem:?}"),
        );
    }
}

fn mmd_matches_its_definition(device: &Device) {
    for (lens, dimension) in [([30, 41], 2), ([30, 41], 9), ([700, 800], 2)] {
        let clouds = CloudProblem::random(1, lens, dimension, "balanced", 1.0);
        for kernel in [Kernel::Gaussian(0.02), KERNELS[0], KERNELS[1], KERNELS[2]] {
            let expected = kernel_norm(&clouds, [&[1.0; 800]; 2], |q| match kernel {
                Kernel::Gaussian(sigma) => (-q / (2.0 * sigma * sigma)).exp(),
                Kernel::Laplacian(scale) => (-q.sqrt() / scale).exp(),
                _ => -q.sqrt(),
            });
            let found = Loss::Mmd(kernel).value(device, &clouds.problem()).unwrap().value();
            assert_close(found, expected, by_precision(device, 1e-12, 1e-6), &format!("{kernel:?}"));
        }
    }
}

/// Checks the gradients of `loss` in each side's points and weights against central differences in f64, along
/// a random direction. With `keeps_mass`, the direction leaves the total mass unchanged.
fn assert_gradients(
    device: &Device,
    loss: impl Fn(&Device) -> Loss,
    clouds: &CloudProblem,
    cost: Cost,
    keeps_mass: bool,
) {
    let found = loss(device).value_and_gradients(device, &clouds.problem().cost(cost)).unwrap();
    let (exact, mut rng) = (Device::cpu(Precision::F64), Rng(1));
    for (side, gradient) in [found.gradient_a(), found.gradient_b()].into_iter().enumerate() {
        let (gradient, len) = (gradient.unwrap(), clouds.weights[side].len());
        let shifts = rng.vector(gradient.points.as_slice().len(), -1.0, 1.0);
        let mut changes = rng.vector(len, -0.1, 0.1);
        if keeps_mass {
            changes[0] -= changes.iter().sum::<f64>();
        }
        for (moves, grows) in [(1.0, 0.0), (0.0, 1.0)] {
            let value = |step: f64| {
                let mut nearby = clouds.clone();
                let points = clouds.points[side]
                    .as_slice()
                    .iter()
                    .zip(&shifts)
                    .map(|(x, shift)| x + moves * step * shift);
                nearby.points[side] = Matrix::from_row_major(len, gradient.points.ncols(), points).unwrap();
                nearby.weights[side]
                    .iter_mut()
                    .zip(&changes)
                    .for_each(|(weight, change)| *weight += grows * step * change);
                loss(&exact).value(&exact, &nearby.problem().cost(cost)).unwrap().value()
            };
            let dot = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| x * y).sum::<f64>();
            let slope =
                moves * dot(gradient.points.as_slice(), &shifts) + grows * dot(&gradient.weights, &changes);
            let what =
                format!("{:?}, {cost:?}, {:?}, side {side}, moving {moves}", loss(device), clouds.penalties);
            assert_close(slope, (value(1e-6) - value(-1e-6)) / 2e-6, by_precision(device, 1e-7, 1e-4), &what);
        }
    }
}

fn gradients_match_central_differences(device: &Device) {
    for (index, cost) in [
        Cost::SqEuclidean,
        Cost::Euclidean,
        Cost::Cityblock,
        Cost::Power(1.5),
        Cost::Power(3.0),
        Cost::Cosine,
        Cost::Wfr(0.4),
    ]
    .into_iter()
    .enumerate()
    {
        for penalty in PENALTIES {
            let mut clouds = CloudProblem::random(2, [7, 6], [2, 6][index % 2], penalty, 0.05);
            let is_hard = penalty == "balanced";
            // Make the masses unequal where the penalty allows it: under TV and range the value is not
            // differentiable at equal masses.
            clouds.weights[1].iter_mut().for_each(|weight| *weight *= if is_hard { 1.0 } else { 1.2 });
            assert_gradients(device, |device| Loss::Transport(tight(device)), &clouds, cost, is_hard);
            assert_gradients(device, |device| Loss::Divergence(tight(device)), &clouds, cost, is_hard);
        }
    }
    let mut uneven = CloudProblem::random(3, [7, 6], 2, "kl:1", 0.05);
    uneven.penalties[1] = "tv:0.1".into();
    assert_gradients(device, |device| Loss::Divergence(tight(device)), &uneven, Cost::Wfr(0.08), false);
    for kernel in KERNELS {
        assert_gradients(device, |_| Loss::Mmd(kernel), &uneven, Cost::SqEuclidean, kernel == Kernel::Energy);
    }
}

fn a_measure_is_at_zero_from_itself(device: &Device) {
    let loss = Loss::Divergence(Sinkhorn::default());
    for penalty in PENALTIES {
        let mut clouds = CloudProblem::random(4, [40, 40], 200, penalty, 2e-3);
        (clouds.points[1], clouds.weights[1]) = (clouds.points[0].clone(), clouds.weights[0].clone());
        assert_eq!(loss.value(device, &clouds.problem()).unwrap().value(), 0.0, "{penalty}");
        // A reordered copy is not recognised as the same measure, so all three terms of the divergence are
        // solved. The stated error is the tolerance squared plus a few roundings, relative to the scale of
        // the costs.
        let mut reversed = clouds.clone();
        let rows = clouds.points[0].as_slice().rchunks(200).flatten();
        reversed.points[1] = Matrix::from_row_major(40, 200, rows).unwrap();
        reversed.weights[1].reverse();
        for epsilon in [2e-3, 0.1] {
            let problem = reversed.problem().epsilon(epsilon);
            assert_close(loss.value(device, &problem).unwrap().value(), 0.0, 1e-6, penalty);
            let biased = Loss::Transport(Sinkhorn::default()).value(device, &problem).unwrap().value();
            assert!(biased > 0.5 * epsilon, "{penalty}: there was no bias to remove, at {biased}");
        }
        clouds.points[1] = map(&clouds.points[0], |x| x + 1e-6);
        assert_close(loss.value(device, &clouds.problem()).unwrap().value(), 0.0, 1e-6, penalty);
    }
    let point = Measure::uniform([[0.7, 0.7]; 5]).unwrap();
    assert_eq!(loss.value(device, &Problem::new(&point, &point)).unwrap().value(), 0.0);
}

fn coincident_points_have_a_finite_gradient(device: &Device) {
    let (a, b) = (
        Measure::uniform([[0.0, 0.0], [0.0, 0.0], [1.0, 0.5]]).unwrap(),
        Measure::uniform([[0.0, 0.0], [1.0, 0.5]]).unwrap(),
    );
    for cost in [Cost::Euclidean, Cost::Power(0.5), Cost::Wfr(0.1)] {
        for loss in [Loss::Divergence(Sinkhorn::default()), Loss::Mmd(Kernel::Energy), Loss::Mmd(KERNELS[1])]
        {
            let found = loss
                .value_and_gradients(device, &Problem::new(&a, &b).cost(cost).penalty(Penalty::kl(1.0)))
                .unwrap();
            assert!(numbers(&found).iter().all(|x| x.abs() < 10.0), "{cost:?}: {found:?}");
        }
    }
}

fn numbers(found: &Evaluation) -> Vec<f64> {
    let gradients = found.gradient_a().into_iter().chain(found.gradient_b());
    gradients.flat_map(|gradient| [gradient.points.as_slice(), &gradient.weights].concat()).collect()
}

fn counts_as_weights_do_not_swamp_the_divergence(device: &Device) {
    let mut clouds = CloudProblem::random(5, [12, 15], 3, "balanced", 0.02);
    let unit = divergence(device, &clouds.problem());
    clouds.weights.iter_mut().flatten().for_each(|weight| *weight *= 1e12);
    assert_close(
        divergence(device, &clouds.problem()) / 1e12,
        unit,
        by_precision(device, 1e-10, 1e-6),
        "divergence",
    );
}

fn the_divergence_is_above_a_kernel_norm(device: &Device) {
    check(20, clouds(-1.5..0.0), |clouds| {
        let factors = [0, 1].map(|side| {
            let own = &clouds.measures()[side];
            let solution = solve(
                &Device::reference(),
                &Problem::new(own, own)
                    .epsilon(clouds.epsilon)
                    .penalty(clouds.penalties[side].parse().unwrap()),
            );
            // For a measure against itself, the symmetric potential is (f + g) / 2 for any optimal potentials
            // f and g.
            solution
                .potential_a()
                .iter()
                .zip(solution.potential_b())
                .map(|(f, g)| (f.midpoint(*g) / clouds.epsilon).exp())
                .collect::<Vec<_>>()
        });
        let bound = clouds.epsilon / 2.0
            * kernel_norm(&clouds, [&factors[0], &factors[1]], |q| (-q / clouds.epsilon).exp());
        assert!(
            bound >= -1e-12
                && divergence(device, &clouds.problem()) >= bound - by_precision(device, 1e-9, 1e-5)
        );
    });
}

fn the_divergence_tends_to_an_mmd(device: &Device) {
    check(5, clouds(0.0..1.0), |clouds| {
        let problem = clouds.problem().penalty(Penalty::balanced()).cost(Cost::Euclidean);
        let half_mmd = Loss::Mmd(Kernel::Energy).value(device, &problem).unwrap().value() / 2.0;
        for epsilon in [1.0, 10.0, by_precision(device, 1e4, 30.0)] {
            // The divergence differs from its limit by about a variance of the costs divided by 2ε, and the
            // costs are below 1.
            assert_close(
                divergence(device, &problem.clone().epsilon(epsilon)),
                half_mmd,
                0.05 / epsilon,
                "divergence",
            );
        }
    });
}

on_every_backend!(
    divergences_match_the_conic_solver,
    mmd_matches_its_definition,
    gradients_match_central_differences,
    a_measure_is_at_zero_from_itself,
    coincident_points_have_a_finite_gradient,
    counts_as_weights_do_not_swamp_the_divergence,
    the_divergence_is_above_a_kernel_norm,
    the_divergence_tends_to_an_mmd,
);

#[test]
fn gradients_from_sparse_and_stored_kernels_are_the_dense_ones() {
    for (dimension, cost) in
        [(2, Cost::SqEuclidean), (2, Cost::Euclidean), (37, Cost::SqEuclidean), (37, Cost::Cosine)]
    {
        let clouds = CloudProblem::random(7, [801, 750], dimension, "kl:0.1", 2e-3);
        let problem = clouds.problem().cost(cost);
        let dense = Loss::Divergence(
            Sinkhorn::default().method(ferrot::Method::TranslationInvariant).tolerance(1e-7),
        );
        let expected = numbers(&dense.value_and_gradients(&Device::cpu(Precision::F64), &problem).unwrap());
        for precision in [Precision::F32, Precision::F64] {
            let found = Loss::Divergence(Sinkhorn::default().tolerance(2e-5))
                .value_and_gradients(&Device::cpu(precision), &problem);
            let (found, points) = (numbers(&found.unwrap()), 801 * dimension);
            // The residual bounds a sum over the points, so the gradient errors are summed over the points
            // too. The gradient has two terms, so twice the tolerance is allowed.
            for own in [0..points, points + 801..points + 801 + 750 * dimension] {
                let rows = found[own.clone()].chunks(dimension).zip(expected[own].chunks(dimension));
                let error: f64 = rows
                    .map(|(x, y)| x.iter().zip(y).map(|(x, y)| (x - y).powi(2)).sum::<f64>().sqrt())
                    .sum();
                assert_close(error, 0.0, 2.0 * 2e-5, &format!("{cost}, {precision}"));
            }
        }
    }
}

#[test]
fn the_gradient_in_a_cost_matrix_is_the_plan() {
    let device = Device::reference();
    let solve = |shift: f64, extra: f64| {
        let problem =
            Problem::from_cost_matrix([[0.1, 0.4 + shift], [0.3, 0.2]], [0.5 + extra, 0.7], [0.4, 0.4])
                .unwrap();
        solve(&device, &problem.epsilon(0.1).penalty(Penalty::berg(1.0)))
    };
    let (solution, slope) = (solve(0.0, 0.0), |shift: f64, extra: f64| {
        (solve(shift, extra).value() - solve(-shift, -extra).value()) / 2e-6
    });
    assert_close(solution.plan().to_dense().unwrap()[(0, 1)], slope(1e-6, 0.0), 1e-8, "cost");
    assert_close(solution.gradient_a().unwrap().weights[0], slope(0.0, 1e-6), 1e-8, "weight");
    assert_eq!(solution.gradient_b().unwrap().points.ncols(), 0);
}

#[test]
fn an_objective_reuses_its_target_and_its_potentials() {
    let (clouds, device) = (CloudProblem::random(8, [30, 40], 2, "kl:1", 0.01), Device::cpu(Precision::F64));
    let mut objective = Objective::new(Loss::Divergence(tight(&device)), &device, &clouds.problem()).unwrap();
    let [first, again] = [(); 2].map(|()| objective.evaluate(&clouds.measures()[0]).unwrap());
    assert!(first.iterations() > 20 && again.iterations() == 2 && again.gradient_b().is_none());
    assert_close(again.value(), divergence(&device, &clouds.problem()), 1e-12, "value");
    assert!(objective.evaluate(&Measure::uniform([[0.1, 0.2]]).unwrap()).unwrap().value() > 0.0);
}

#[test]
fn losses_refuse_what_they_cannot_measure() {
    let (a, b, device) =
        (Measure::new([[0.0]], [1.0]).unwrap(), Measure::new([[1.0]], [2.0]).unwrap(), Device::reference());
    let problem = Problem::new(&a, &b);
    assert!(
        Loss::Mmd(Kernel::Energy).value(&device, &problem).unwrap_err().to_string().contains("equal masses")
    );
    assert!(Loss::Mmd(Kernel::Gaussian(0.0)).value(&device, &problem).is_err());
    assert!(
        Loss::Divergence(Sinkhorn::default())
            .value(&device, &Problem::from_cost_matrix([[1.0]], [1.0], [1.0]).unwrap())
            .is_err()
    );
    assert!(Flow::new(Loss::Mmd(KERNELS[0]), &device, &problem).unwrap().position_rate(-1.0).step().is_err());
}

#[test]
fn wide_clouds_give_the_references_answers() {
    for (cost, penalty, epsilon) in [(Cost::SqEuclidean, "balanced", 0.3), (Cost::Euclidean, "kl:2", 0.05)] {
        let mut clouds = CloudProblem::random(9, [21, 17], 130, penalty, epsilon);
        clouds.weights[0][1] += std::mem::take(&mut clouds.weights[0][0]);
        let problem = clouds.problem().cost(cost);
        let [found, expected] = [Device::cpu(Precision::F64), Device::reference()]
            .map(|device| Loss::Divergence(tight(&device)).value_and_gradients(&device, &problem).unwrap());
        assert_eq!(found.status(), Status::Converged);
        assert_close(found.value(), expected.value(), 1e-9, "value");
        let [found, expected] = [found, expected].map(|own| {
            let (solution, gradients) = (own.solution().unwrap(), [own.gradient_a(), own.gradient_b()]);
            let maps =
                [solution.plan().barycentric_map(), solution.map_b_at(&clouds.points[0])].map(Result::unwrap);
            let tables = gradients.into_iter().map(|gradient| &gradient.unwrap().points).chain(&maps);
            tables.flat_map(Matrix::as_slice).copied().collect::<Vec<_>>()
        });
        crate::support::assert_all_close(&found, &expected, 1e-7, "gradients and maps");
    }
}
