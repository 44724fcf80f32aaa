//! Tests fixed-support barycenters against known answers on hard inputs: a small ε, outliers, and detail
//! finer than the blur √ε.

use ferrot::{Barycenter, Device, Grid, Matrix, Measure, Penalty, Precision};

use crate::barycenters::converged;
use crate::support::{self, Rng, assert_close};

fn cpu() -> Device {
    Device::cpu(Precision::Auto)
}

/// Returns the L1 distance between the weights of two measures, as a fraction of the mass of `expected`.
fn misplaced_share(found: &Measure, expected: &Measure) -> f64 {
    found.weights().iter().zip(expected.weights()).map(|(x, y)| (x - y).abs()).sum::<f64>() / expected.mass()
}

/// Returns a measure on `grid` with random weights inside a cube and 0 outside. The cube starts at the index
/// `corner` and spans 0.4 of the grid along each axis.
fn texture(grid: &Grid, corner: usize) -> Measure {
    let (side, dimension) = (grid.shape()[0], grid.shape().len() as u32);
    let block = 2 * side / 5;
    let levels = Rng(3).weights(block.pow(dimension), 1.0);
    let level = |cell: usize| {
        let place =
            |axis: u32| (cell / side.pow(axis) % side).checked_sub(corner).filter(|&place| place < block);
        let at: Option<usize> = (0..dimension).map(|axis| Some(place(axis)? * block.pow(axis))).sum();
        at.map_or(0.0, |at| levels[at])
    };
    Measure::on_grid(grid, (0..side.pow(dimension)).map(level)).unwrap()
}

/// Checks that the debiased barycenter of copies is the original, and that of two translates is the translate
/// halfway. The Sinkhorn divergence is 0 only between equal measures, and a translation by t adds |t|² to it.
fn copies_and_translates_keep_their_detail(device: &Device) {
    for shape in [&[200][..], &[64, 64], &[20, 20, 20]] {
        let grid = Grid::new(shape).unwrap();
        let [first, middle, last] = [1, 5, 9].map(|corner| texture(&grid, corner));
        let of = |measures: &[Measure]| converged(Barycenter::new(measures).on_support(device, &first));
        let [copies, translates] = [
            misplaced_share(&of(&[first.clone(), first.clone(), first.clone()]), &first),
            misplaced_share(&of(&[first.clone(), last]), &middle),
        ];
        assert!(copies < 2e-3 && translates < 0.02, "{copies} and {translates} on {shape:?}");
    }
}

#[test]
fn detail_on_the_cpu() {
    copies_and_translates_keep_their_detail(&cpu());
}

#[test]
fn detail_on_the_gpu() {
    support::gpu().inspect(copies_and_translates_keep_their_detail);
}

#[test]
fn copies_of_a_cloud_give_it_back_on_a_larger_support() {
    let mut rng = Rng(2);
    let (support, weights) = (Measure::uniform(rng.cloud(300, 2)).unwrap(), rng.weights(200, 2.0));
    let points = Matrix::from_row_major(200, 2, &support.points().as_slice()[200..]).unwrap();
    let cloud = Measure::new(points, &weights).unwrap();
    let expected = support.with_weights([vec![0.0; 100], weights].concat()).unwrap();
    for penalty in [Penalty::balanced(), Penalty::kl(0.1), Penalty::berg(0.1)] {
        let problem = Barycenter::new(&[cloud.clone(), cloud.clone()]).penalty(penalty);
        assert!(misplaced_share(&converged(problem.on_support(&cpu(), &support)), &expected) < 2e-3);
    }
}

#[test]
fn an_outlier_meets_the_other_measure_half_way() {
    for (seed, distance) in [(0, 1e2), (1, 1e3), (2, 1e4)] {
        let (mut x, y) = (Rng(seed).cloud(30, 3).as_slice().to_vec(), Rng(seed + 9).cloud(29, 3));
        x[..3].fill(distance);
        let support = [&[distance / 2.0; 3], &x[3..], y.as_slice()].concat();
        let [x, support] = [x, support]
            .map(|own| Measure::uniform(Matrix::from_row_major(own.len() / 3, 3, own).unwrap()).unwrap());
        let problem = Barycenter::new(&[x, Measure::uniform(y).unwrap()]);
        for debiased in [true, false] {
            let found = converged(problem.clone().debiased(debiased).on_support(&cpu(), &support));
            assert_close(found.weights()[0], 1.0 / 30.0, 2e-3, "the mass half way");
        }
    }
}

#[test]
fn at_a_tiny_epsilon_two_gaussians_give_the_one_between() {
    let grid = Grid::new(&[100]).unwrap();
    let bump = |mean: f64, width: f64| {
        let weights: Vec<f64> =
            (0..100).map(|i| (-((f64::from(i) / 99.0 - mean) / width).powi(2) / 2.0).exp()).collect();
        let mass: f64 = weights.iter().sum();
        Measure::on_grid(&grid, weights.iter().map(|weight| weight / mass)).unwrap()
    };
    let expected = bump(0.5, 0.06);
    for epsilon in [1e-5, 1e-7, 1e-9] {
        let problem = Barycenter::new(&[bump(0.25, 0.04), bump(0.75, 0.08)]).epsilon(epsilon);
        // The result differs from the continuous barycenter only because each pair's midpoint is rounded to a
        // grid cell.
        assert!(misplaced_share(&converged(problem.on_support(&cpu(), &expected)), &expected) < 0.1);
    }
}

/// Checks a closed form under Berg's penalty at ε = 0. Between Diracs of masses m and 1 at the cost c, the
/// plan moves the mass p = (1 + m) / (2 + c/ρ), and the value's derivative in m is ρ log(m / p). So a
/// barycenter at the cost c from both inputs has the mass m = 1 / (1 + c/ρ).
#[test]
fn under_berg_far_measures_keep_a_mass_that_does_not_vanish_with_epsilon() {
    let [a, b, middle] = [0.0, 4.0, 2.0].map(|x| Measure::new([[x]], [1.0]).unwrap());
    let support = Measure::uniform([[0.0], [2.0], [4.0]]).unwrap();
    let problem = Barycenter::new(&[a, b]).penalty(Penalty::berg(1.0));
    for (epsilon, debiased) in [(1e-4, false), (1e-6, false), (1e-4, true), (1e-6, true)] {
        let problem = problem.clone().epsilon(epsilon).debiased(debiased);
        let mass = converged(problem.on_support(&cpu(), &middle)).mass();
        assert_close(mass, 0.2, 5e-3, "the mass at the middle alone");
        let mass = converged(problem.on_support(&cpu(), &support)).mass();
        // With the inputs' own positions in the support, the barycenter sits there. Let u be an input's ratio
        // of weight to marginal. A barycenter point's ratios are then 2 − u (cost 0) and 18 − u (cost 16),
        // and optimality makes their product 1.
        let u = 10.0 - 65f64.sqrt();
        assert_close(mass, 1.0 / (u * 65f64.sqrt()), 1e-3, "the mass with the ends allowed");
    }
}

#[test]
fn seeded_problems_converge_under_every_penalty() {
    let penalties = ["balanced", "kl:0.3", "tv:1", "berg:0.3", "hellinger:0.3"];
    for seed in 0..40 {
        let mut rng = Rng(seed);
        let (seed, dimension) = (seed as usize, 1 + seed as usize % 3);
        let measure = |len| Measure::new(rng.cloud(len, dimension), rng.weights(len, 1.0)).unwrap();
        let [support, measures @ ..] = [25, 3 + seed, 12, 30].map(measure);
        let problem = Barycenter::new(&measures)
            .penalty(penalties[seed % 5].parse().unwrap())
            .epsilon([1e-2, 1e-3, 1e-4, 1e-6][seed / 10])
            .debiased(seed % 4 > 0);
        converged(problem.on_support(&cpu(), &support));
    }
}
