//! Tests the closed forms in `ferrot::exact`: transport on the line against Sinkhorn at a small ε, and the
//! Bures map and distance between Gaussians against their defining properties.

use ferrot::exact::{Gaussian, on_the_line};
use ferrot::nalgebra::{DMatrix, dmatrix, dvector};
use ferrot::{Cost, Device, Measure, Precision, Sinkhorn};
use proptest::prelude::*;

use crate::oracle::{CloudProblem, converged};
use crate::properties::check;
use crate::support::{Rng, assert_all_close, assert_close};

#[test]
fn sorting_is_the_limit_of_sinkhorn() {
    check(10, (any::<u64>(), 1..20usize, 1..20usize), |(seed, n, m)| {
        let clouds = CloudProblem::random(seed, [n, m], 1, "balanced", 1e-4);
        let [a, b] = clouds.measures();
        for cost in [Cost::SqEuclidean, Cost::Euclidean, Cost::Power(3.0)] {
            let (value, entries) = on_the_line(&a, &b, cost).unwrap();
            let solution = converged(
                Sinkhorn::default()
                    .tolerance(1e-4)
                    .solve(&Device::cpu(Precision::F64), &clouds.problem().cost(cost)),
            );
            // Sinkhorn's value exceeds the exact one by the entropic term, which is between 0 and
            // ε log(1 / smallest weight).
            assert!((-1e-6..5e-4).contains(&(solution.value() - value)) && entries.len() < n + m);
            let sent: Vec<f64> = (0..n)
                .map(|i| entries.iter().filter(|entry| entry.row == i).map(|entry| entry.mass).sum())
                .collect();
            assert_all_close(&sent, a.weights(), 1e-14, "marginal");
        }
    });
    let (line, plane) = (Measure::uniform([[0.0]]).unwrap(), Measure::uniform([[0.0, 0.0]]).unwrap());
    assert!(
        on_the_line(&line, &plane, Cost::Euclidean).is_err()
            && on_the_line(&line, &line, Cost::Power(0.5)).is_err()
    );
    assert!(on_the_line(&line, &line.with_weights([2.0]).unwrap(), Cost::Euclidean).is_err());
}

#[test]
fn the_bures_map_carries_one_gaussian_to_the_other_at_the_distance() {
    check(10, any::<u64>(), |seed| {
        let mut rng = Rng(seed);
        let [from, to] = [(); 2].map(|()| DMatrix::from(rng.cloud(6, 3))).map(|root| root.transpose() * root);
        let (start, end) = (dvector![1.0, 0.0, 2.0], dvector![0.0, -1.0, 0.5]);
        let (a, b) = (
            Gaussian::new(start.clone(), from.clone()).unwrap(),
            Gaussian::new(end.clone(), to.clone()).unwrap(),
        );
        let (matrix, offset) = a.map_to(&b).unwrap();
        // A symmetric positive definite linear map is the gradient of a convex function, so by Brenier's
        // theorem it is the optimal transport map.
        assert!((&matrix - matrix.transpose()).amax() < 1e-9 && matrix.symmetric_eigenvalues().min() > 0.0);
        assert!(
            (&matrix * &from * &matrix - to).amax() < 1e-9
                && (&matrix * &start + offset - &end).amax() < 1e-9
        );
        let moved = matrix - DMatrix::identity(3, 3);
        assert_close(
            a.distance(&b).unwrap().powi(2),
            (&moved * from * &moved).trace() + (start - end).norm_squared(),
            1e-9,
            "distance",
        );
    });
    let flat = Gaussian::new(dvector![0.0, 0.0], dmatrix![1.0, 0.0; 0.0, 0.0]).unwrap();
    assert!(flat.map_to(&flat).is_err() && flat.distance(&flat).unwrap() < 1e-7);
    assert!(Gaussian::new(dvector![0.0, 0.0], dmatrix![1.0, 2.0; 2.0, 1.0]).is_err());
    assert!(Gaussian::new(dvector![0.0], dmatrix![f64::NAN]).is_err());
}
