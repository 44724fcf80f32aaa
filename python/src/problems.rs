//! Measures, spaces and problems.

use std::sync::Arc;

use ferrot::Matrix;
use numpy::{PyArray1, PyArray2, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::convert::{
    Costs, Indices, InputMatrix, InputVector, Marginals, OrRaise, cost_matrix, indices, matrix, parse,
    penalty, to_numpy,
};
use crate::threads::{detach, interruptible};

fn or_lighter(mass: f64, weights: [&[f64]; 2]) -> f64 {
    if mass == f64::INFINITY { weights.iter().map(|own| own.iter().sum()).fold(mass, f64::min) } else { mass }
}

#[pyclass(frozen, name = "Measure")]
pub struct PyMeasure(pub ferrot::Measure);

#[pymethods]
impl PyMeasure {
    #[new]
    fn new(py: Python, points: InputMatrix, weights: InputVector) -> PyResult<Self> {
        let (points, weights) = (matrix(&points)?, weights.as_array().to_vec());
        detach(py, || ferrot::Measure::new(points, weights)).map(Self)
    }

    #[getter]
    fn points<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        to_numpy(py, self.0.points())
    }

    #[getter]
    fn weights<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, self.0.weights())
    }

    #[getter]
    fn grid_shape(&self) -> Option<Vec<usize>> {
        self.0.grid().map(|grid| grid.shape().to_vec())
    }

    #[getter]
    fn grid_spacing(&self) -> Option<Vec<f64>> {
        self.0.grid().map(|grid| grid.spacing().to_vec())
    }

    #[staticmethod]
    #[pyo3(signature = (shape, weights, spacing = None))]
    fn on_grid(shape: Vec<usize>, weights: InputVector, spacing: Option<Vec<f64>>) -> PyResult<Self> {
        let grid = ferrot::Grid::new(&shape).or_raise()?;
        let grid = spacing.iter().try_fold(grid, |grid, spacing| grid.with_spacing(spacing)).or_raise()?;
        ferrot::Measure::on_grid(&grid, weights.as_array().iter()).map(Self).or_raise()
    }
}

#[pyclass(frozen, name = "Problem")]
pub struct PyProblem {
    pub problem: ferrot::Problem,
    weights: Arc<[Vec<f64>; 2]>,
    origin: ProblemInput,
    is_exact: bool,
    /// The arguments of `penalised`.
    #[pyo3(get)]
    settings: Option<Py<PyTuple>>,
}

/// An exact solve of no more pairs, or coordinates of pairs, ends within a few hundredths of a second.
const MAX_BRIEF_PAIRS: usize = 1 << 14;
const MAX_BRIEF_COORDINATES: usize = 1 << 22;

/// Exact Gromov-Wasserstein between no more points than this in all ends too soon to need watching for Ctrl-C.
const MAX_BRIEF_GROMOV_POINTS: usize = 64;

impl PyProblem {
    /// Whether its solve is too short to need watching for Ctrl-C.
    pub fn is_brief(&self) -> bool {
        let pairs = self.weights[0].len().saturating_mul(self.weights[1].len());
        let dimension =
            if let ProblemInput::Measures([a, _], _) = &self.origin { a.points().ncols() } else { 1 };
        self.is_exact && pairs <= MAX_BRIEF_PAIRS && pairs.saturating_mul(dimension) <= MAX_BRIEF_COORDINATES
    }
}

/// What a problem was made from.
#[derive(Clone)]
enum ProblemInput {
    /// With the cost's name.
    Measures([ferrot::Measure; 2], String),
    Costs(Matrix),
}

#[pymethods]
impl PyProblem {
    #[new]
    fn new(a: &PyMeasure, b: &PyMeasure, cost: &str) -> PyResult<Self> {
        let weights = Arc::new([a, b].map(|measure| measure.0.weights().to_vec()));
        let origin = ProblemInput::Measures([a.0.clone(), b.0.clone()], cost.into());
        Ok(Self {
            problem: ferrot::Problem::new(&a.0, &b.0).cost(parse(cost)?),
            weights,
            origin,
            is_exact: false,
            settings: None,
        })
    }

    #[staticmethod]
    fn from_costs(py: Python, costs: Costs, a: InputVector, b: InputVector) -> PyResult<Self> {
        let weights = Arc::new([a, b].map(|weights| weights.as_array().to_vec()));
        let costs = cost_matrix(&costs)?;
        let problem = detach(py, || ferrot::Problem::from_cost_matrix(&costs, &weights[0], &weights[1]))?;
        Ok(Self { problem, weights, origin: ProblemInput::Costs(costs), is_exact: false, settings: None })
    }

    /// The two measures and the cost's name, unless it has a cost matrix.
    #[getter]
    fn measures(&self) -> Option<(PyMeasure, PyMeasure, &str)> {
        let ProblemInput::Measures([a, b], cost) = &self.origin else { return None };
        Some((PyMeasure(a.clone()), PyMeasure(b.clone()), cost))
    }

    /// A copy of the cost matrix, in the precision that it came in.
    fn costs<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let ProblemInput::Costs(costs) = &self.origin else { return Ok(None) };
        Ok(Some(match costs.as_f32() {
            Some(values) => {
                PyArray1::from_slice(py, values).reshape([costs.nrows(), costs.ncols()])?.into_any()
            }
            None => to_numpy(py, costs)?.into_any(),
        }))
    }

    #[getter]
    fn weights<'py>(&self, py: Python<'py>) -> (Bound<'py, PyArray1<f64>>, Bound<'py, PyArray1<f64>>) {
        self.weights.each_ref().map(|weights| PyArray1::from_slice(py, weights)).into()
    }

    fn cost_scale(&self, py: Python, statistic: &str) -> PyResult<f64> {
        let statistic = parse(statistic)?;
        interruptible(py, || self.problem.cost_scale(statistic))
    }

    /// ε and ρ are multiples of `unit`.
    fn penalised(
        &self,
        epsilon: Option<f64>,
        marginals: Bound<PyAny>,
        counts_entropy: bool,
        unit: f64,
    ) -> PyResult<Self> {
        let (a, b, mass): Marginals = marginals.extract()?;
        let settings = (epsilon, &marginals, counts_entropy, unit).into_pyobject(marginals.py())?.unbind();
        let mut problem = self.problem.clone().penalty_a(penalty(&a)?).penalty_b(penalty(&b)?);
        if let Some(mass) = mass {
            problem = problem.mass(or_lighter(mass, [&self.weights[0], &self.weights[1]]));
        }
        if counts_entropy {
            problem = problem.counting_entropy();
        }
        let problem = epsilon.into_iter().fold(problem, ferrot::Problem::epsilon).scale_strengths(unit);
        Ok(Self {
            problem,
            weights: self.weights.clone(),
            origin: self.origin.clone(),
            is_exact: epsilon == Some(0.0),
            settings: Some(settings),
        })
    }
}

#[pyclass(frozen, name = "Space")]
pub struct PySpace(ferrot::Space);

#[pymethods]
impl PySpace {
    #[new]
    fn new(py: Python, measure: &PyMeasure, metric: &str) -> PyResult<Self> {
        let metric = parse(metric)?;
        interruptible(py, || ferrot::Space::from_points(&measure.0, metric)).map(Self)
    }

    #[staticmethod]
    fn from_distances(py: Python, distances: InputMatrix, weights: InputVector) -> PyResult<Self> {
        let (distances, weights) = (matrix(&distances)?, weights.as_array().to_vec());
        detach(py, || ferrot::Space::from_distances(distances, weights)).map(Self)
    }

    #[staticmethod]
    fn from_graph(
        py: Python,
        ends: [Indices; 2],
        lengths: InputVector,
        weights: InputVector,
    ) -> PyResult<Self> {
        let [from, to] = ends.map(|ends| indices(&ends));
        let (lengths, weights) = (lengths.as_array().to_vec(), weights.as_array().to_vec());
        let edges = from.into_iter().zip(to).zip(lengths).map(|((i, k), length)| (i, k, length));
        interruptible(py, || ferrot::Space::from_graph(edges, weights)).map(Self)
    }

    #[staticmethod]
    fn from_mesh(py: Python, vertices: &PyMeasure, faces: Vec<[usize; 3]>) -> PyResult<Self> {
        interruptible(py, || ferrot::Space::from_mesh(&vertices.0, faces)).map(Self)
    }

    fn distances<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        to_numpy(py, &interruptible(py, || self.0.distances())?)
    }
}

/// What a fused problem compares across the two spaces.
#[derive(FromPyObject)]
enum FusedFeatures<'py> {
    Costs(InputMatrix<'py>),
    Points(InputMatrix<'py>, InputMatrix<'py>),
}

#[pyclass(frozen, name = "GromovProblem")]
pub struct PyGromovProblem {
    pub problem: ferrot::GromovProblem,
    /// Whether its solve is too short to need watching for Ctrl-C.
    pub is_brief: bool,
}

#[pymethods]
impl PyGromovProblem {
    #[new]
    fn new(
        a: &PySpace,
        b: &PySpace,
        mismatch: (f64, bool),
        features: Option<(FusedFeatures, f64)>,
        epsilon: Option<f64>,
        marginals: Marginals,
    ) -> PyResult<Self> {
        let ((exponent, has_kl_loss), (penalty_a, penalty_b, mass)) = (mismatch, marginals);
        let mut problem = ferrot::GromovProblem::new(&a.0, &b.0)
            .exponent(exponent)
            .penalty_a(penalty(&penalty_a)?)
            .penalty_b(penalty(&penalty_b)?);
        if has_kl_loss {
            problem = problem.kl_loss();
        }
        problem = match features {
            Some((FusedFeatures::Costs(costs), trade_off)) => {
                problem.feature_costs(matrix(&costs)?, trade_off)
            }
            Some((FusedFeatures::Points(a, b), trade_off)) => {
                problem.features(matrix(&a)?, matrix(&b)?, trade_off)
            }
            None => problem,
        };
        if let Some(mass) = mass {
            problem = problem.mass(or_lighter(mass, [a.0.weights(), b.0.weights()]));
        }
        let points = a.0.weights().len() + b.0.weights().len();
        let is_brief =
            epsilon == Some(0.0) && exponent == 2.0 && mass.is_none() && points <= MAX_BRIEF_GROMOV_POINTS;
        Ok(Self { problem: epsilon.into_iter().fold(problem, ferrot::GromovProblem::epsilon), is_brief })
    }
}
