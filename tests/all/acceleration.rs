//! Tests translation-invariant Sinkhorn, ε-annealing and Anderson acceleration against plain Sinkhorn
//! iterations, the reference solutions of `cases.rs`, and the theoretical convergence rates.

use std::ops::ControlFlow;

use ferrot::{Device, Method, Penalty, Precision, Sinkhorn, Solution, Status};
use proptest::prelude::*;

use crate::cases;
use crate::oracle::{CloudProblem, by_precision, converged, solve};
use crate::properties::check;
use crate::support::{Rng, assert_all_close, assert_close};

/// Returns a specification of every kind of penalty: six soft ones of strength `rho`, then three hard
/// constraints.
fn penalties(rho: f64) -> Vec<String> {
    let soft = ["kl:R", "tv:R", "berg:R", "hellinger:R", "power:R:2", "power:R:-1"]
        .map(|text| text.replace('R', &rho.to_string()));
    soft.into_iter().chain(["balanced", "range:0.6:1.5", "range:0:1"].map(String::from)).collect()
}

/// Generates random problems with ρ/ε from 1e-2 to 1e6, and with unequal masses if either penalty is soft.
fn hard_clouds() -> impl Strategy<Value = CloudProblem> {
    (any::<u64>(), [1..40usize, 1..40], 1..4usize, [0..9usize, 0..9], -2.0..6.0, -4.5..-1.0, 0.7..1.4)
        .prop_map(|(seed, lens, dimension, kinds, log_ratio, log_epsilon, mass)| {
            let epsilon = 10f64.powf(log_epsilon);
            let mut clouds = CloudProblem::random(seed, lens, dimension, "", epsilon);
            clouds.penalties = kinds.map(|kind| penalties(epsilon * 10f64.powf(log_ratio)).swap_remove(kind));
            if kinds.iter().any(|&kind| kind < 6) {
                clouds.weights[1].iter_mut().for_each(|weight| *weight *= mass);
            }
            clouds
        })
}

fn auto_converges_wherever_plain_does(device: &Device) {
    let cases = if device.backend() == ferrot::Backend::Cpu { 400 } else { 60 };
    let compared = std::cell::Cell::new(0);
    check(cases, hard_clouds(), |clouds| {
        let solver = Sinkhorn::default().tolerance(by_precision(device, 1e-7, 1e-3)).max_iterations(1_500);
        let [plain, auto] = [Method::Plain, Method::Auto]
            .map(|method| solver.clone().method(method).solve(device, &clouds.problem()).unwrap());
        if plain.status() == Status::Converged {
            compared.set(compared.get() + 1);
            assert_eq!(auto.status(), Status::Converged, "{auto:?}, and plain gave {plain:?}");
            assert!(
                auto.value()
                    >= plain.value() - by_precision(device, 1e-7, 1e-3) * (1.0 + plain.value().abs())
            );
        }
    });
    assert!(3 * compared.get() >= cases, "plain iterations solved only {} of {cases}", compared.get());
}

fn translation_invariant_solves_the_conic_cases(device: &Device) {
    for (problem, expect) in cases::entropic() {
        let solver = Sinkhorn::default()
            .method(Method::TranslationInvariant)
            .tolerance(by_precision(device, 1e-8, 2e-5));
        assert_close(
            converged(solver.solve(device, &problem)).value(),
            expect["value"].as_f64().unwrap(),
            by_precision(device, 1e-7, 1e-4),
            "value",
        );
    }
}

/// Checks that the translation-invariant method converges within 60 iterations on problems for which plain
/// Sinkhorn would need about ρ/ε = 100,000.
fn translation_removes_the_slow_mode(device: &Device) {
    let mut clouds = CloudProblem::random(1, [20, 25], 2, "", 0.1);
    clouds.weights[1].iter_mut().for_each(|weight| *weight *= 1.3);
    let soft = penalties(1e4).into_iter().take(6).map(|text| text.parse::<Penalty>().unwrap());
    for penalty in soft.chain([Penalty::kl(1.0).rho_per_point(Rng(1).vector(20, 1e4, 3e4))]) {
        for other in [Penalty::kl(3e4), Penalty::balanced(), Penalty::range(0.9, 1.1), Penalty::tv(5e3)] {
            clouds.penalties = ["balanced".into(), "balanced".into()];
            let problem = clouds.problem().penalty_a(penalty.clone()).penalty_b(other.clone());
            let solution = Sinkhorn::default()
                .method(Method::TranslationInvariant)
                .max_iterations(60)
                .solve(device, &problem)
                .unwrap();
            assert_eq!(solution.status(), Status::Converged, "{penalty:?} with {other:?}: {solution:?}");
        }
    }
}

fn an_early_stop_is_at_the_problems_epsilon(device: &Device) {
    let clouds = CloudProblem::random(2, [30, 30], 2, "balanced", 1e-3);
    let mut epsilons = Vec::new();
    let cancelled = Sinkhorn::default().solve_with(device, &clouds.problem(), |progress| {
        epsilons.push(progress.epsilon);
        ControlFlow::Break(())
    });
    assert!(epsilons.len() == 1 && epsilons[0] > 4e-3);
    for solution in
        [cancelled.unwrap(), Sinkhorn::default().max_iterations(2).solve(device, &clouds.problem()).unwrap()]
    {
        assert_eq!((solution.epsilon(), solution.iterations()), (1e-3, 2));
        assert_close(solution.residual() / clouds.residual(&solution), 1.0, 1e-3, "residual");
    }
}

on_every_backend!(
    auto_converges_wherever_plain_does,
    translation_invariant_solves_the_conic_cases,
    translation_removes_the_slow_mode,
    an_early_stop_is_at_the_problems_epsilon
);

/// Runs `method` from `start`, a potential of side b, and returns the solution after `iterations` updates of
/// that potential.
fn after(method: Method, iterations: usize, start: &[f64], clouds: &CloudProblem) -> Solution {
    let solver =
        Sinkhorn::default().method(method).tolerance(1e-300).max_iterations(iterations + 1).warm_start(start);
    solver.solve(&Device::cpu(Precision::F64), &clouds.problem()).unwrap()
}

/// Checks the linear convergence rates under KL penalties. A plain iteration shrinks the error of the
/// potentials by κ = (1 + ε/ρ₁)⁻¹(1 + ε/ρ₂)⁻¹. A translation-invariant one also gains the contraction of its
/// two softmins, each at most Birkhoff's tanh(Δ/4ε), where Δ is the largest C_jk + C_il − C_jl − C_ik. It is
/// unaffected by a constant added to the starting potential.
#[test]
fn rates_match_the_convergence_theorem() {
    for (rho_a, rho_b) in [(5.0, 5.0), (2.0, 30.0), (f64::INFINITY, 4.0)] {
        let mut clouds = CloudProblem::random(3, [8, 9], 2, "", 0.3);
        clouds.penalties =
            [rho_a, rho_b].map(|rho| if rho.is_finite() { format!("kl:{rho}") } else { "balanced".into() });
        let optimum =
            converged(Sinkhorn::default().tolerance(1e-13).solve(&Device::reference(), &clouds.problem()));
        let kappa = 1.0 / ((1.0 + 0.3 / rho_a) * (1.0 + 0.3 / rho_b));
        let quadruples = (0..72 * 72).map(|at| (at / 72 / 9, at / 72 % 9, at % 72 / 9, at % 9));
        let diameter = quadruples
            .map(|(i, k, j, l)| clouds.cost(j, k) + clouds.cost(i, l) - clouds.cost(j, l) - clouds.cost(i, k))
            .fold(0.0, f64::max);
        let contraction = (diameter / (4.0 * 0.3)).tanh();

        let distance = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| (x - y).abs()).fold(0.0, f64::max);
        let error = |found: Solution| {
            distance(found.potential_a(), optimum.potential_a())
                + distance(found.potential_b(), optimum.potential_b())
        };
        let shifted: Vec<f64> = optimum.potential_b().iter().map(|g| g + 3.0).collect();
        let noisy: Vec<f64> =
            shifted.iter().zip(Rng(4).vector(9, -0.2, 0.2)).map(|(g, noise)| g + noise).collect();
        for t in 1..6 {
            let exact: Vec<f64> = optimum.potential_b().iter().map(|g| g + 3.0 * kappa.powi(t)).collect();
            assert_all_close(
                after(Method::Plain, t as usize, &shifted, &clouds).potential_b(),
                &exact,
                1e-11,
                "a constant decays by κ",
            );
            assert!(error(after(Method::Plain, t as usize, &noisy, &clouds)) <= 2.0 * kappa.powi(t) * 3.2);
            assert!(
                error(after(Method::TranslationInvariant, t as usize, &noisy, &clouds))
                    <= 2.0 * (kappa * contraction * contraction).powi(t) * 0.2
            );
        }
        assert!(error(after(Method::TranslationInvariant, 0, &shifted, &clouds)) < 1e-11);
    }
}

#[test]
fn auto_needs_a_fraction_of_the_iterations() {
    // Range constraints are skipped: where they are active at few points, plain Sinkhorn converges quickly
    // too.
    for penalty in penalties(0.1).into_iter().filter(|text| !text.starts_with("range")) {
        let (clouds, device) =
            (CloudProblem::random(5, [150, 170], 2, &penalty, 5e-4), Device::cpu(Precision::F32));
        let auto = converged(Sinkhorn::default().solve(&device, &clouds.problem()));
        let plain = Sinkhorn::default()
            .method(Method::Plain)
            .max_iterations(2 * auto.iterations())
            .solve(&device, &clouds.problem());
        assert_eq!(
            plain.unwrap().status(),
            Status::IterationLimit,
            "{penalty}: auto took {}",
            auto.iterations()
        );
        assert_close(
            auto.value(),
            solve(&Device::cpu(Precision::F64), &clouds.problem()).value(),
            1e-5,
            &penalty,
        );
    }
}
