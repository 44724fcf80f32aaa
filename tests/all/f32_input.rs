//! Tests matrices stored in f32 against the same numbers stored in f64.

use std::sync::Arc;

use ferrot::{Device, Matrix, Penalty, Precision, Problem, Sinkhorn, Status};

use crate::support::Rng;

#[test]
fn a_matrix_in_f32_shares_its_numbers_and_reads_as_f64() {
    let values: Arc<[f32]> = [0.1, 2.0, 3.0, 4.0, 5.0, 6.0].into();
    let matrix = Matrix::from_f32(2, 3, values.clone()).unwrap();
    assert_eq!(Arc::strong_count(&values), 2);
    assert_eq!((matrix[(0, 0)], matrix.row(1)), (f64::from(0.1f32), &[4.0, 5.0, 6.0][..]));
    assert_eq!(matrix, Matrix::from([[f64::from(0.1f32), 2.0, 3.0], [4.0, 5.0, 6.0]]));
    assert!(Matrix::from_f32(2, 2, values).unwrap_err().to_string().contains("6 numbers do not fill 2 × 2"));
    let bad = Problem::from_cost_matrix(Matrix::from_f32(1, 2, [0.0, f32::NAN]).unwrap(), [1.0], [0.5; 2]);
    assert!(bad.unwrap_err().to_string().contains("row 0, column 1 is NaN"));
}

#[test]
fn costs_in_f32_solve_as_the_same_costs_in_f64() {
    for (big_m, epsilon) in [(0.5, 0.01), (f32::INFINITY, 0.01), (1e30, 1e-4), (1e5, 0.0), (0.5, 0.0)] {
        let mut rng = Rng(4);
        let mut costs: Vec<f32> =
            rng.vector(150 * 131, -0.2, 1.0).into_iter().map(|cost| cost as f32).collect();
        costs.iter_mut().step_by(7).for_each(|cost| *cost = big_m);
        let (a, b) = (rng.weights(150, 1.0), rng.weights(131, 1.0));
        let wide = Matrix::from_row_major(150, 131, costs.iter().map(|&cost| f64::from(cost))).unwrap();
        let narrow = Matrix::from_f32(150, 131, costs).unwrap();
        for penalty in [Penalty::balanced(), Penalty::kl(0.3)] {
            let [found, expected] = [&narrow, &wide].map(|costs| {
                let problem = Problem::from_cost_matrix(costs, &a, &b)
                    .unwrap()
                    .epsilon(epsilon)
                    .penalty(penalty.clone());
                Sinkhorn::default().solve(&Device::cpu(Precision::Auto), &problem).unwrap()
            });
            assert_eq!(found.status(), Status::Converged);
            assert_eq!((found.value(), found.potential_b()), (expected.value(), expected.potential_b()));
        }
    }
}
