//! Tests barycenters under the TV, range, Berg, Hellinger and power penalties, on a cost matrix, and between
//! distant measures, against optimality conditions, closed forms and brute-force searches.

use ferrot::{Barycenter, Device, Grid, Loss, Matrix, Measure, Penalty, Precision, Problem, Sinkhorn};

use crate::barycenters::{converged, gaussian, moments};
use crate::oracle::map;
use crate::support::{Rng, assert_all_close, assert_close};

const PENALTIES: [&str; 5] = ["tv:0.02", "range:0.7:1.4", "berg:0.05", "hellinger:0.05", "power:0.05:2"];

/// Returns the mean Sinkhorn divergence from `measure` to the two `inputs`, weighted 0.4 and 0.6, and its
/// gradient in the weights of `measure`.
fn mean_divergence(
    measure: &Measure,
    inputs: &[Measure; 2],
    penalty: &Penalty,
    epsilon: f64,
) -> (f64, Vec<f64>) {
    let (loss, mut value, mut slopes) =
        (Loss::Divergence(Sinkhorn::default().tolerance(1e-8)), 0.0, vec![0.0; measure.weights().len()]);
    for (input, share) in inputs.iter().zip([0.4, 0.6]) {
        let problem = Problem::new(measure, input).epsilon(epsilon).penalty(penalty.clone());
        let found = loss.value_and_gradients(&Device::cpu(Precision::F64), &problem).unwrap();
        value += share * found.value();
        slopes
            .iter_mut()
            .zip(&found.gradient_a().unwrap().weights)
            .for_each(|(sum, slope)| *sum += share * slope);
    }
    (value, slopes)
}

/// Checks the optimality conditions of the barycenter's weights. The loss is convex in them, so they are
/// optimal if its gradient is 0 wherever the weight is positive, and is nowhere negative.
fn the_weights_are_optimal_under_every_penalty(device: &Device) {
    let grid = Grid::new(&[2, 30]).unwrap();
    let inputs = [gaussian(&grid, 0.3, 0.1, 1.0), gaussian(&grid, 0.6, 0.15, 1.6)];
    for text in PENALTIES {
        let penalty: Penalty = text.parse().unwrap();
        let problem = Barycenter::new(&inputs)
            .shares([0.4, 0.6])
            .epsilon(0.01)
            .penalty(penalty.clone())
            .tolerance(2e-4);
        let found = converged(problem.on_support(device, &inputs[0]));
        let slopes = mean_divergence(&found, &inputs, &penalty, 0.01).1;
        let mean_slope =
            slopes.iter().zip(found.weights()).map(|(slope, weight)| slope.abs() * weight).sum::<f64>();
        assert!(
            mean_slope < 5e-4 && slopes.iter().all(|&slope| slope > -2e-3),
            "{text}: {mean_slope}, {slopes:?}"
        );
    }
}

fn a_cost_matrix_gives_what_its_points_do(device: &Device) {
    let grid = Grid::new(&[1, 25]).unwrap();
    let inputs = [gaussian(&grid, 0.3, 0.1, 1.0), gaussian(&grid, 0.7, 0.1, 1.0)];
    let costs =
        Matrix::from_row_major(25, 25, (0..625).map(|at| (f64::from(at / 25 - at % 25) / 24.0).powi(2)))
            .unwrap();
    for (penalty, debiased) in [("balanced", true), ("kl:0.1", false), ("hellinger:0.1", true)] {
        let problem = Barycenter::new(&inputs)
            .epsilon(0.01)
            .penalty(penalty.parse().unwrap())
            .debiased(debiased)
            .tolerance(1e-4);
        let (found, expected) = (
            converged(problem.on_cost_matrix(device, &costs)),
            converged(problem.on_support(device, &Measure::uniform(inputs[0].points()).unwrap())),
        );
        assert_all_close(found.weights(), expected.weights(), 1e-3, penalty);
    }
    for bad in [Rng(1).cloud(25, 25), Rng(1).cloud(25, 24), map(&costs, |cost| 1.0 / cost)] {
        assert!(Barycenter::new(&inputs).on_cost_matrix(device, bad).is_err());
    }
}

on_every_backend!(the_weights_are_optimal_under_every_penalty, a_cost_matrix_gives_what_its_points_do);

/// Checks the barycenter's mass when all measures sit on one point. The cost is then 0, so the loss depends
/// on the masses alone, and a grid search finds its minimum.
#[test]
fn without_debiasing_a_single_weight_is_the_best_one() {
    let inputs = [1.0, 1.8].map(|mass| Measure::new([[0.0]], [mass]).unwrap());
    for text in ["tv:0.02", "berg:0.05", "hellinger:0.05", "power:0.05:2"] {
        let (penalty, epsilon): (Penalty, _) = (text.parse().unwrap(), 0.01);
        let masses = || (300..900).map(|step| f64::from(step) / 400.0);
        let loss = |own: f64, other: f64| {
            let plan = |p: f64| {
                let penalties: f64 =
                    [own, other].iter().map(|&weight| penalty.divergence([p], [weight]).unwrap()).sum();
                penalties + epsilon * p * ((p / other).ln() - 1.0)
            };
            masses().map(plan).fold(f64::INFINITY, f64::min)
        };
        let mean = |own: f64| 0.4 * loss(own, 1.0) + 0.6 * loss(own, 1.8);
        let best = masses().map(|own| (mean(own), own)).min_by(|x, y| x.0.total_cmp(&y.0)).unwrap().1;
        let problem = Barycenter::new(&inputs)
            .shares([0.4, 0.6])
            .epsilon(epsilon)
            .penalty(penalty.clone())
            .debiased(false);
        assert_close(
            converged(problem.tolerance(1e-6).on_support(&Device::reference(), &inputs[0])).mass(),
            best,
            0.01,
            text,
        );
    }
}

#[test]
fn a_free_support_moves_to_the_middle_under_every_penalty() {
    let points = Rng(1).cloud(20, 1);
    let inputs = [0.0, 0.2].map(|shift| Measure::uniform(map(&points, |x| 0.1 * x + shift)).unwrap());
    for text in PENALTIES {
        let problem =
            Barycenter::new(&inputs).shares([0.4, 0.6]).epsilon(1e-3).penalty(text.parse().unwrap());
        let found = converged(problem.free_support(&Device::cpu(Precision::Auto), &inputs[0]));
        assert_close(moments(&found).0 - moments(&inputs[0]).0, 0.12, 0.02, text);
    }
    let exact =
        converged(Barycenter::new(&inputs).epsilon(0.0).free_support(&Device::reference(), &inputs[0]));
    assert_all_close(
        exact.points().as_slice(),
        map(&points, |x| 0.1 * x + 0.1).as_slice(),
        1e-12,
        "with no entropy",
    );
}

/// Checks free-support barycenters of two distant clouds. Under KL no mass crosses between them, and the
/// barycenter has the mass share² on each cloud. Under TV it lies between them, as long as moving there costs
/// less than ρ.
#[test]
fn a_free_support_does_not_stay_on_its_first_cloud() {
    let (device, points) = (Device::cpu(Precision::Auto), Rng(2).cloud(30, 1));
    let inputs = [0.0, 5.0].map(|shift| Measure::uniform(map(&points, |x| 0.1 * x + shift)).unwrap());
    let problem = Barycenter::new(&inputs).shares([0.4, 0.6]).epsilon(1e-3);
    let found = converged(problem.clone().penalty(Penalty::kl(0.1)).free_support(&device, &inputs[0]));
    let near = |centre: f64| {
        (0..30).filter(|&i| (found.points()[(i, 0)] - centre).abs() < 1.0).map(|i| found.weights()[i]).sum()
    };
    assert_all_close(&[near(0.0), near(5.0)], &[0.16, 0.36], 0.01, "masses");

    let found = converged(problem.penalty(Penalty::tv(10.0)).free_support(&device, &inputs[0]));
    assert_all_close(&[moments(&found).0, found.mass()], &[3.05, 1.0], 0.05, "centre and mass");
}
