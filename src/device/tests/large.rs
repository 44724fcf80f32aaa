//! Tests the paths that keep a large problem on the GPU: screening passes (which find the tiles that hold
//! mass), cheap inexact Sinkhorn steps on a sampled kernel, and O(N) updates spread over many workgroups.

use std::ops::ControlFlow;
use std::time::Duration;

use ferrot::{Barycenter, Measure, Penalty, Problem, Sinkhorn, Solution, Status};

use super::{as_hardware, gpu_with, screening};
use crate::backend::gpu::Tuning;
use crate::device::{Device, Precision};
use crate::numeric::Matrix;
use crate::strategy::{DeviceProfile, Path};
use crate::support::{Rng, assert_all_close, assert_close};

/// Returns a problem on four clusters in 17-D. Each cluster's mass differs between a and b, so some mass must
/// cross between clusters.
fn clusters(lens: [usize; 2], penalty: &str) -> Problem {
    let [a, b] = [0, 1].map(|side| {
        let mut rng = Rng(side as u64);
        let cluster = |i: usize| if i % 40 == side { side } else { i * 4 / lens[side] };
        let points = Matrix::from_fn(lens[side], 17, |i, k| {
            0.3 * f64::from(u8::from(cluster(i) == k)) + rng.between(0.0, 0.15)
        });
        let mut weights = rng.weights(lens[side] - 1, 1.0);
        weights.insert(7, 0.0);
        Measure::new(points, weights).unwrap()
    });
    Problem::new(&a, &b).epsilon(5e-3).penalty(penalty.parse().unwrap())
}

#[track_caller]
fn assert_same_plan(found: &Solution, expected: &Solution, what: &str) {
    let (low, high) = found.value_bounds();
    assert!(
        found.status() == Status::Converged && low <= expected.value() && expected.value() <= high,
        "{what}"
    );
    assert_close(found.transport_cost(), expected.transport_cost(), 5e-3 * expected.transport_cost(), what);
}

fn in_f64(problem: &Problem) -> Solution {
    Sinkhorn::default().tolerance(1e-8).solve(&Device::cpu(Precision::F64), problem).unwrap()
}

#[test]
fn inexact_steps_on_a_gpu_halve_the_full_iterations_under_every_penalty() {
    let Some((plain, _)) = gpu_with(|own| Tuning { update_fan: 8, ..as_hardware(own) }) else { return };
    let (proposing, mut totals) = (plain.as_if_large(false), [0, 0]);
    for penalty in ["balanced", "kl:0.3", "tv:0.05", "range:0.9:1.1", "berg:0.3"] {
        let problem = clusters([450, 523], penalty);
        let [found, without] =
            [&proposing, &plain].map(|device| Sinkhorn::default().solve(device, &problem).unwrap());
        assert_same_plan(&found, &in_f64(&problem), penalty);
        assert!(found.work().paths().contains(Path::SampledKernel), "{penalty}: {}", found.work());
        totals = [totals[0] + found.iterations(), totals[1] + without.iterations()];
    }
    assert!(2 * totals[0] <= totals[1], "{totals:?}");
}

/// Inexact Sinkhorn steps, on a sampled kernel, only propose iterates that full iterations then check, so
/// even wrong ones must not change the answer.
#[test]
fn a_gpu_converges_in_spite_of_inexact_steps_that_mislead() {
    let miscompile =
        |wgsl: String| wgsl.replace("partials[at] + drifts_at(", "partials[at] - 0.9 * drifts_at(");
    let Some((device, _)) = gpu_with(|own| Tuning { miscompile, ..as_hardware(own) }) else { return };
    let problem = clusters([300, 323], "kl:0.3");
    let found = Sinkhorn::default().solve(&device.as_if_large(false), &problem).unwrap();
    assert_same_plan(&found, &in_f64(&problem), "misled");
}

#[test]
fn a_gpus_screen_skips_most_pairs_and_serves_the_plan() {
    let problem = clusters([1_024, 1_024], "kl:0.01").epsilon(2e-3);
    let (expected, features) = (in_f64(&problem), Rng(5).cloud(1_024, 3));
    for device in &screening::gpus()[1..] {
        let found = Sinkhorn::default().solve(device, &problem).unwrap();
        assert_same_plan(&found, &expected, "screened");
        let explained = found.work().explain();
        let cost_pass = explained.lines().find(|line| line.contains("sums the plan's cost")).unwrap();
        let pairs: f64 = cost_pass.split_whitespace().nth(6).unwrap().parse().unwrap();
        assert!(pairs < 0.7 * 1_024.0 * 1_024.0, "{explained}");
        let [found, expected] =
            [&found, &expected].map(|own| own.plan().apply(&features).unwrap().into_vec());
        assert_all_close(&found, &expected, 5e-3 * expected.iter().copied().fold(0.0, f64::max), "product");
    }
}

/// Tiny GPU submissions end in the middle of a pass, so cancelling a solve leaves the mask of non-negligible
/// tiles half written. Later passes on the solution must not rely on that mask.
#[test]
fn a_pass_that_is_abandoned_on_the_gpu_spoils_no_later_one() {
    let problem = clusters([300, 323], "kl:0.3");
    for dispatch_work in (0..6).map(|step| (1 << 20) + step * 370_000) {
        let small = |own| {
            let hardware = as_hardware(own);
            Tuning {
                dispatch_work,
                assumed_rate: Some(0.0),
                profile: DeviceProfile { latency: 0.0, ..hardware.profile },
                ..hardware
            }
        };
        let Some((device, _)) = gpu_with(small) else { return };
        let cancel = |_| ControlFlow::Break(());

        let found = Sinkhorn::default().solve_with(&device, &problem, cancel).unwrap();
        let plan = found.plan().to_dense().unwrap();
        let cost = |at: usize| {
            plan.as_slice()[at] * problem.geometry.cost(crate::model::Side::A, at / 323, at % 323)
        };
        let expected: f64 = (0..300 * 323).map(cost).sum();
        assert_close(found.transport_cost(), expected, 1e-3 * expected, "cost");
    }
}

#[test]
fn a_barycenters_work_is_spread_over_a_gpus_workgroups() {
    let Some((device, _)) = gpu_with(|own| Tuning { update_fan: 8, ..as_hardware(own) }) else { return };
    let [support, first, second] =
        [(700, 1), (90, 2), (333, 3)].map(|(len, seed)| Measure::uniform(Rng(seed).cloud(len, 2)).unwrap());
    let barycenter = Barycenter::new(&[first, second])
        .penalty(Penalty::kl(0.2))
        .epsilon(5e-3)
        .debiased(false)
        .tolerance(1e-4);
    let [alone, spread] = [device.clone(), device.as_if_large(false)]
        .map(|device| barycenter.on_support(&device, &support).unwrap());
    assert!(spread.status() == Status::Converged && spread.iterations() <= alone.iterations() + 5);
    assert_all_close(spread.measure().weights(), alone.measure().weights(), 1e-5, "weights");
}

/// With three million points on either side, the history of Anderson mixing does not fit in one buffer
/// binding of 128 MiB. The iterations must still run on the GPU.
#[test]
#[ignore = "takes 15 s on lavapipe; `scripts/test.sh --all` runs it"]
fn three_million_points_stay_on_the_device() {
    let Some((device, _)) = gpu_with(|own| Tuning { assumed_rate: Some(1e11), ..as_hardware(own) }) else {
        return;
    };
    let [many, few] = [3_000_000, 2_000].map(|len| Measure::uniform(Rng(len as u64).cloud(len, 2)).unwrap());
    for [a, b] in [[&many, &few], [&few, &many]] {
        let problem = Problem::new(a, b).epsilon(1e-4).penalty(Penalty::kl(3e-4));
        let found = Sinkhorn::default().solve(&device, &problem).unwrap();
        let (work, explained) = (found.work(), found.work().explain());
        assert_eq!(found.status(), Status::Converged);
        assert!(
            !explained.contains("that the CPU drives") && work.host_pairs < 128 * 3_002_000,
            "{explained}"
        );
    }
}

#[test]
fn a_gpus_short_submissions_are_more_and_give_the_same_answer() {
    let Some((device, _)) = gpu_with(|own| Tuning { assumed_rate: Some(1e9), ..as_hardware(own) }) else {
        return;
    };
    let problem = clusters([600, 623], "kl:0.3");
    let short = device.clone().submission_time(Duration::from_micros(200));
    let [usual, short] = [device, short].map(|device| Sinkhorn::default().solve(&device, &problem).unwrap());
    assert_close(short.value(), usual.value(), 1e-5 * usual.value(), "value");
    assert!(short.work().waits > 4 * usual.work().waits, "{} against {}", short.work(), usual.work());
}
