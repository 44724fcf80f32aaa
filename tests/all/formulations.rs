//! Tests three formulations at ε > 0: partial transport against Dykstra's algorithm, a free marginal against
//! its closed form, and entropy relative to the counting measure against an equivalent change of the costs.

use ferrot::{Device, Loss, Penalty, Precision, Problem, Sinkhorn};

use crate::oracle::{CloudProblem, by_precision, converged, solve};
use crate::support::{assert_all_close, assert_close};

/// Solves entropic partial transport by Dykstra's algorithm, with KL projections onto the upper bounds on the
/// two marginals and onto the total `mass`. Returns the row-major plan and its objective.
fn by_projections(clouds: &CloudProblem, mass: f64) -> (Vec<f64>, f64) {
    let ([a, b], epsilon) = (&clouds.weights, clouds.epsilon);
    let pairs: Vec<(usize, usize)> = (0..a.len()).flat_map(|i| (0..b.len()).map(move |j| (i, j))).collect();
    let mut plan: Vec<f64> =
        pairs.iter().map(|&(i, j)| a[i] * b[j] * (-clouds.cost(i, j) / epsilon).exp()).collect();
    let mut scalings = [vec![1.0; a.len()], vec![1.0; b.len()]];
    for side in [0, 1].repeat(3_000) {
        let mut sums = vec![0.0; scalings[side].len()];
        pairs.iter().zip(&plan).for_each(|(&(i, j), mass)| sums[[i, j][side]] += mass);
        let factors: Vec<f64> = (0..sums.len())
            .map(|i| (clouds.weights[side][i] / sums[i]).min(1.0 / scalings[side][i]))
            .collect();
        pairs.iter().zip(&mut plan).for_each(|(&(i, j), mass)| *mass *= factors[[i, j][side]]);
        scalings[side].iter_mut().zip(factors).for_each(|(scaling, factor)| *scaling *= factor);
        let total: f64 = plan.iter().sum();
        plan.iter_mut().for_each(|entry| *entry *= mass / total);
    }
    let term = |(&(i, j), p): (&(usize, usize), &f64)| {
        p * clouds.cost(i, j) + epsilon * (p * (p / (a[i] * b[j])).ln() - p + a[i] * b[j])
    };
    let value = pairs.iter().zip(&plan).map(term).sum();
    (plan, value)
}

fn a_given_mass_is_moved_as_projections_move_it(device: &Device) {
    for (seed, mass) in [(1, 0.1), (2, 0.6), (3, 0.97), (4, 1.0)] {
        let mut clouds = CloudProblem::random(seed, [11, 8], 2, "balanced", 0.03);
        clouds.weights[1].iter_mut().for_each(|weight| *weight *= 1.4);
        let ((plan, value), problem) = (by_projections(&clouds, mass), clouds.problem().mass(mass));
        let found = converged(
            Sinkhorn::default().tolerance(by_precision(device, 1e-9, 1e-4)).solve(device, &problem),
        );
        assert_all_close(
            found.plan().to_dense().unwrap().as_slice(),
            &plan,
            by_precision(device, 1e-8, 1e-4),
            "plan",
        );

        let loose = converged(Sinkhorn::default().solve(device, &problem));
        let (lower, upper) = loose.value_bounds();
        assert!(
            lower <= value && value <= upper && upper - lower < 1e-2 * value,
            "{lower}, {value}, {upper}"
        );
        assert_close(loose.mass(), mass, 1e-6, "mass");
        assert_close(loose.transport_cost() + loose.regularization(), value, 1e-3, "parts");
    }
}

/// Checks the closed form when b's marginal is unconstrained: the value is the weighted sum over a's points
/// of the softmin of their costs, or of the minimum at ε = 0.
fn a_free_side_has_its_closed_form(device: &Device) {
    let clouds = CloudProblem::random(5, [9, 12], 3, "balanced", 0.02);
    let [a, b] = &clouds.weights;
    let softmin = |i| -0.02 * (0..12).map(|j| b[j] * (-clouds.cost(i, j) / 0.02).exp()).sum::<f64>().ln();
    let found = solve(device, &clouds.problem().penalty_b(Penalty::free()));
    assert_close(found.value(), (0..9).map(|i| a[i] * softmin(i)).sum(), 1e-6, "value");

    let nearest = |i| (0..12).map(|j| clouds.cost(i, j)).fold(f64::INFINITY, f64::min);
    let exact = solve(device, &clouds.problem().penalty_b(Penalty::free()).epsilon(0.0));
    assert_close(exact.value(), (0..9).map(|i| a[i] * nearest(i)).sum(), 1e-14, "exact value");
}

/// Checks that entropy relative to the counting measure gives the same plan as entropy relative to α⊗β with
/// ε log(α_i β_j) added to the costs.
fn the_counting_entropy_is_a_change_of_the_costs(device: &Device) {
    for penalty in crate::oracle::PENALTIES {
        let clouds = CloudProblem::random(6, [10, 7], 2, penalty, 0.05);
        let [a, b] = &clouds.weights;
        let costs: Vec<[f64; 7]> =
            (0..10).map(|i| std::array::from_fn(|j| clouds.cost(i, j) + 0.05 * (a[i] * b[j]).ln())).collect();
        let shifted =
            Problem::from_cost_matrix(costs, a, b).unwrap().epsilon(0.05).penalty(penalty.parse().unwrap());
        let (found, expected) =
            (solve(device, &clouds.problem().counting_entropy()), solve(&Device::reference(), &shifted));
        let tolerance = by_precision(device, 1e-8, 1e-4);
        assert_all_close(found.marginal_b(), expected.marginal_b(), tolerance, penalty);
        assert_close(found.value(), expected.value() - 0.05, tolerance, penalty);
        let parts = found.transport_cost() + found.penalty_a() + found.penalty_b() + found.regularization();
        assert_close(parts, found.value(), tolerance, penalty);
    }
}

on_every_backend!(
    a_given_mass_is_moved_as_projections_move_it,
    a_free_side_has_its_closed_form,
    the_counting_entropy_is_a_change_of_the_costs
);

/// Checks the default solve on each device against a tight f64 solve, with enough points to use coarse
/// levels, truncation, and iterations that stay on the GPU.
#[test]
fn large_problems_agree_between_devices() {
    let clouds = CloudProblem::random(7, [1_500, 1_450], 2, "kl:0.02", 2e-3);
    for problem in
        [clouds.problem().counting_entropy(), clouds.problem().penalty(Penalty::balanced()).mass(0.8)]
    {
        let expected =
            converged(Sinkhorn::default().tolerance(1e-5).solve(&Device::cpu(Precision::F64), &problem));
        for device in [Some(Device::cpu(Precision::Auto)), crate::support::gpu()].into_iter().flatten() {
            let found = converged(Sinkhorn::default().solve(&device, &problem));
            let (lower, upper) = found.value_bounds();
            assert!(
                lower <= expected.value_bounds().1 && expected.value_bounds().0 <= upper,
                "{found:?}, {expected:?}"
            );
            assert_close(found.mass() / expected.mass(), 1.0, 2e-3, "mass");
        }
    }
}

#[test]
fn gradients_in_the_weights_are_finite_differences() {
    let (device, solver) = (Device::reference(), Sinkhorn::default().tolerance(1e-10));
    let poses: [fn(Problem) -> Problem; 2] =
        [|problem| problem.penalty(Penalty::kl(0.2)).counting_entropy(), |problem| problem.mass(0.7)];
    for (pose, loss) in poses
        .into_iter()
        .flat_map(|pose| [Loss::Transport, Loss::Divergence].map(|loss| (pose, loss(solver.clone()))))
    {
        let clouds = CloudProblem::random(8, [6, 5], 2, "balanced", 0.03);
        let found = loss.value_and_gradients(&device, &pose(clouds.problem())).unwrap();
        for i in 0..6 {
            let at = |step: f64| {
                let mut moved = clouds.clone();
                moved.weights[0][i] += step;
                loss.value(&device, &pose(moved.problem())).unwrap().value()
            };
            assert_close(
                found.gradient_a().unwrap().weights[i],
                (at(1e-5) - at(-1e-5)) / 2e-5,
                1e-6,
                "slope",
            );
        }
    }
}
