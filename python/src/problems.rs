//! Measures, spaces and problems.

use std::sync::Arc;

use numpy::{PyArray1, PyArray2};
use pyo3::prelude::*;

use crate::convert::{
    Costs, Marginals, OrRaise, Table, Vector, cost_matrix, matrix, parse, penalty, to_numpy,
};

fn or_lighter(mass: f64, weights: [&[f64]; 2]) -> f64 {
    if mass == f64::INFINITY { weights.iter().map(|own| own.iter().sum()).fold(mass, f64::min) } else { mass }
}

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
    fn from_costs(costs: Costs, a: Vector, b: Vector) -> PyResult<Self> {
        let weights = Arc::new([a, b].map(|weights| weights.as_array().to_vec()));
        let problem =
            ferrot::Problem::from_cost_matrix(cost_matrix(&costs)?, &weights[0], &weights[1]).or_raise()?;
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
    fn penalised(
        &self,
        epsilon: Option<f64>,
        marginals: Marginals,
        counts_entropy: bool,
        unit: f64,
    ) -> PyResult<Self> {
        let (a, b, mass) = marginals;
        let mut problem = self.problem.clone().penalty_a(penalty(&a)?).penalty_b(penalty(&b)?);
        if let Some(mass) = mass {
            problem = problem.mass(or_lighter(mass, [&self.weights[0], &self.weights[1]]));
        }
        if counts_entropy {
            problem = problem.counting_entropy();
        }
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

    #[staticmethod]
    fn from_mesh(py: Python, vertices: &Measure, faces: Vec<[usize; 3]>) -> PyResult<Self> {
        py.detach(|| ferrot::Space::from_mesh(&vertices.0, faces)).map(Self).or_raise()
    }

    fn distances<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        to_numpy(py, &self.0.distances().or_raise()?)
    }
}

/// What a fused problem compares across the two spaces.
#[derive(FromPyObject)]
enum Features<'py> {
    Costs(Table<'py>),
    Points(Table<'py>, Table<'py>),
}

#[pyclass(frozen)]
pub struct GromovProblem(pub ferrot::GromovProblem);

#[pymethods]
impl GromovProblem {
    #[new]
    fn new(
        a: &Space,
        b: &Space,
        exponent: f64,
        features: Option<(Features, f64)>,
        epsilon: Option<f64>,
        marginals: Marginals,
    ) -> PyResult<Self> {
        let (penalty_a, penalty_b, mass) = marginals;
        let mut problem = ferrot::GromovProblem::new(&a.0, &b.0)
            .exponent(exponent)
            .penalty_a(penalty(&penalty_a)?)
            .penalty_b(penalty(&penalty_b)?);
        problem = match features {
            Some((Features::Costs(costs), trade_off)) => problem.feature_costs(matrix(&costs)?, trade_off),
            Some((Features::Points(a, b), trade_off)) => {
                problem.features(matrix(&a)?, matrix(&b)?, trade_off)
            }
            None => problem,
        };
        if let Some(mass) = mass {
            problem = problem.mass(or_lighter(mass, [a.0.weights(), b.0.weights()]));
        }
        Ok(Self(epsilon.into_iter().fold(problem, ferrot::GromovProblem::epsilon)))
    }
}
