//! Tests divergences between nearly equal measures, whose terms almost cancel, against closed forms, scaling
//! laws and tighter solves. Also tests free-support barycenters that start from coincident points.

use ferrot::{
    Barycenter, Device, Error, Evaluation, Loss, Measure, Penalty, Precision, Problem, Sinkhorn, Status,
};

use crate::oracle::map;
use crate::support::{Rng, assert_close};

/// Returns the problem between a random weighted cloud and its copy translated by `step` along every axis.
fn moved_copy(seed: u64, step: f64) -> Problem {
    let (mut rng, len) = (Rng(seed), 20 + 37 * (seed as usize % 5));
    let (points, weights) = (rng.cloud(len, 1 + seed as usize % 4), rng.weights(len, 1.0));
    let [a, b] = [0.0, step].map(|step| Measure::new(map(&points, |x| x + step), &weights).unwrap());
    Problem::new(&a, &b)
}

/// Asserts that `found` is the balanced divergence of a translation t by `step` along every axis. At any ε
/// its value is |t|², and its gradient in a point is −2t times that point's weight.
#[track_caller]
fn assert_is_of_translation(found: &Evaluation, step: f64) {
    let gradient = &found.gradient_a().unwrap().points;
    let (expected, (lower, upper)) = (step * step * gradient.ncols() as f64, found.value_bounds());
    assert_eq!(found.status(), Status::Converged, "{found:?}");
    assert!(
        lower <= expected && expected <= upper && upper - lower <= 0.01 * expected,
        "{lower} {upper} {expected}"
    );
    assert_close(found.value(), expected, 0.01 * expected, "value");
    let weights = found.solution().unwrap().marginal_a();
    let errors = gradient.as_slice().iter().enumerate();
    let error: f64 =
        errors.map(|(at, slope)| (slope + 2.0 * step * weights[at / gradient.ncols()]).abs()).sum();
    assert_close(error, 0.0, 0.01 * 2.0 * step * gradient.ncols() as f64, "gradient");
}

fn a_moved_copy_has_its_divergence_and_gradient(device: &Device) {
    let loss = Loss::Divergence(Sinkhorn::default());
    let steps: Vec<f64> = (0..12).map(|seed| 0.1f64.powf(f64::from(seed + 2) / 3.0)).collect();
    let problems: Vec<Problem> = (0..).zip(&steps).map(|(seed, &step)| moved_copy(seed, step)).collect();
    for ((batched, problem), &step) in
        loss.values_and_gradients(device, &problems).iter().zip(&problems).zip(&steps)
    {
        assert_is_of_translation(batched.as_ref().unwrap(), step);
        assert_is_of_translation(&loss.value_and_gradients(device, problem).unwrap(), step);
    }
}

#[test]
fn moved_copies_on_the_cpu() {
    a_moved_copy_has_its_divergence_and_gradient(&Device::cpu(Precision::Auto));
}

#[test]
fn moved_copies_on_the_gpu() {
    crate::support::gpu().iter().for_each(a_moved_copy_has_its_divergence_and_gradient);
}

#[test]
fn under_the_floor_of_f64_a_divergence_is_not_negative() {
    for (seed, step) in [(1, 1e-7), (2, 1e-9), (3, 1e-13)] {
        let problem =
            moved_copy(seed, step).penalty(if seed == 2 { Penalty::kl(1.0) } else { Penalty::balanced() });
        let found =
            Loss::Divergence(Sinkhorn::default()).value(&Device::cpu(Precision::Auto), &problem).unwrap();
        assert_eq!(found.status(), Status::Converged);
        assert!((0.0..1e-12).contains(&found.value()), "{found:?}");
    }
}

#[test]
fn f32_alone_does_not_claim_a_divergence_that_it_cannot_resolve() {
    let found =
        Loss::Divergence(Sinkhorn::default()).value(&Device::cpu(Precision::F32), &moved_copy(1, 1e-5));
    assert_eq!(found.unwrap().status(), Status::Stalled);
}

#[test]
fn an_infinite_gradient_is_an_error() {
    let a = Measure::new([[0.0], [5.0]], [1.0, 0.0]).unwrap();
    let problem =
        Problem::new(&a, &Measure::uniform([[5.0]]).unwrap()).epsilon(1e-4).penalty_a(Penalty::free());
    let found =
        Loss::Transport(Sinkhorn::default()).value_and_gradients(&Device::cpu(Precision::Auto), &problem);
    assert!(matches!(found, Err(Error::InvalidInput { .. })), "{found:?}");
}

#[test]
fn a_free_barycenter_parts_duplicate_points() {
    // The barycenter of a Dirac at the origin and a cloud is that cloud scaled by ½.
    for (seed, gap) in [(1, 0.0), (2, 1e-12), (3, 1e-6)] {
        let cloud = Rng(seed).cloud(60, 2);
        let [point, other] =
            [map(&cloud, |x| gap * x), cloud.clone()].map(|own| Measure::uniform(own).unwrap());
        let (device, barycenter) = (Device::cpu(Precision::Auto), Barycenter::new(&[point.clone(), other]));
        let found = barycenter.free_support(&device, &point).unwrap();
        assert_eq!(found.status(), Status::Converged);
        let half = Measure::uniform(map(&cloud, |x| x / 2.0)).unwrap();
        let distance = |from: &Measure| {
            Sinkhorn::default().solve(&device, &Problem::new(from, &half).epsilon(0.0)).unwrap().value()
        };
        assert!(distance(found.measure()) < 0.01 * distance(&point), "{}", distance(found.measure()));
    }
}

#[test]
fn a_copy_with_other_weights_has_its_gradient() {
    let device = Device::cpu(Precision::Auto);
    for seed in 0..8 {
        let mut rng = Rng(seed);
        let (points, weights, others) =
            (rng.cloud(35, 2 + seed as usize), rng.weights(35, 1.0), rng.weights(35, 1.0));
        let mixed = weights.iter().zip(&others).map(|(own, other)| own + 1e-3 * (other - own));
        let problem =
            Problem::new(&Measure::new(&points, &weights).unwrap(), &Measure::new(&points, mixed).unwrap());
        let [found, exact] = [1e-3, 1e-8].map(|tolerance| {
            let loss = Loss::Divergence(Sinkhorn::default().tolerance(tolerance));
            let found = loss.value_and_gradients(&device, &problem.clone().epsilon(1e-3)).unwrap();
            found.gradient_a().unwrap().points.as_slice().to_vec()
        });
        let error: f64 = found.iter().zip(&exact).map(|(x, y)| (x - y).abs()).sum();
        assert!(error < 0.05 * exact.iter().map(|x| x.abs()).sum::<f64>(), "seed {seed}");
    }
}

#[test]
fn an_mmd_between_near_copies_goes_as_the_square_of_the_step() {
    let device = Device::cpu(Precision::Auto);
    let [coarse, fine] = [1e-2, 1e-5].map(|step| {
        let found = Loss::Mmd(ferrot::Kernel::Gaussian(1.0)).value(&device, &moved_copy(1, step)).unwrap();
        found.value() / (step * step)
    });
    assert_close(fine, coarse, 0.01 * coarse, "the MMD over the squared step");
}

/// Checks that the Gromov-Wasserstein divergence scales as the square of a small perturbation, and its
/// gradient linearly. The value is resolved only to 10⁻⁵ of its terms, which is a step of 10⁻³ here. The
/// gradient is of first order, so it is checked at a smaller step.
#[test]
fn a_gromov_divergence_between_near_copies_goes_as_the_square_of_the_step() {
    use ferrot::{Gromov, GromovProblem, Metric, Space};
    for seed in [0, 2, 4] {
        let (points, noise) = (Rng(seed).cloud(40, 2), Rng(seed + 1).cloud(40, 2));
        let space = |step: f64| {
            let moved = points.as_slice().iter().zip(noise.as_slice()).map(|(x, noise)| x + step * noise);
            let cloud = Measure::uniform(ferrot::Matrix::from_row_major(40, 2, moved).unwrap()).unwrap();
            Space::from_points(&cloud, Metric::SqEuclidean).unwrap()
        };
        let [coarse, fine, finest] = [3e-3, 1e-3, 1e-4].map(|step| {
            let problem = GromovProblem::new(&space(0.0), &space(step));
            let found = Gromov::default().divergence(&Device::cpu(Precision::Auto), &problem).unwrap();
            assert_eq!(found.status(), Status::Converged);
            let slope: f64 = found.gradient_a().unwrap().points.as_slice().iter().map(|x| x.abs()).sum();
            [found.value() / (step * step), slope / step]
        });
        assert_close(fine[0], coarse[0], 0.03 * coarse[0], "the divergence over the squared step");
        assert_close(finest[1], coarse[1], 0.03 * coarse[1], "the gradient over the step");
    }
}
