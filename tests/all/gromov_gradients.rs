//! Tests the gradients of the Gromov-Wasserstein value GW_ε and divergence SGW_ε against finite differences
//! and a closed form, and that their gradient flows descend.

use ferrot::{
    Device, Flow, Gradient, Gromov, GromovProblem, Matrix, Measure, Metric, Penalty, Precision, Space, Start,
};

use crate::gromov::{cloud, uniform};
use crate::support::{Rng, assert_close};

#[test]
fn gradients_are_finite_differences() {
    let poses: [fn(GromovProblem) -> GromovProblem; 7] = [
        |problem| problem.penalty(Penalty::kl(0.3)),
        |problem| problem.penalty_a(Penalty::berg(0.2)).penalty_b(Penalty::kl(0.1)),
        |problem| problem.penalty_b(Penalty::kl(0.2)).features(Rng(1).cloud(6, 2), Rng(2).cloud(5, 2), 0.6),
        |problem| problem.penalty_b(Penalty::free()),
        |problem| problem.mass(0.7),
        |problem| problem.penalty(Penalty::kl(0.3)).exponent(1.5),
        |problem| problem.penalty_a(Penalty::kl(0.3)),
    ];
    let (device, solver) =
        (Device::cpu(Precision::F64), Gromov::default().tolerance(1e-9).start(Start::Product));
    for seed in 0..42 {
        let (rng, side, metric) = (
            &mut Rng(seed as u64),
            seed / 21,
            [Some(Metric::Euclidean), Some(Metric::SqEuclidean), None][seed % 3],
        );
        let width = |len: usize| if metric.is_some() { 2 } else { len };
        let (points, weights) =
            ([6, 5].map(|len| rng.cloud(len, width(len))), [rng.weights(6, 1.2), rng.weights(5, 0.9)]);
        let direction = rng.vector(36, -1.0, 1.0);
        let problem_at = |step: f64| {
            let [a, b] = [0, 1].map(|own| {
                let moved = |values: &[f64]| -> Vec<f64> {
                    values
                        .iter()
                        .zip(&direction)
                        .map(|(x, change)| x + if own == side { step * change } else { 0.0 })
                        .collect()
                };
                let points = Matrix::from_row_major(
                    points[own].nrows(),
                    points[own].ncols(),
                    moved(points[own].as_slice()),
                )
                .unwrap();
                match metric {
                    Some(metric) => cloud(&points, &moved(&weights[own]), metric),
                    None => Space::from_distances(points, moved(&weights[own])).unwrap(),
                }
            });
            poses[seed % 7](GromovProblem::new(&a, &b).epsilon(0.02))
        };
        let slope = |gradient: Gradient| -> f64 {
            [gradient.points.as_slice(), &gradient.weights]
                .iter()
                .flat_map(|own| own.iter().zip(&direction))
                .map(|(x, y)| x * y)
                .sum()
        };
        let [here, ahead, behind] =
            [0.0, 1e-5, -1e-5].map(|step| solver.divergence(&device, &problem_at(step)).unwrap());
        let gradients = match side {
            0 => [here.solution().gradient_a(), here.gradient_a()],
            _ => [here.solution().gradient_b(), here.gradient_b()],
        };
        let changes = [ahead.solution().value() - behind.solution().value(), ahead.value() - behind.value()];
        for (gradient, change) in gradients.into_iter().zip(changes) {
            assert_close(slope(gradient.unwrap()), change / 2e-5, 1e-5, &format!("seed {seed}"));
        }
    }
}

/// Checks the value and gradient at ε = 0 between two spaces of two points each, at the distances d and d′.
/// The distortion is then (d − d′)² / 2.
#[test]
fn so_they_are_with_no_entropy() {
    let [a, b] = [3.0, 1.0].map(|length| uniform(&[[0.0], [length]].into(), Metric::Euclidean));
    let found =
        Gromov::default().divergence(&Device::reference(), &GromovProblem::new(&a, &b).epsilon(0.0)).unwrap();
    assert_close(found.value(), 2.0, 1e-12, "value");
    assert_eq!(found.gradient_a().unwrap().points.as_slice(), [-2.0, 2.0]);
}

fn mean_distance(measure: &Measure) -> f64 {
    let distances = Space::from_points(measure, Metric::Euclidean).unwrap().distances().unwrap();
    distances.as_slice().iter().sum::<f64>() / distances.as_slice().len() as f64
}

fn a_flow_takes_the_shape_of_a_target_in_another_dimension(device: &Device) {
    let target =
        Measure::uniform((0..12).map(|i| [0.1 * f64::from(i), 0.0, 1.0]).collect::<Vec<_>>()).unwrap();
    let spaces =
        [uniform(&Rng(2).cloud(12, 2), Metric::Euclidean), uniform(target.points(), Metric::Euclidean)];
    let problem = GromovProblem::new(&spaces[0], &spaces[1]).epsilon(0.01);
    let [biased, debiased] = [Flow::gromov, Flow::gromov_divergence].map(|flow| {
        let mut flow = flow(Gromov::default(), device, &problem).unwrap();
        let values: Vec<f64> = (0..25).map(|_| flow.step().unwrap().value()).collect();
        assert!(values.windows(2).all(|pair| pair[1] <= pair[0] + 1e-5), "{values:?}");
        (values[24] / values[0], (mean_distance(flow.measure()) / mean_distance(&target) - 1.0).abs())
    });
    assert!(biased.0 < 0.9 && debiased.0 < 0.03 && debiased.1 < 0.02, "{biased:?}, {debiased:?}");
}

on_every_backend!(a_flow_takes_the_shape_of_a_target_in_another_dimension);
