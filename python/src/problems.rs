//! Measures, spaces and problems.

use std::sync::Arc;

use numpy::PyArray1;
use pyo3::prelude::*;

use crate::convert::{OrRaise, PenaltySpec, Table, Vector, matrix, parse, penalty};

#[pyclass(frozen)]
pub struct Measure(pub ferrot::Measure);

#[pymethods]
impl Measure {
    #[new]
    fn new(points: Table, weights: Vector) -> PyResult<Self> {
        ferrot::Measure::new(matrix(&points)?, weights.as_array().iter()).map(Self).or_raise()
    }

    #[staticmethod]
    fn on_grid(shape: Vec<usize>, weights: Vector) -> PyResult<Self> {
        ferrot::Measure::on_grid(&ferrot::Grid::new(&shape).or_raise()?, weights.as_array().iter())
            .map(Self)
            .or_raise()
    }
}

#[pyclass(frozen)]
pub struct Problem {
    pub problem: ferrot::Problem,
    weights: Arc<[Vec<f64>; 2]>,
}

#[pymethods]
impl Problem {
    #[new]
    fn new(a: &Measure, b: &Measure, cost: &str) -> PyResult<Self> {
        let weights = Arc::new([a, b].map(|measure| measure.0.weights().to_vec()));
        Ok(Self { problem: ferrot::Problem::new(&a.0, &b.0).cost(parse(cost)?), weights })
    }

    #[staticmethod]
    fn from_costs(costs: Table, a: Vector, b: Vector) -> PyResult<Self> {
        let weights = Arc::new([a, b].map(|weights| weights.as_array().to_vec()));
        let problem =
            ferrot::Problem::from_cost_matrix(matrix(&costs)?, &weights[0], &weights[1]).or_raise()?;
        Ok(Self { problem, weights })
    }

    #[getter]
    fn weights<'py>(&self, py: Python<'py>) -> (Bound<'py, PyArray1<f64>>, Bound<'py, PyArray1<f64>>) {
        self.weights.each_ref().map(|weights| PyArray1::from_slice(py, weights)).into()
    }

    fn cost_scale(&self, py: Python, statistic: &str) -> PyResult<f64> {
        let statistic = parse(statistic)?;
        py.detach(|| self.problem.cost_scale(statistic)).or_raise()
    }

    /// ε and ρ are multiples of `unit`.
    fn penalised(&self, epsilon: Option<f64>, a: PenaltySpec, b: PenaltySpec, unit: f64) -> PyResult<Self> {
        let problem = self.problem.clone().penalty_a(penalty(&a)?).penalty_b(penalty(&b)?);
        let problem = epsilon.into_iter().fold(problem, ferrot::Problem::epsilon).scale_strengths(unit);
        Ok(Self { problem, weights: self.weights.clone() })
    }
}

#[pyclass(frozen)]
pub struct Space(ferrot::Space);

#[pymethods]
impl Space {
    #[new]
    fn new(py: Python, measure: &Measure, metric: &str) -> PyResult<Self> {
        let metric = parse(metric)?;
        py.detach(|| ferrot::Space::from_points(&measure.0, metric)).map(Self).or_raise()
    }

    #[staticmethod]
    fn from_distances(distances: Table, weights: Vector) -> PyResult<Self> {
        ferrot::Space::from_distances(matrix(&distances)?, weights.as_array().iter()).map(Self).or_raise()
    }
}

#[pyclass(frozen)]
pub struct GromovProblem(pub ferrot::GromovProblem);

#[pymethods]
impl GromovProblem {
    #[new]
    fn new(a: &Space, b: &Space, exponent: f64, features: Option<(Table, f64)>) -> PyResult<Self> {
        let problem = ferrot::GromovProblem::new(&a.0, &b.0).exponent(exponent);
        Ok(Self(match features {
            Some((costs, trade_off)) => problem.feature_costs(matrix(&costs)?, trade_off),
            None => problem,
        }))
    }

    fn penalised(&self, epsilon: Option<f64>, a: PenaltySpec, b: PenaltySpec) -> PyResult<Self> {
        let problem = self.0.clone().penalty_a(penalty(&a)?).penalty_b(penalty(&b)?);
        Ok(Self(epsilon.into_iter().fold(problem, ferrot::GromovProblem::epsilon)))
    }
}
