//! Tests batches of small problems that share their passes on a GPU.

use ferrot::{Cost, Device, Loss, Measure, Penalty, Problem, Sinkhorn, Status, Work};

use super::{gpu, gpu_as_hardware};
use crate::model::Side;
use crate::support::{Rng, assert_all_close, assert_close};

/// Returns `count` problems of varied size, scale and ε, so that a GPU batch that confused two of them would
/// fail the test.
fn problems(count: usize, dimension: usize, cost: Cost) -> Vec<Problem> {
    let problem = |k: usize| {
        let (mut rng, scale) = (Rng(k as u64), 1.0 + (k % 3) as f64);
        let [a, b] = [[100, 5], [70, 128], [1, 77], [65, 64], [9, 30]][k % 5].map(|len| {
            let points = rng.cloud(len, dimension).map(|_, _, coordinate| scale * coordinate);
            Measure::new(points, rng.weights(len, scale)).unwrap()
        });
        Problem::new(&a, &b).cost(cost).epsilon(0.05 * (1 + k % 4) as f64).penalty(Penalty::kl(5.0))
    };
    (0..count).map(problem).collect()
}

#[test]
fn a_gpus_shared_passes_give_each_members_cost_and_gradients() {
    let loss = Loss::Transport(Sinkhorn::default().tolerance(1e-4));
    let costs = [Cost::SqEuclidean, Cost::Euclidean, Cost::Cosine, Cost::Power(1.5), Cost::Cityblock];
    for (dimension, cost) in [3, 7, 70].into_iter().flat_map(|dimension| costs.map(|cost| (dimension, cost)))
    {
        let mut problems = problems(7, dimension, cost);
        // This ε is too small for the batch's shared kernels, so this problem is solved separately.
        problems[3] = problems[3].clone().epsilon(1e-5);
        let expected = loss.values_and_gradients(&Device::reference(), &problems);
        let devices = if cost == Cost::SqEuclidean { gpu() } else { Vec::new() };
        for device in devices.into_iter().chain(gpu_as_hardware()) {
            for (k, (found, expected)) in
                loss.values_and_gradients(&device, &problems).iter().zip(&expected).enumerate()
            {
                let what = format!("member {k} in {dimension}-D under {cost:?}");
                let (found, expected) = (found.as_ref().unwrap(), expected.as_ref().unwrap());
                assert_eq!(found.status(), Status::Converged, "{what}");
                let [found_cost, expected_cost] =
                    [found, expected].map(|own| own.solution().unwrap().transport_cost());
                assert_close(found_cost, expected_cost, 1e-3, &what);
                for (found, expected) in
                    [(found.gradient_a(), expected.gradient_a()), (found.gradient_b(), expected.gradient_b())]
                {
                    let (found, expected) = (found.unwrap(), expected.unwrap());
                    let largest =
                        expected.points.as_slice().iter().fold(0.0, |most: f64, slope| most.max(slope.abs()));
                    assert_all_close(
                        found.points.as_slice(),
                        expected.points.as_slice(),
                        2e-3 * largest,
                        &what,
                    );
                    assert_all_close(&found.weights, &expected.weights, 1e-3, &what);
                }
            }
        }
    }
}

#[test]
fn the_host_only_audits_a_batch_on_a_gpu() {
    for (device, dimension) in gpu_as_hardware().iter().flat_map(|device| [(device, 3), (device, 70)]) {
        let found = Loss::Transport(Sinkhorn::default())
            .values_and_gradients(device, &problems(20, dimension, Cost::SqEuclidean));
        let work: Work = found.iter().map(|found| found.as_ref().unwrap().work()).sum();
        let account = work.to_string();
        assert!(account.contains("GPU f32") && !account.contains("CPU f32"), "{account}");
    }
}

#[test]
fn a_gpus_batch_gives_the_gradient_of_one_side_alone() {
    let (solver, problems) = (Sinkhorn::default().tolerance(1e-4), problems(4, 3, Cost::SqEuclidean));
    for loss in [Loss::Transport(solver.clone()), Loss::Divergence(solver)] {
        let expected = loss.values_and_gradients(&Device::reference(), &problems);
        for (device, side) in gpu().iter().flat_map(|device| Side::BOTH.map(|side| (device, side))) {
            for (found, expected) in loss.batch(device, &problems, &[side]).iter().zip(&expected) {
                let [found, expected] = [found, expected].map(|own| {
                    let own = own.as_ref().unwrap();
                    [own.gradient_a(), own.gradient_b()]
                });
                assert!(found[side.other()].is_none());
                let (found, expected) = (found[side].unwrap(), expected[side].unwrap());
                assert_all_close(found.points.as_slice(), expected.points.as_slice(), 1e-3, "points");
                assert_all_close(&found.weights, &expected.weights, 1e-2, "weights");
            }
        }
    }
}
