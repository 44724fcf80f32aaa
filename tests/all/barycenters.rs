//! Tests barycenters on fixed and free supports against closed forms and their optimality conditions.

use ferrot::{Barycenter, BarycenterSolution, Device, Grid, Loss, Measure, Penalty, Problem, Status};

use crate::oracle::{CloudProblem, map, tight};
use crate::properties::check;
use crate::support::{Rng, assert_all_close, assert_close};

#[track_caller]
pub fn converged(found: ferrot::Result<BarycenterSolution>) -> Measure {
    let found = found.unwrap();
    assert_eq!(found.status(), Status::Converged, "{} after {}", found.residual(), found.iterations());
    found.measure().clone()
}

/// Returns a measure on a 2-D grid that is Gaussian along the second axis and constant along the first.
pub fn gaussian(grid: &Grid, mean: f64, deviation: f64, mass: f64) -> Measure {
    let (len, step) = (grid.shape()[1], grid.spacing()[1]);
    let weights: Vec<f64> = (0..grid.shape()[0] * len)
        .map(|cell| (-(((cell % len) as f64 * step - mean) / deviation).powi(2) / 2.0).exp())
        .collect();
    let total: f64 = weights.iter().sum();
    Measure::on_grid(grid, weights.iter().map(|weight| weight * mass / total)).unwrap()
}

/// Returns the mean and the variance of a measure's last coordinate.
pub fn moments(measure: &Measure) -> (f64, f64) {
    let (points, last) = (measure.points(), measure.points().ncols() - 1);
    let moment = |power: i32| {
        measure
            .weights()
            .iter()
            .enumerate()
            .map(|(i, weight)| weight * points[(i, last)].powi(power))
            .sum::<f64>()
            / measure.mass()
    };
    (moment(1), moment(2) - moment(1).powi(2))
}

/// Checks the barycenter of Gaussians with shares ω_k and variances σ_k². With e = ε/4, its variance v solves
/// Σ ω_k √(e² + σ_k² v) = √(e² + v²) when debiased, and Σ ω_k √(e² + σ_k² v) = v − e when not.
fn gaussians_have_the_closed_form_variance(device: &Device) {
    let (grid, epsilon) = (Grid::new(&[1, 80]).unwrap(), 4e-3);
    check(3, (0.03..0.06, 0.03..0.06, 0.2..0.8), |(first, second, share): (f64, f64, f64)| {
        let inputs = [gaussian(&grid, 0.35, first, 1.0), gaussian(&grid, 0.65, second, 1.0)];
        for debiased in [true, false] {
            let e = epsilon / 4.0;
            let mut variance: f64 = first * first;
            for _ in 0..500 {
                let mean = share * (e * e + first * first * variance).sqrt()
                    + (1.0 - share) * (e * e + second * second * variance).sqrt();
                variance = if debiased { (mean * mean - e * e).sqrt() } else { mean + e };
            }
            let problem = Barycenter::new(&inputs)
                .shares([share, 1.0 - share])
                .epsilon(epsilon)
                .debiased(debiased)
                .tolerance(1e-4);
            let found = converged(problem.on_support(device, &inputs[0]));
            assert_close(found.mass(), 1.0, 1e-3, "mass");
            assert_close(moments(&found).0, 0.35 * share + 0.65 * (1.0 - share), 1e-4, "mean");
            assert_close(moments(&found).1 / variance, 1.0, 5e-3, "variance");
        }
    });
}

/// Checks that the gradient of the mean Sinkhorn divergence in the barycenter's weights vanishes wherever the
/// barycenter has mass.
fn an_unbalanced_barycenter_is_stationary(device: &Device) {
    let grid = Grid::new(&[2, 30]).unwrap();
    let inputs = [gaussian(&grid, 0.3, 0.1, 1.0), gaussian(&grid, 0.6, 0.15, 3.0)];
    let support = Measure::uniform(inputs[0].points()).unwrap();
    let found = converged(
        Barycenter::new(&inputs)
            .epsilon(0.01)
            .penalty(Penalty::kl(0.2))
            .tolerance(1e-4)
            .on_support(device, &support),
    );
    let exact = Device::reference();
    let [first, second] = inputs.each_ref().map(|input| {
        let problem = Problem::new(&found, input).epsilon(0.01).penalty(Penalty::kl(0.2));
        Loss::Divergence(tight(&exact))
            .value_and_gradients(&exact, &problem)
            .unwrap()
            .gradient_a()
            .unwrap()
            .weights
            .clone()
    });
    let mean = |slope: &dyn Fn(usize) -> f64| {
        found.weights().iter().enumerate().map(|(j, weight)| weight * slope(j).abs()).sum::<f64>()
    };
    assert!(
        mean(&|j| first[j] + second[j]) < 1e-3 * mean(&|j| first[j]) && (1.0..3.0).contains(&found.mass())
    );
}

/// Checks the barycenter of two Diracs at the same place, with no debiasing. Its mass must be the mean of the
/// masses of its two transport plans, which have closed forms.
fn diracs_under_kl(device: &Device) {
    let inputs = [1.0, 9.0].map(|mass| Measure::new([[0.5]], [mass]).unwrap());
    let found = converged(
        Barycenter::new(&inputs)
            .epsilon(0.1)
            .penalty(Penalty::kl(1.0))
            .debiased(false)
            .tolerance(1e-5)
            .on_support(device, &inputs[0]),
    );
    let plan = |input: f64| (input.powf(1.1) * found.mass()).powf(1.0 / 2.1);
    assert_close(found.mass(), plan(1.0).midpoint(plan(9.0)), 1e-3, "mass");
}

fn a_free_support_finds_the_middle_of_two_translates(device: &Device) {
    let clouds = CloudProblem::random(1, [25, 25], 2, "balanced", 0.01);
    let middle = Measure::uniform(&clouds.points[0]).unwrap();
    for (penalty, masses) in [(Penalty::balanced(), [1.0f64, 1.0]), (Penalty::kl(10.0), [1.0, 4.0])] {
        let inputs = [0, 1].map(|k| {
            Measure::new(map(middle.points(), |x| x + [-0.1, 0.1][k]), vec![masses[k] / 25.0; 25]).unwrap()
        });
        let found = converged(
            Barycenter::new(&inputs).epsilon(0.01).penalty(penalty).free_support(device, &inputs[0]),
        );
        // As ρ grows, the barycenter's mass tends to ((√m₁ + √m₂) / 2)², where m₁ and m₂ are the inputs'
        // masses.
        assert_close(found.mass(), masses[0].sqrt().midpoint(masses[1].sqrt()).powi(2), 0.02, "mass");
        assert_close(moments(&found).1 / moments(&middle).1, 1.0, 0.02, "variance");
        if masses[1] == 1.0 {
            assert_all_close(found.points().as_slice(), middle.points().as_slice(), 1e-3, "points");
        }
    }
}

on_every_backend!(
    gaussians_have_the_closed_form_variance,
    an_unbalanced_barycenter_is_stationary,
    diracs_under_kl,
    a_free_support_finds_the_middle_of_two_translates
);

#[test]
fn bad_barycenters_are_refused_and_hard_ones_say_so() {
    let (device, one) = (Device::cpu(ferrot::Precision::F32), Measure::uniform(Rng(1).cloud(9, 2)).unwrap());
    let good = Barycenter::new(&[one.clone(), Measure::uniform(Rng(2).cloud(7, 2)).unwrap()]);
    let heavy = Barycenter::new(&[one.clone(), one.with_weights([1.0; 9]).unwrap()]);
    for bad in [
        Barycenter::new(&[]),
        heavy,
        good.clone().shares([1.0]),
        good.clone().shares([1.0, -1.0]),
        good.clone().epsilon(-1.0),
        good.clone().penalty(Penalty::free()),
        good.clone().max_iterations(0),
    ] {
        assert!(bad.on_support(&device, &one).is_err() && bad.free_support(&device, &one).is_err());
    }
    assert_eq!(
        good.clone().max_iterations(2).on_support(&device, &one).unwrap().status(),
        Status::IterationLimit
    );
    assert_eq!(
        good.epsilon(0.1).debiased(false).tolerance(1e-10).on_support(&device, &one).unwrap().status(),
        Status::Stalled
    );
}
