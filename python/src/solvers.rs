//! The Python `Solver` class, through which the package runs solves, losses and barycenters on a device.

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
use crate::results::{AnySolution, Solved, add_gradients, loss_report, status_report};
use crate::runner::Runner;
use crate::threads::detach;
use crate::work::PyWork;

/// The gradients of Gromov-Wasserstein's limit as ε → ∞ with respect to the points of a and then of b, each
/// with one row per point. A side is left out unless its metric is Euclidean or squared Euclidean.
type Gradients<'py> = Vec<Bound<'py, PyArray2<f64>>>;

/// Returns all the results of a batch, or raises its first error. If the batch has several problems, the
/// message starts with the index of the one that failed.
fn collect_batch<T>(py: Python, results: Vec<ferrot::Result<T>>) -> PyResult<Vec<T>> {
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

/// Returns whether this process was forked from one that had looked for a GPU, and so cannot use any.
#[pyfunction]
pub fn is_cut_off_from_gpus() -> bool {
    BackendName::is_cut_off_from_gpus()
}

#[pyfunction]
pub fn adapters(py: Python) -> Vec<String> {
    py.detach(Device::adapters)
}

/// The support of a barycenter, as Python passes it.
#[derive(FromPyObject)]
enum Support<'py> {
    /// A fixed support, given by the square matrix of costs between the points that all the measures share.
    Costs(InputMatrix<'py>),
    /// The support's points, and whether they are free to move, in which case they are only the barycenter's
    /// initial guess.
    Points(PyRef<'py, PyMeasure>, bool),
}

/// The Python package's handle for running solves: a device, a tolerance, an iteration limit, and a method,
/// which barycenters ignore.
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
    /// Returns a Gromov-Wasserstein solver with this solver's tolerance, iteration limit and method. It
    /// starts from `plan` if that is given, and otherwise from the initialisation that `start` names.
    pub fn gromov_solver(&self, start: &str, plan: Option<InputMatrix>) -> PyResult<Gromov> {
        let start = plan.as_ref().map_or_else(|| parse(start), |plan| matrix(plan).map(Start::Plan))?;
        let method = if self.method == Method::Plain { Method::Plain } else { Method::Auto };
        Ok(Gromov::default()
            .tolerance(self.tolerance)
            .max_iterations(self.max_iterations)
            .start(start)
            .method(method))
    }

    /// Returns the loss called `name`: `transport`, `divergence`, or for an MMD its kernel, such as `energy`.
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
    /// Creates a solver on the device `backend`. `stopping` is the tolerance and the iteration limit, and
    /// `memory_budget` is the kernel cache's size in bytes. `None` for it or for `precision` means the
    /// default. `callback` receives `(iterations, residual, ε)`, and stops a solve by returning a truthy
    /// value.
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

    /// Solves one transport problem. `start` is an optional potential of side b to warm-start from.
    fn solve(&self, py: Python, problem: &PyProblem, start: Option<InputVector>) -> PyResult<Solved> {
        let solver = start
            .iter()
            .fold(self.sinkhorn.clone(), |solver, start| solver.warm_start(start.as_array().iter()));
        Ok(Solved::new(AnySolution::Transport(self.runner.run_here_if(
            py,
            problem.is_brief(),
            |device| solver.solve(device, &problem.problem),
        )?)))
    }

    fn solve_batch(&self, py: Python, problems: Vec<PyRef<PyProblem>>) -> PyResult<Vec<Solved>> {
        let problems: Vec<_> = problems.iter().map(|problem| problem.problem.clone()).collect();
        let found =
            collect_batch(py, self.runner.run(py, |device| self.sinkhorn.solve_batch(device, &problems))?)?;
        Ok(found.into_iter().map(AnySolution::Transport).map(Solved::new).collect())
    }

    fn gromov(
        &self,
        py: Python,
        problem: &PyGromovProblem,
        start: &str,
        plan: Option<InputMatrix>,
    ) -> PyResult<Solved> {
        let solver = self.gromov_solver(start, plan)?;
        Ok(Solved::new(AnySolution::Gromov(
            self.runner.run_here_if(py, problem.is_brief, |device| solver.solve(device, &problem.problem))?,
        )))
    }

    /// Computes the Gromov-Wasserstein value, or its divergence if `debiased`, and returns it in a dict with
    /// the status and, if `gradients` is set, both sides' gradients. `start` is the name of an
    /// initialisation, and an optional starting plan that overrides it.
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
        // A macro, because `GromovDivergence` and `GromovSolution` have methods of the same names but share
        // no trait.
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
        let report = status_report(
            py,
            status,
            solution.iterations(),
            solution.residual(),
            solution.precision(),
            &work,
        )?;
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

    /// Returns the limit of the Gromov-Wasserstein loss (or of its divergence, if `debiased`) as ε → ∞, its
    /// gradients with respect to the points where they exist, and the work done.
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

    /// Evaluates `loss` (`transport`, `divergence` or an MMD's kernel) on each problem, and returns a dict of
    /// results for each. `gradients` says, for side a and for side b, whether to compute that side's
    /// gradient.
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        problems: Vec<PyRef<PyProblem>>,
        loss: &str,
        gradients: [bool; 2],
    ) -> PyResult<Vec<Bound<'py, PyDict>>> {
        let problems: Vec<_> = problems.iter().map(|problem| problem.problem.clone()).collect();
        let loss = self.loss(loss)?;
        let found = collect_batch(
            py,
            self.runner.run(py, |device| ferrot::internals::losses(&loss, device, &problems, gradients))?,
        )?;
        found.iter().map(|found| loss_report(py, found)).collect()
    }

    /// Returns a dict with the conic distance between `a` and `b`, computed as a root of the Sinkhorn
    /// divergence at `epsilon`, and its status. `cone` is the cone's name and its numeric parameters, such as
    /// `("wfr", [delta])`.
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

    /// Rebuilds a pickled solution of `problem` without iterating.
    ///
    /// `vectors` is `[potentials, marginals]`, each for sides a and b. `entries` holds the plan's rows,
    /// columns and masses, which are used only at ε = 0. `space_points` holds the original points of both
    /// spaces if the solution represents a Gromov-Wasserstein plan.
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
        let mut solved = Solved::new(AnySolution::Transport(found));
        if let Some([a, b]) = space_points {
            let points = [matrix(&a)?, matrix(&b)?];
            if points.each_ref().map(Matrix::nrows) != lens {
                return Err(PyValueError::new_err(
                    "points: the stored points do not match the stored plan's shape, so the saved result \
                     is damaged; solve the problem again",
                ));
            }
            solved.space_points = Some(points);
        }
        Ok(solved)
    }

    /// Computes the barycenter of `measures`, weighted by `shares`, and returns a dict with its points,
    /// masses and status. `settings` is the cost's name, ε (`None` for the default), the penalty, and whether
    /// to debias.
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
        let report = status_report(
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
