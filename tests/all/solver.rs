//! Tests the Sinkhorn solver's plain method against a textbook loop. Also tests cancellation, warm starts, a
//! ρ per point, the default ε and the choice of device.

use std::ops::ControlFlow;

use ferrot::{Backend, Device, Method, Penalty, Problem, Sinkhorn, Status, wgpu};

use crate::oracle::{CloudProblem, by_precision, converged, solve};
use crate::support::{assert_all_close, assert_close, gpu};

fn plain_is_algorithm_one(device: &Device) {
    let clouds = CloudProblem::random(1, [6, 5], 2, "kl:0.5", 0.01);
    let update = |side: usize, other: &[f64]| -> Vec<f64> {
        let softmin = |i: usize| {
            let cost = |j| if side == 0 { clouds.cost(i, j) } else { clouds.cost(j, i) };
            -0.01
                * (0..other.len())
                    .map(|j| clouds.weights[1 - side][j] * ((other[j] - cost(j)) / 0.01).exp())
                    .sum::<f64>()
                    .ln()
        };
        (0..clouds.weights[side].len()).map(|i| softmin(i) / (1.0 + 0.01 / 0.5)).collect()
    };
    let (mut f, mut g) = (vec![0.0; 6], vec![]);
    for _ in 0..13 {
        g = update(1, &f);
        f = update(0, &g);
    }
    let solution = Sinkhorn::default()
        .method(Method::Plain)
        .max_iterations(13)
        .solve(device, &clouds.problem())
        .unwrap();
    assert_eq!((solution.status(), solution.iterations()), (Status::IterationLimit, 13));
    assert_all_close(solution.potential_a(), &f, by_precision(device, 1e-14, 1e-6), "f");
    assert_all_close(solution.potential_b(), &g, by_precision(device, 1e-14, 1e-6), "g");
    assert_close(
        solution.residual(),
        clouds.residual(&solution),
        by_precision(device, 1e-12, 1e-5),
        "residual",
    );
}

fn a_cancelled_solve_resumes(device: &Device) {
    let clouds = CloudProblem::random(2, [30, 25], 3, "kl:1", 0.005);
    let mut seen = Vec::new();
    let paused = Sinkhorn::default().solve_with(device, &clouds.problem(), |progress| {
        seen.push(progress.iterations);
        if seen.len() == 3 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let paused = paused.unwrap();
    assert!(seen.len() == 3 && seen.is_sorted());
    assert_eq!((paused.status(), paused.epsilon()), (Status::Cancelled, 0.005));
    assert_close(
        paused.residual() / clouds.residual(&paused),
        1.0,
        1e-3,
        "the residual of a cancelled solve",
    );

    let resumed =
        converged(Sinkhorn::default().warm_start(paused.potential_b()).solve(device, &clouds.problem()));
    let again =
        converged(Sinkhorn::default().warm_start(resumed.potential_b()).solve(device, &clouds.problem()));
    assert_eq!(again.iterations(), 1);
}

fn a_warm_start_may_come_from_another_penalty(device: &Device) {
    let mut clouds = CloudProblem::random(5, [200, 200], 2, "balanced", 0.01);
    let start: Vec<f64> = solve(device, &clouds.problem()).potential_b().iter().map(|g| g - 0.1).collect();
    let lowest = start.iter().copied().fold(0.0, f64::min);
    for name in ["tv", "berg"] {
        clouds.penalties[1] = format!("{name}:{}", -0.9 * lowest);
        let solution = converged(
            Sinkhorn::default().tolerance(1e-4).warm_start(&start).solve(device, &clouds.problem()),
        );
        assert!(clouds.residual(&solution) <= 1e-4, "{name}");
    }
}

fn rho_may_vary_by_point(device: &Device) {
    // Only the diagonal has finite costs, so the problem splits into one independent problem for each pair.
    let (inf, rho, costs, a, b) = (f64::INFINITY, [0.1, 2.0], [0.3, 0.5], [2.0, 0.7], [0.5, 1.5]);
    for make in [Penalty::kl, Penalty::tv, Penalty::berg, Penalty::hellinger, |rho| Penalty::power(rho, 3.0)]
    {
        let both = Problem::from_cost_matrix([[costs[0], inf], [inf, costs[1]]], a, b).unwrap();
        let both = solve(device, &both.epsilon(0.1).penalty(make(1.0).rho_per_point(rho)));
        for k in 0..2 {
            let alone = Problem::from_cost_matrix([[costs[k]]], [a[k]], [b[k]])
                .unwrap()
                .epsilon(0.1)
                .penalty(make(rho[k]));
            assert_close(
                both.marginal_a()[k],
                solve(&Device::reference(), &alone).mass(),
                by_precision(device, 1e-8, 1e-4),
                "mass",
            );
        }
    }
}

on_every_backend!(
    plain_is_algorithm_one,
    a_cancelled_solve_resumes,
    a_warm_start_may_come_from_another_penalty,
    rho_may_vary_by_point
);

#[test]
fn the_default_epsilon_is_a_hundredth_of_the_mean_cost() {
    let problem = Problem::from_cost_matrix([[1.0, 3.0], [1e9, -2.0]], [1.0, 1.0], [1.0, 1.0]).unwrap();
    let solution = Sinkhorn::default().max_iterations(1).solve(&Device::reference(), &problem).unwrap();
    assert_close(solution.epsilon(), 0.02, 1e-15, "epsilon");
}

#[test]
fn auto_never_takes_a_software_adapter() {
    fn shareable<T: Send + Sync + Clone>(value: T) -> T {
        value
    }
    assert!(!shareable(Device::auto()).to_string().ends_with("software"));
}

#[test]
fn an_application_can_lend_its_gpu() {
    if gpu().is_none() {
        return;
    }
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let adapter = pollster::block_on(instance.request_adapter(&Default::default())).unwrap();
    let (raw, queue) = pollster::block_on(adapter.request_device(&Default::default())).unwrap();
    let (device, clouds) =
        (Device::from_wgpu(raw.clone(), queue).unwrap(), CloudProblem::random(3, [9, 8], 3, "kl:1", 0.05));
    assert_eq!(device.backend(), Backend::Gpu);
    assert!(clouds.residual(&solve(&device, &clouds.problem())) < 2e-5);

    raw.destroy();
    assert!(matches!(Sinkhorn::default().solve(&device, &clouds.problem()), Err(ferrot::Error::Gpu(_))));
}
