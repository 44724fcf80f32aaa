//! Tests entropic solves against the reference solutions in `tests/cases/entropic.json`. CVXPY and Clarabel
//! computed them from the primal conic programs, with values accurate to 1e-8 and marginals to 1e-5.

use ferrot::{Device, Matrix, Measure, Problem, Sinkhorn};
use serde_json::Value;

use crate::oracle::{by_precision, solve};
use crate::support::{assert_all_close, assert_close};

pub fn numbers(list: &Value) -> Vec<f64> {
    list.as_array().unwrap().iter().map(|number| number.as_f64().unwrap()).collect()
}

pub fn matrix(rows: &Value) -> Matrix {
    let rows: Vec<_> = rows.as_array().unwrap().iter().map(numbers).collect();
    Matrix::from_row_major(rows.len(), rows[0].len(), rows.concat()).unwrap()
}

/// Returns each problem of `tests/cases/entropic.json` with its reference results, as a JSON object.
pub fn entropic() -> Vec<(Problem, Value)> {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../cases/entropic.json")).unwrap();
    assert_eq!(cases.len(), 24);
    let problem = |case: &Value| {
        let [a, b] =
            [("x", "a"), ("y", "b")].map(|(x, a)| Measure::new(matrix(&case[x]), numbers(&case[a])).unwrap());
        let text = |key: &str| case[key].as_str().unwrap();
        Problem::new(&a, &b)
            .cost(text("cost").parse().unwrap())
            .epsilon(case["eps"].as_f64().unwrap())
            .penalty_a(text("penalty_a").parse().unwrap())
            .penalty_b(text("penalty_b").parse().unwrap())
    };
    cases.iter().map(|case| (problem(case), case["expect"].clone())).collect()
}

fn solutions_match_the_conic_solver(device: &Device) {
    for (index, (problem, expect)) in entropic().iter().enumerate() {
        let (solution, what) = (solve(device, problem), format!("case {index}"));
        let (tight, loose) = (by_precision(device, 1e-7, 1e-4), by_precision(device, 1e-5, 1e-4));
        assert_close(solution.value(), expect["value"].as_f64().unwrap(), tight, &what);
        let rough = Sinkhorn::default().tolerance(0.05).solve(device, problem).unwrap();
        for (lower, upper) in [solution.value_bounds(), rough.value_bounds()] {
            let value = expect["value"].as_f64().unwrap();
            assert!(
                lower - 1e-7 <= value && value <= upper + 1e-7 && upper.is_finite(),
                "{what}: {lower} to {upper}"
            );
        }
        assert_close(solution.transport_cost(), expect["transport_cost"].as_f64().unwrap(), loose, &what);
        assert_close(solution.mass(), expect["mass"].as_f64().unwrap(), loose, &what);
        assert_all_close(solution.marginal_a(), &numbers(&expect["marginal_a"]), loose, &what);
        assert_all_close(solution.marginal_b(), &numbers(&expect["marginal_b"]), loose, &what);
        let parts = solution.transport_cost()
            + solution.penalty_a()
            + solution.penalty_b()
            + solution.regularization();
        assert_close(parts, solution.value(), tight, &what);
    }
}

on_every_backend!(solutions_match_the_conic_solver);
