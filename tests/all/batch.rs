//! Tests batches of solves and of losses against the same problems solved one at a time.

use ferrot::{Cost, Device, Error, Kernel, Loss, Matrix, Method, Penalty, Problem, Sinkhorn};

use crate::oracle::{CloudProblem, PENALTIES, converged, tight};
use crate::support::{assert_all_close, assert_close};

fn a_batch_gives_what_single_solves_give(device: &Device) {
    let mut problems = Vec::new();
    for k in 0..45 {
        let clouds = CloudProblem::random(
            k as u64,
            [1 + 7 * k % 70, 1 + 11 * k % 40],
            [2, 3, 8][k % 3],
            PENALTIES[k % 9],
            0.004 * (1 + k % 7) as f64,
        );
        let [n, m] = clouds.weights.each_ref().map(Vec::len);
        problems.push(match k % 5 {
            0 => {
                let costs = (0..n * m).map(|at| {
                    if at % 13 == 5 || at / m == 3 { f64::INFINITY } else { clouds.cost(at / m, at % m) }
                });
                Problem::from_cost_matrix(
                    Matrix::from_row_major(n, m, costs).unwrap(),
                    &clouds.weights[0],
                    &clouds.weights[1],
                )
                .unwrap()
                .penalty(Penalty::kl(0.5))
            }
            1 => clouds.problem().cost(Cost::Euclidean),
            _ => clouds.problem(),
        });
    }
    problems.push(CloudProblem::random(1, [600, 20], 2, "kl:1", 0.05).problem());
    problems.insert(7, problems[0].clone().epsilon(-1.0));

    for method in [Method::Auto, Method::TranslationInvariant] {
        let solver = Sinkhorn::default().method(method).tolerance(1e-4);
        let mut results = solver.solve_batch(device, &problems);
        assert_eq!(results.len(), problems.len());
        assert!(matches!(results.remove(7), Err(Error::InvalidInput { .. })));
        for (result, problem) in results.into_iter().zip(problems[..7].iter().chain(&problems[8..])) {
            let (found, expected) =
                (converged(result), converged(solver.solve(&Device::reference(), problem)));
            assert_close(found.value(), expected.value(), 1e-5, "value");
            assert_all_close(
                found.plan().to_dense().unwrap().as_slice(),
                expected.plan().to_dense().unwrap().as_slice(),
                1e-3,
                "plan",
            );
        }
    }
    assert!(Sinkhorn::default().solve_batch(device, &[]).is_empty());
}

fn a_batch_of_losses_gives_what_single_ones_give(device: &Device) {
    let mut problems: Vec<_> = [("balanced", 0.05), ("kl:0.3", 0.05), ("berg:0.5", 0.1), ("balanced", 0.0)]
        .into_iter()
        .enumerate()
        .map(|(k, (penalty, epsilon))| {
            CloudProblem::random(k as u64, [9 + k, 14 - k], 2, penalty, epsilon).problem()
        })
        .collect();
    problems.insert(1, Problem::from_cost_matrix([[f64::INFINITY]], [1.0], [1.0]).unwrap());
    for loss in
        [Loss::Transport(tight(device)), Loss::Divergence(tight(device)), Loss::Mmd(Kernel::Gaussian(0.3))]
    {
        let (values, batch) = (loss.values(device, &problems), loss.values_and_gradients(device, &problems));
        assert!(values[1].is_err() && batch[1].is_err());
        for index in [0, 2, 3, 4] {
            let alone = loss.value_and_gradients(device, &problems[index]).unwrap();
            let found = batch[index].as_ref().unwrap();
            assert_eq!(found.status(), alone.status());
            for value in [found.value(), values[index].as_ref().unwrap().value()] {
                assert_close(value, alone.value(), 1e-5, "value");
            }
            for (found, alone) in
                [(found.gradient_a(), alone.gradient_a()), (found.gradient_b(), alone.gradient_b())]
            {
                let (found, alone) = (found.unwrap(), alone.unwrap());
                assert_all_close(
                    found.points.as_slice(),
                    alone.points.as_slice(),
                    1e-4,
                    "gradient in the points",
                );
                // In a balanced problem the gradient in the weights is defined only up to a constant, so
                // subtract its first entry.
                let [found, alone] = [found, alone].map(|gradient| {
                    let constant = if index == 0 || index == 4 { gradient.weights[0] } else { 0.0 };
                    gradient.weights.iter().map(|slope| slope - constant).collect::<Vec<_>>()
                });
                assert_all_close(&found, &alone, 1e-4, "gradient in the weights");
            }
        }
    }
}

on_every_backend!(a_batch_gives_what_single_solves_give, a_batch_of_losses_gives_what_single_ones_give);
