//! The Python bindings of the library's inputs: measures, metric spaces, and transport and Gromov-Wasserstein
//! problems.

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

/// Returns the mass that a partial plan must move: `mass` itself, or if that is infinite, the total weight of
/// the lighter side.
fn partial_mass(mass: f64, weights: [&[f64]; 2]) -> f64 {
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

/// A transport problem, with the inputs that it was built from, which Python reads back to pickle a result.
#[pyclass(frozen, name = "Problem")]
pub struct PyProblem {
    pub problem: ferrot::Problem,
    weights: Arc<[Vec<f64>; 2]>,
    origin: ProblemInput,
    is_exact: bool,
    /// The problem's ε and penalties, kept for pickling as the arguments of `penalised`:
    /// `(epsilon, marginals, counts_entropy, unit)`. `None` if `penalised` did not make this problem.
    #[pyo3(get)]
    settings: Option<Py<PyTuple>>,
}

/// The most pairs (N·M) in an exact (ε = 0) solve that runs without checks for Ctrl-C. Such a solve ends
/// within a few hundredths of a second.
const MAX_BRIEF_PAIRS: usize = 1 << 14;
/// The largest N·M·dimension, the work of computing the costs, in an exact solve that runs without checks for
/// Ctrl-C.
const MAX_BRIEF_COORDINATES: usize = 1 << 22;

/// The most points, over both spaces, in an exact Gromov-Wasserstein solve that is quick enough to run
/// without checks for Ctrl-C.
const MAX_BRIEF_GROMOV_POINTS: usize = 64;

impl PyProblem {
    /// Returns whether the problem is exact (ε = 0) and small enough to solve without checks for Ctrl-C.
    pub fn is_brief(&self) -> bool {
        let pairs = self.weights[0].len().saturating_mul(self.weights[1].len());
        let dimension =
            if let ProblemInput::Measures([a, _], _) = &self.origin { a.points().ncols() } else { 1 };
        self.is_exact && pairs <= MAX_BRIEF_PAIRS && pairs.saturating_mul(dimension) <= MAX_BRIEF_COORDINATES
    }
}

/// The data that define a transport problem's costs: two measures and a cost function, or a cost matrix.
#[derive(Clone)]
enum ProblemInput {
    /// The measures a and b, and the name of the cost between their points, such as `sqeuclidean`.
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

    /// Returns the measures a and b and the name of the cost, or `None` if the problem has a cost matrix.
    #[getter]
    fn measures(&self) -> Option<(PyMeasure, PyMeasure, &str)> {
        let ProblemInput::Measures([a, b], cost) = &self.origin else { return None };
        Some((PyMeasure(a.clone()), PyMeasure(b.clone()), cost))
    }

    /// Returns a copy of the cost matrix in its original precision, or `None` if the problem has points
    /// instead.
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

    /// Returns a copy of the problem with this ε (`None` for the default) and these `marginals`: both sides'
    /// penalties and any partial mass. The given ε and ρ are multiplied by `unit`, a typical cost or 1.
    /// `counts_entropy` takes the entropy relative to the counting measure instead of the product of the
    /// weights.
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
            problem = problem.mass(partial_mass(mass, [&self.weights[0], &self.weights[1]]));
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

    /// Builds a space of shortest-path distances in a graph. Edge k joins the nodes `ends[0][k]` and
    /// `ends[1][k]`, and has length `lengths[k]`. `weights` has one mass per node.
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

/// The feature term of a fused Gromov-Wasserstein problem: an N × M matrix of costs, or each side's feature
/// vectors, whose squared distances are the costs.
#[derive(FromPyObject)]
enum FusedFeatures<'py> {
    Costs(InputMatrix<'py>),
    Points(InputMatrix<'py>, InputMatrix<'py>),
}

#[pyclass(frozen, name = "GromovProblem")]
pub struct PyGromovProblem {
    pub problem: ferrot::GromovProblem,
    /// Whether the Gromov-Wasserstein problem is quick enough to solve without checks for Ctrl-C: it is
    /// small, with ε = 0, exponent 2 and no partial mass.
    pub is_brief: bool,
}

#[pymethods]
impl PyGromovProblem {
    /// Builds the Gromov-Wasserstein problem between `a` and `b`. `mismatch` is the distortion's exponent,
    /// and whether to use the KL loss instead. `features` is the fused term, with the distortion's weight
    /// against it. An `epsilon` of `None` means the default ε.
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
            problem = problem.mass(partial_mass(mass, [a.0.weights(), b.0.weights()]));
        }
        let points = a.0.weights().len() + b.0.weights().len();
        let is_brief =
            epsilon == Some(0.0) && exponent == 2.0 && mass.is_none() && points <= MAX_BRIEF_GROMOV_POINTS;
        Ok(Self { problem: epsilon.into_iter().fold(problem, ferrot::GromovProblem::epsilon), is_brief })
    }
}
