//! Tests the fast Gauss transform against the reference backend.

use std::sync::Arc;

use super::{on_every_kernel, prepared, upload};
use crate::backend::reference::Reference;
use crate::device::Device;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::adapters::{Deferred, GaussTransform};
use crate::ops::{Accuracy, Features, INEXACT, Operators, Pass};
use crate::support::{Rng, assert_all_close};

/// Returns two random clouds in cubes of diagonal 1, with the second translated by `shift` along every axis.
fn clouds(lens: [usize; 2], dimension: usize, shift: f64) -> [Matrix; 2] {
    [0, 1].map(|side| Rng(side as u64).cloud(lens[side], dimension).map(|_, _, x| x + side as f64 * shift))
}

/// Returns a bias with noise of ±8ε from point to point, in which some columns have no mass.
fn rough_bias(columns: &Matrix, epsilon: f64) -> Vec<f64> {
    let mut rng = Rng(3);
    let bias = |j: usize| match j % 17 {
        3 => f64::NEG_INFINITY,
        _ => 0.3 * columns[(j, 0)] + epsilon * rng.between(-8.0, 8.0),
    };
    (0..columns.nrows()).map(bias).collect()
}

fn expanded_operators_stay_within_their_tolerance(devices: &[Device]) {
    const SHIFT: f64 = 0.2;
    for (dimension, epsilon, tolerance) in [(1, 0.003, 1e-3), (2, 0.02, 1e-4), (3, 0.1, 1e-3)] {
        let points = clouds([150, 211], dimension, SHIFT);
        let geometry = Geometry::Clouds { points: points.clone(), cost: Cost::SqEuclidean };
        let (reference, accuracy) =
            (Reference::new(geometry.clone()), Accuracy { epsilon, tolerance, may_truncate: true });
        let midpoints = vec![[SHIFT / 2.0, SHIFT / 2.0 + (dimension as f64).sqrt().recip()]; dimension];
        for device in devices {
            let own = device.clone();
            let expanded = GaussTransform::new(
                &prepared(&geometry),
                accuracy,
                midpoints.clone(),
                Box::new(move |half, accuracy| Ok(own.upload(half, accuracy)?.operators)),
                Deferred::new(Box::new(|| -> crate::Result<Arc<dyn Operators>> {
                    panic!("a pass was direct")
                })),
                device.meter(),
            );
            for side in Side::BOTH {
                let (columns, what) = (&points[side.other()], format!("{device:?} in {dimension}-D"));
                let bias = rough_bias(columns, epsilon);
                let pass = Pass { truncation_tolerance: tolerance, ..Pass::exact(side, epsilon, &bias) };
                let run = |operators: &dyn Operators| {
                    let coordinate = |j: usize, k: usize| columns[(j, k)];
                    let means = operators.average(pass, Features::new(dimension, &coordinate)).unwrap();
                    [
                        operators.softmin(pass).unwrap(),
                        operators.mean_cost(pass).unwrap(),
                        means.as_slice().to_vec(),
                    ]
                };
                let (found, expected) = (run(&expanded), run(&reference));
                // Like a truncated pass, the fast Gauss transform may underestimate a row's sum but never
                // overestimate it, so the softmin may only be too high.
                for (found, expected) in found[0].iter().zip(&expected[0]) {
                    let range = -3e-7..epsilon * tolerance + 3e-7;
                    assert!(range.contains(&(found - expected)), "{what}: {found} for {expected}");
                }
                assert_all_close(&found[1], &expected[1], tolerance, &format!("mean cost, {what}"));
                assert_all_close(&found[2], &expected[2], tolerance, &format!("average, {what}"));

                // A softmin on the fast Gauss transform's coarse lattice has no error bound, but must track a
                // smooth change of the columns' bias: here a slope of 0.3 ε per unit length.
                let sloped_bias: Vec<f64> =
                    (0..bias.len()).map(|j| bias[j] + 0.3 * epsilon * columns[(j, 0)]).collect();
                let change = |operators: &dyn Operators| -> Vec<f64> {
                    let [before, after] = [&bias, &sloped_bias].map(|bias| {
                        operators.softmin(Pass { bias, truncation_tolerance: INEXACT, ..pass }).unwrap()
                    });
                    after.iter().zip(before).map(|(after, before)| after - before).collect()
                };
                assert_all_close(
                    &change(&expanded),
                    &change(&reference),
                    0.03 * epsilon,
                    &format!("inexact, {what}"),
                );
            }
        }
    }
}

on_every_kernel!(expanded_operators_stay_within_their_tolerance);

#[test]
fn points_that_the_lattice_leaves_out_keep_their_mass() {
    let (epsilon, tolerance) = (0.01, 1e-4);
    let points =
        clouds([9_000, 8_000], 2, 0.0).map(|own| own.map(|i, _, x| if i % 3_000 == 7 { x + 9.0 } else { x }));
    let bias = rough_bias(&points[Side::B], epsilon);
    let geometry = Geometry::Clouds { points, cost: Cost::SqEuclidean };
    let pass = Pass { truncation_tolerance: tolerance, ..Pass::exact(Side::A, epsilon, &bias) };
    let accuracy = Accuracy { epsilon, tolerance: 1e-3, may_truncate: true };
    let operators = upload(&Device::cpu(crate::Precision::F64), &geometry, accuracy);
    assert!(operators.strategy.expanded_pairs.is_some());
    let expected = Reference::new(geometry).softmin(pass).unwrap();
    assert_all_close(&operators.softmin(pass).unwrap(), &expected, epsilon * tolerance, "softmin");
}
