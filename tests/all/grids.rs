//! Tests measures on grids, which use the separable softmin, against the reference backend and against the
//! same cells given as point clouds.

use ferrot::{Device, Grid, Loss, Measure, Penalty, Problem, Sinkhorn};

use crate::oracle::{by_precision, converged, solve, tight};
use crate::support::{Rng, assert_all_close, assert_close};

/// Returns a random measure on `grid` in which the first quarter of the cells, and about a fifth of the rest,
/// have zero weight.
fn image(grid: &Grid, seed: u64) -> Measure {
    let (len, mut rng) = (grid.shape().iter().product::<usize>(), Rng(seed));
    let weights =
        (0..len).map(|cell| if cell < len / 4 { 0.0 } else { rng.between(-0.25, 1.0).max(0.0) / len as f64 });
    Measure::on_grid(grid, weights.collect::<Vec<_>>()).unwrap()
}

fn as_cloud(measure: &Measure) -> Measure {
    Measure::new(measure.points(), measure.weights()).unwrap()
}

fn a_grid_gives_what_its_points_give(device: &Device) {
    let grid = |shape: &[usize]| Grid::new(shape).unwrap();
    let stretched = grid(&[5, 9]).with_spacing(&[0.3, 0.05]).unwrap();
    for (from, to, epsilon) in [
        (grid(&[33]), grid(&[20]), 0.02),
        (grid(&[17, 6]), stretched, 0.03),
        (grid(&[3, 37]), grid(&[1, 35]), 0.01),
        (grid(&[3, 5, 4]), grid(&[6, 2, 5]), 0.05),
    ] {
        let (a, b) = (image(&from, 1), image(&to, 2));
        let [on_grids, on_points] = [Problem::new(&a, &b), Problem::new(&as_cloud(&a), &as_cloud(&b))]
            .map(|problem| problem.epsilon(epsilon).penalty(Penalty::kl(0.5)));
        let (found, expected) = (solve(device, &on_grids), solve(&Device::reference(), &on_points));
        let tolerance = by_precision(device, 1e-9, 5e-5);
        assert_close(found.value(), expected.value(), tolerance / 10.0, "value");
        assert_close(found.transport_cost(), expected.transport_cost(), tolerance / 10.0, "transport cost");
        assert_all_close(found.potential_a(), expected.potential_a(), tolerance, "potential");
        assert_all_close(
            found.plan().barycentric_map().unwrap().as_slice(),
            expected.plan().barycentric_map().unwrap().as_slice(),
            tolerance,
            "map",
        );
        assert_all_close(
            found.plan().to_dense().unwrap().as_slice(),
            expected.plan().to_dense().unwrap().as_slice(),
            tolerance / 10.0,
            "plan",
        );

        let [found, expected] =
            [(device, &on_grids), (&Device::reference(), &on_points)].map(|(device, problem)| {
                Loss::Divergence(tight(device)).value_and_gradients(device, problem).unwrap()
            });
        assert_close(found.value(), expected.value(), tolerance / 10.0, "divergence");
        assert_all_close(
            &found.gradient_b().unwrap().weights,
            &expected.gradient_b().unwrap().weights,
            tolerance,
            "gradient",
        );
    }
}

/// Checks the separable softmin against the reference backend over a range of ε. It sums each axis in blocks
/// that shrink, down to one input, as ε falls, and must be exact to rounding at every block length.
fn any_epsilon_suits_the_separable_softmin(device: &Device) {
    let grid = Grid::new(&[9, 70]).unwrap();
    let (a, b) = (image(&grid, 3), image(&grid, 4));
    for epsilon in [1.0, 2e-2, 4e-3, 1e-3, 1e-5] {
        let solver = Sinkhorn::default()
            .method(ferrot::Method::Plain)
            .max_iterations(1)
            .warm_start(Rng(5).vector(630, -0.3, 0.3));
        let problem = Problem::new(&a, &b).epsilon(epsilon).penalty(Penalty::kl(1.0));
        let [found, expected] =
            [device, &Device::reference()].map(|device| solver.solve(device, &problem).unwrap());
        assert_all_close(
            found.potential_a(),
            expected.potential_a(),
            by_precision(device, 1e-13, 1e-6),
            "softmin",
        );
    }
}

on_every_backend!(a_grid_gives_what_its_points_give, any_epsilon_suits_the_separable_softmin);

/// Checks that a problem with a million cells in each measure converges. As point clouds they would take
/// minutes per pass at this ε.
#[test]
fn a_large_volume_solves() {
    let grid = Grid::new(&[100, 100, 100]).unwrap();
    let problem = Problem::new(&image(&grid, 1), &image(&grid, 2)).epsilon(0.2).penalty(Penalty::kl(1.0));
    assert!(
        converged(Sinkhorn::default().solve(&Device::cpu(ferrot::Precision::F32), &problem)).mass() > 0.1
    );
}

#[test]
fn bad_grids_are_refused() {
    for shape in [&[][..], &[0, 3], &[2, 2, 2, 2], &[usize::MAX, 2]] {
        assert!(Grid::new(shape).is_err());
    }
    assert!(Grid::new(&[2]).unwrap().with_spacing(&[0.0]).is_err());
    assert!(Measure::on_grid(&Grid::new(&[2, 2]).unwrap(), [1.0; 3]).is_err());
}
