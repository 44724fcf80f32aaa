//! The solvers, on a device and with a stopping rule.

use ferrot::internals::BackendName;
use ferrot::{
    Barycenter, Cone, Device, Gromov, Loss, LowerBound, Matrix, Method, PlanEntry, Sinkhorn, Start, Work,
};
use numpy::{PyArray1, PyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::convert::{
    Indices, InputMatrix, InputVector, OrRaise, PenaltySpec, indices, matrix, parse, penalty, to_numpy,
};
use crate::problems::{PyGromovProblem, PyMeasure, PyProblem};
use crate::results::{Either, Solved, add_gradients, ending, loss_report};
use crate::runner::Runner;
use crate::threads::detach;
use crate::work::PyWork;

/// A gradient in the points of each side, or none.
type Gradients<'py> = Vec<Bound<'py, PyArray2<f64>>>;

/// A batch's results, or the first error with its problem's number.
fn all_of<T>(py: Python, results: Vec<ferrot::Result<T>>) -> PyResult<Vec<T>> {
    let is_alone = results.len() == 1;
    let numbered = |(index, result): (usize, ferrot::Result<T>)| {
        result.or_raise().map_err(|error| {
            if is_alone {
                return error;
            }
            PyErr::from_type(error.get_type(py), format!("problem {index}: {}", error.value(py)))
        })
    };
    results.into_iter().enumerate().map(numbered).collect()
}

#[pyfunction]
pub fn is_cut_off_from_gpus() -> bool {
    BackendName::is_cut_off_from_gpus()
}

#[pyfunction]
pub fn adapters(py: Python) -> Vec<String> {
    py.detach(Device::adapters)
}

/// Where a barycenter has its mass.
#[derive(FromPyObject)]
enum Support<'py> {
    Costs(InputMatrix<'py>),
    /// With whether they are free, and so only a start.
    Points(PyRef<'py, PyMeasure>, bool),
}

/// A device and a stopping rule.
#[pyclass(frozen)]
pub struct Solver {
    pub runner: Runner,
    #[pyo3(get)]
    tolerance: f64,
    max_iterations: usize,
    method: Method,
    sinkhorn: Sinkhorn,
}

impl Solver {
    pub fn gromov_solver(&self, start: &str, plan: Option<InputMatrix>) -> PyResult<Gromov> {
        let start = plan.as_ref().map_or_else(|| parse(start), |plan| matrix(plan).map(Start::Plan))?;
        let method = if self.method == Method::Plain { Method::Plain } else { Method::Auto };
        Ok(Gromov::default()
            .tolerance(self.tolerance)
            .max_iterations(self.max_iterations)
            .start(start)
            .method(method))
    }

    /// `name` is `transport`, `divergence`, or the kernel of an MMD.
    pub fn loss(&self, name: &str) -> PyResult<Loss> {
        Ok(match name {
            "transport" => Loss::Transport(self.sinkhorn.clone()),
            "divergence" => Loss::Divergence(self.sinkhorn.clone()),
            kernel => Loss::Mmd(parse(kernel)?),
        })
    }
}

#[pymethods]
impl Solver {
    #[new]
    fn new(
        py: Python,
        backend: &str,
        precision: Option<&str>,
        method: &str,
        stopping: (f64, usize),
        memory_budget: Option<usize>,
        callback: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let (backend, precision) = (parse::<BackendName>(backend)?, precision.map(parse).transpose()?);
        let device = detach(py, || backend.open_shared(precision))?;
        let device = memory_budget.into_iter().fold(device, Device::memory_budget);
        let (method, (tolerance, max_iterations)) = (parse(method)?, stopping);
        let sinkhorn = Sinkhorn::default().tolerance(tolerance).max_iterations(max_iterations).method(method);
        Ok(Self { runner: Runner::new(device, callback), tolerance, max_iterations, method, sinkhorn })
    }

    #[getter]
    fn backend(&self) -> String {
        self.runner.device.backend().to_string()
    }

    #[getter]
    fn callback(&self) -> Option<&Py<PyAny>> {
        self.runner.callback.as_ref()
    }

    #[getter]
    fn gpu_failure(&self) -> Option<String> {
        self.runner.device.gpu_failure().map(ToString::to_string)
    }

    fn solve(&self, py: Python, problem: &PyProblem, start: Option<InputVector>) -> PyResult<Solved> {
        let solver = start
            .iter()
            .fold(self.sinkhorn.clone(), |solver, start| solver.warm_start(start.as_array().iter()));
        Ok(Solved::new(Either::Transport(
            self.runner
                .run_here_if(py, problem.is_brief(), |device| solver.solve(device, &problem.problem))?,
        )))
    }

    fn solve_batch(&self, py: Python, problems: Vec<PyRef<PyProblem>>) -> PyResult<Vec<Solved>> {
        let problems: Vec<_> = problems.iter().map(|problem| problem.problem.clone()).collect();
        let found = all_of(py, self.runner.run(py, |device| self.sinkhorn.solve_batch(device, &problems))?)?;
        Ok(found.into_iter().map(Either::Transport).map(Solved::new).collect())
    }

    fn gromov(
        &self,
        py: Python,
        problem: &PyGromovProblem,
        start: &str,
        plan: Option<InputMatrix>,
    ) -> PyResult<Solved> {
        let solver = self.gromov_solver(start, plan)?;
        Ok(Solved::new(Either::Gromov(
            self.runner.run_here_if(py, problem.is_brief, |device| solver.solve(device, &problem.problem))?,
        )))
    }

    fn gromov_loss<'py>(
        &self,
        py: Python<'py>,
        problem: &PyGromovProblem,
        start: (String, Option<InputMatrix>),
        debiased: bool,
        gradients: bool,
    ) -> PyResult<Bound<'py, PyDict>> {
        let solver = self.gromov_solver(&start.0, start.1)?;
        if gradients {
            problem.problem.check_gradients().or_raise()?;
        }
        // A divergence and a solution have these methods, and no trait, in common.
        macro_rules! parts {
            ($found:ident, $solution:expr) => {{
                let gradients =
                    if gradients { Some([$found.gradient_a()?, $found.gradient_b()?]) } else { None };
                Ok((
                    [$found.value(), $found.value_error(), $found.distance_error()],
                    $found.status(),
                    gradients,
                    $solution,
                ))
            }};
        }
        let evaluate = |device: &Device| -> ferrot::Result<_> {
            if debiased {
                let found = solver.divergence(device, &problem.problem)?;
                parts!(found, found.solution().clone())
            } else {
                let found = solver.solve(device, &problem.problem)?;
                parts!(found, found)
            }
        };
        let (([value, error, distance_error], status, gradients, solution), work) =
            self.runner.run(py, |device| Work::of(device, evaluate))?.or_raise()?;
        let report =
            ending(py, status, solution.iterations(), solution.residual(), solution.precision(), &work)?;
        report.set_item("value", value)?;
        report.set_item("value_error", error)?;
        report.set_item("distance_error", distance_error)?;
        report.set_item("reg", solution.epsilon())?;
        report.set_item("rho_to_keep_mass", detach(py, || Ok(solution.rho_to_keep_mass()))?)?;
        gradients.iter().try_for_each(|gradients| add_gradients(&report, gradients.each_ref().map(Some)))?;
        Ok(report)
    }

    fn gromov_lower_bound(&self, py: Python, problem: &PyGromovProblem, bound: &str) -> PyResult<f64> {
        let bound = match bound {
            "eccentricities" => LowerBound::Eccentricities,
            "global-histogram" => LowerBound::GlobalHistogram,
            "local-histograms" => LowerBound::LocalHistograms,
            _ => {
                return Err(PyValueError::new_err(format!(
                    "bound: {bound:?} is none of eccentricities, global-histogram, local-histograms"
                )));
            }
        };
        self.runner.run(py, |device| problem.problem.lower_bound(device, bound))?.or_raise()
    }

    /// The loss at an infinite ε, its gradients in the points if it has them, and its work.
    fn gromov_limit<'py>(
        &self,
        py: Python<'py>,
        problem: &PyGromovProblem,
        debiased: bool,
    ) -> PyResult<(f64, Gradients<'py>, PyWork)> {
        let limit =
            if debiased { ferrot::GromovProblem::debiased_limit } else { ferrot::GromovProblem::limit };
        let found = self.runner.run(py, |device| limit(&problem.problem, device))?.or_raise()?;
        let gradients =
            found.gradient_a.iter().chain(&found.gradient_b).map(|gradient| to_numpy(py, gradient));
        Ok((found.value, gradients.collect::<PyResult<_>>()?, PyWork(found.work)))
    }

    /// `gradients` says for a and for b whether its gradient is wanted.
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        problems: Vec<PyRef<PyProblem>>,
        loss: &str,
        gradients: [bool; 2],
    ) -> PyResult<Vec<Bound<'py, PyDict>>> {
        let problems: Vec<_> = problems.iter().map(|problem| problem.problem.clone()).collect();
        let loss = self.loss(loss)?;
        let found = all_of(
            py,
            self.runner.run(py, |device| ferrot::internals::losses(&loss, device, &problems, gradients))?,
        )?;
        found.iter().map(|found| loss_report(py, found)).collect()
    }

    /// `cone` is a name and its numbers.
    fn cone_distance<'py>(
        &self,
        py: Python<'py>,
        a: &PyMeasure,
        b: &PyMeasure,
        cone: (String, Vec<f64>),
        epsilon: f64,
    ) -> PyResult<Bound<'py, PyDict>> {
        let cone = match (cone.0.as_str(), cone.1.as_slice()) {
            ("gaussian-hellinger", &[rho]) => Cone::GaussianHellinger { rho },
            ("wfr", &[delta]) => Cone::WassersteinFisherRao { delta },
            ("power", &[rho, exponent]) => Cone::Power { rho, exponent },
            ("partial", &[rho, exponent]) => Cone::Partial { rho, exponent },
            _ => {
                return Err(PyValueError::new_err(
                    "cone: must be gaussian-hellinger:RHO, wfr:DELTA, power:RHO:S or partial:RHO:Q",
                ));
            }
        };
        let found =
            self.runner.run(py, |device| cone.distance(&self.sinkhorn, device, &a.0, &b.0, epsilon))?;
        loss_report(py, &found.or_raise()?)
    }

    /// A plan from its stored potentials and marginals, and at ε = 0 its rows, columns and masses.
    fn restore(
        &self,
        py: Python,
        problem: &PyProblem,
        vectors: [[InputVector; 2]; 2],
        entries: (Indices, Indices, InputVector),
        space_points: Option<[InputMatrix; 2]>,
    ) -> PyResult<Solved> {
        let (rows, columns, masses) = entries;
        let vectors = vectors.map(|pair| pair.map(|vector| vector.as_array().to_vec()));
        let pairs = indices(&rows).into_iter().zip(indices(&columns)).zip(masses.as_array());
        let pairs = pairs.map(|((row, column), &mass)| PlanEntry::new(row, column, mass)).collect();
        let found = self
            .runner
            .run(py, |device| self.sinkhorn.restore(device, &problem.problem, vectors, pairs))?
            .or_raise()?;
        let lens = [found.marginal_a().len(), found.marginal_b().len()];
        let mut solved = Solved::new(Either::Transport(found));
        if let Some([a, b]) = space_points {
            let points = [matrix(&a)?, matrix(&b)?];
            if points.each_ref().map(Matrix::nrows) != lens {
                return Err(PyValueError::new_err("points: their numbers are not the plan's"));
            }
            solved.space_points = Some(points);
        }
        Ok(solved)
    }

    /// `settings` are the cost, ε, the penalty and whether to debias.
    fn barycenter<'py>(
        &self,
        py: Python<'py>,
        measures: Vec<PyRef<PyMeasure>>,
        shares: InputVector,
        support: Support,
        settings: (String, Option<f64>, PenaltySpec, bool),
    ) -> PyResult<Bound<'py, PyDict>> {
        let (cost, epsilon, spec, debiased) = settings;
        let measures: Vec<_> = measures.iter().map(|measure| measure.0.clone()).collect();
        let problem = Barycenter::new(&measures)
            .shares(shares.as_array().iter())
            .cost(parse(&cost)?)
            .penalty(penalty(&spec)?)
            .debiased(debiased)
            .tolerance(self.tolerance)
            .max_iterations(self.max_iterations);
        let problem = epsilon.into_iter().fold(problem, Barycenter::epsilon);
        let found = match support {
            Support::Costs(costs) => {
                let costs = matrix(&costs)?;
                self.runner.run(py, |device| problem.on_cost_matrix(device, costs))
            }
            Support::Points(points, is_free) => {
                let (solve, points) =
                    (if is_free { Barycenter::free_support } else { Barycenter::on_support }, &points.0);
                self.runner.run(py, |device| solve(&problem, device, points))
            }
        }?
        .or_raise()?;
        let report = ending(
            py,
            found.status(),
            found.iterations(),
            found.residual(),
            found.precision(),
            found.work(),
        )?;
        report.set_item("reg", found.epsilon())?;
        report.set_item("points", to_numpy(py, found.measure().points())?)?;
        report.set_item("masses", PyArray1::from_slice(py, found.measure().weights()))?;
        report.set_item(
            "smoothed",
            found.measure().grid().map(|_| PyArray1::from_vec(py, found.smoothed_weights())),
        )?;
        Ok(report)
    }
}
