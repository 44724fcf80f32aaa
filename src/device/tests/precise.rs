//! Tests a GPU's extended-precision passes, in f64 and in pairs of f32, against the reference backend.

use ferrot::{Measure, Problem, Sinkhorn, Status, Work};

use super::operators::{bias, clouds, collect};
use super::{as_hardware, gpu_with, prepared};
use crate::backend::gpu::Tuning;
use crate::backend::reference::Reference;
use crate::device::known_answers::precise_passes_are_right;
use crate::device::{Device, Precision};
use crate::model::{Cost, Side};
use crate::ops::{Accuracy, Operators, Pass};
use crate::support::{Rng, assert_all_close, assert_close};

/// Returns two GPU devices for extended-precision passes: one that uses f64 if the adapter has it, and one
/// that uses pairs of f32 in many small dispatches.
fn gpus() -> Vec<Device> {
    let tunings: [fn(Tuning) -> Tuning; 2] =
        [as_hardware, |own| Tuning { has_f64: false, dispatch_work: 1 << 26, ..as_hardware(own) }];
    tunings.into_iter().filter_map(gpu_with).map(|opened| opened.0.as_if_large(false)).collect()
}

#[test]
fn a_gpus_precise_passes_match_the_reference_where_f32_has_no_digit_left() {
    const EPSILON: f64 = 1e-4;
    for device in gpus() {
        for (lens, dimension, cost) in [
            ([900, 701], 2, Cost::SqEuclidean),
            ([70, 1_031], 3, Cost::Euclidean),
            ([65, 63], 4, Cost::Cityblock),
            ([70, 131], 21, Cost::SqEuclidean),
            ([70, 131], 9, Cost::Cosine),
        ] {
            let geometry = clouds(lens, dimension, cost);
            let accuracy = Accuracy { epsilon: EPSILON, tolerance: 1e-6, may_truncate: true };
            let operators = device.upload_precise(&prepared(&geometry), accuracy).unwrap().unwrap();
            let (reference, what) = (Reference::new(geometry.clone()), format!("{device:?} on {geometry:?}"));
            for side in Side::BOTH {
                let bias = bias(lens[side.other()]);
                let pass = Pass { truncation_tolerance: 1e-9, ..Pass::exact(side, EPSILON, &bias) };
                let [found, expected] =
                    [&*operators, &reference as &dyn Operators].map(|own| own.softmin(pass).unwrap());
                assert_all_close(&found, &expected, EPSILON * Device::PRECISE_SUM_ERROR, &what);

                let found = collect(|sink| operators.best(pass, 3, sink));
                for expected in collect(|sink| reference.best(pass, 3, sink)).chunks(3) {
                    let score = found.chunks(3).find(|entry| entry[..2] == expected[..2]).expect(&what)[2];
                    assert_close(score, expected[2], 1e-12, &what);
                }
            }
        }
    }
}

#[test]
fn a_gpu_that_regroups_pairs_of_f32_leaves_the_precise_passes_to_the_cpu() {
    let miscompile = |wgsl: String| wgsl.replace("lost + (x.y + y.y)", "x.y + y.y");
    let Some((_, context)) = gpu_with(|own| Tuning { has_f64: false, miscompile, ..own }) else { return };
    assert_eq!(precise_passes_are_right(&context), Ok(false));
}

/// Asserts that the GPU ran an extended-precision pass for the certificate, and that the CPU visited only
/// O(`points`) pairs.
#[track_caller]
fn assert_certified_on_the_gpu(work: &Work, points: u64) {
    assert!(work.explain().contains(", for the certificate") && work.host_pairs <= 256 * points, "{work}");
}

#[test]
fn a_certificate_that_f32_is_too_coarse_for_stays_on_the_gpu() {
    let mut rng = Rng(1);
    let [a, b] =
        [0.0, 0.02].map(|shift| Measure::uniform(rng.cloud(1_100, 2).map(|_, _, x| x + shift)).unwrap());
    let (problem, solver) = (Problem::new(&a, &b).epsilon(4e-4), Sinkhorn::default().tolerance(3e-5));
    let exact = Sinkhorn::default().tolerance(1e-10).solve(&Device::cpu(Precision::F64), &problem).unwrap();
    for device in gpus() {
        let found = solver.solve(&device, &problem).unwrap();
        let (low, high) = found.value_bounds();
        assert!(found.status() == Status::Converged && low <= exact.value() && exact.value() <= high);
        assert_certified_on_the_gpu(found.work(), 2_200);
    }
}

#[test]
fn an_exact_solves_last_pass_stays_on_the_gpu() {
    // The sizes are too large for the dense exact solver, and unequal so that this is not an assignment
    // problem.
    let [a, b] = [2_000, 2_200].map(|len| Measure::uniform(Rng(len as u64).cloud(len, 3)).unwrap());
    let solve =
        |device: &Device| Sinkhorn::default().solve(device, &Problem::new(&a, &b).epsilon(0.0)).unwrap();
    let expected = solve(&Device::cpu(Precision::F64)).value();
    for device in gpus() {
        let found = solve(&device);
        assert_eq!(found.status(), Status::Converged);
        assert_close(found.value(), expected, 1e-14, "value");
        assert_certified_on_the_gpu(found.work(), 4_200);
    }
}
