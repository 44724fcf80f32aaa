//! Runs each solver off the interpreter's lock, and stops it on Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use ferrot::{BackendName, Barycenter, Device, Gromov, Loss, Method, Precision, Sinkhorn, Start};
use numpy::PyArray1;

use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::convert::{OrRaise, PenaltySpec, Table, Vector, matrix, parse, penalty, to_numpy};
use crate::problems::{GromovProblem, Measure, Problem};
use crate::results::{Either, Solved, add_gradients, ending};

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

#[pyfunction]
pub fn adapters(py: Python) -> Vec<String> {
    py.detach(Device::adapters)
}

#[pyfunction]
pub fn distance_warning(error: f64) -> Option<String> {
    ferrot::GromovSolution::distance_warning(error)
}

/// Where a barycenter has its mass.
#[derive(FromPyObject)]
enum Support<'py> {
    Costs(Table<'py>),
    /// With whether they are free, and so only a start.
    Points(PyRef<'py, Measure>, bool),
}

/// A device and a stopping rule.
#[pyclass(frozen)]
pub struct Solver {
    device: Device,
    tolerance: f64,
    max_iterations: usize,
    method: Method,
    sinkhorn: Sinkhorn,
}

impl Solver {
    fn gromov_solver(&self, start: &str, plan: Option<Table>) -> PyResult<Gromov> {
        let start = plan.as_ref().map_or_else(|| parse(start), |plan| matrix(plan).map(Start::Plan))?;
        let method = if self.method == Method::Plain { Method::Plain } else { Method::Auto };
        Ok(Gromov::default()
            .tolerance(self.tolerance)
            .max_iterations(self.max_iterations)
            .start(start)
            .method(method))
    }

    /// Only the main thread sees signals, so it waits for them while another works.
    fn run<T: Send>(&self, py: Python, work: impl FnOnce(&Device) -> T + Send) -> PyResult<T> {
        let (stop, done, caller) =
            (Arc::new(AtomicBool::new(false)), AtomicBool::new(false), thread::current());
        let device = self.device.clone().interrupted_by(stop.clone());
        py.detach(|| {
            thread::scope(|scope| {
                let worker = scope.spawn(|| {
                    let result = work(&device);
                    done.store(true, Ordering::Release);
                    caller.unpark();
                    result
                });
                let mut signal = Ok(());
                while signal.is_ok() && !done.load(Ordering::Acquire) && !worker.is_finished() {
                    thread::park_timeout(SIGNAL_INTERVAL);
                    signal = Python::attach(|py| py.check_signals());
                }
                stop.store(signal.is_err(), Ordering::Relaxed);
                let result = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                signal.map(|()| result)
            })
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
        tolerance: f64,
        max_iterations: usize,
        memory_budget: Option<usize>,
    ) -> PyResult<Self> {
        static GPU: OnceLock<ferrot::Result<Device>> = OnceLock::new();
        let (backend, precision) = (parse::<BackendName>(backend)?, precision.map(parse).transpose()?);
        backend.check(precision).or_raise()?;
        // Opening a GPU takes longer than many solves, so the process keeps its own.
        let device = py
            .detach(|| match backend {
                BackendName::Gpu => GPU.get_or_init(|| backend.open(None, 0)).clone(),
                _ => backend.open(precision, 0),
            })
            .or_raise()?;
        let device = if precision == Some(Precision::F32) { device.f32_only() } else { device };
        let device = memory_budget.into_iter().fold(device, Device::memory_budget);
        let method = parse(method)?;
        let sinkhorn = Sinkhorn::default().tolerance(tolerance).max_iterations(max_iterations).method(method);
        Ok(Self { device, tolerance, max_iterations, method, sinkhorn })
    }

    #[getter]
    fn backend(&self) -> String {
        self.device.backend().to_string()
    }

    #[getter]
    fn gpu_failure(&self) -> Option<String> {
        self.device.gpu_failure().map(ToString::to_string)
    }

    fn solve(&self, py: Python, problem: &Problem, start: Option<Vector>) -> PyResult<Solved> {
        let solver = start
            .iter()
            .fold(self.sinkhorn.clone(), |solver, start| solver.warm_start(start.as_array().iter()));
        Ok(Solved(Either::Transport(
            self.run(py, |device| solver.solve(device, &problem.problem))?.or_raise()?,
        )))
    }

    fn solve_batch(&self, py: Python, problems: Vec<PyRef<Problem>>) -> PyResult<Vec<Solved>> {
        let problems: Vec<_> = problems.iter().map(|problem| problem.problem.clone()).collect();
        let solved = |(index, result): (usize, ferrot::Result<_>)| match result.or_raise() {
            Ok(solution) => Ok(Solved(Either::Transport(solution))),
            Err(error) => {
                Err(PyErr::from_type(error.get_type(py), format!("problem {index}: {}", error.value(py))))
            }
        };
        self.run(py, |device| self.sinkhorn.solve_batch(device, &problems))?
            .into_iter()
            .enumerate()
            .map(solved)
            .collect()
    }

    fn gromov(
        &self,
        py: Python,
        problem: &GromovProblem,
        start: &str,
        plan: Option<Table>,
    ) -> PyResult<Solved> {
        let solver = self.gromov_solver(start, plan)?;
        Ok(Solved(Either::Gromov(self.run(py, |device| solver.solve(device, &problem.0))?.or_raise()?)))
    }

    fn gromov_loss<'py>(
        &self,
        py: Python<'py>,
        problem: &GromovProblem,
        start: (String, Option<Table>),
        debiased: bool,
        gradients: bool,
    ) -> PyResult<Bound<'py, PyDict>> {
        let solver = self.gromov_solver(&start.0, start.1)?;
        if gradients {
            problem.0.check_gradients().or_raise()?;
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
                let found = solver.divergence(device, &problem.0)?;
                parts!(found, found.solution().clone())
            } else {
                let found = solver.solve(device, &problem.0)?;
                parts!(found, found)
            }
        };
        let ([value, error, distance_error], status, gradients, solution) =
            self.run(py, evaluate)?.or_raise()?;
        let report = ending(py, status, solution.iterations(), solution.residual(), solution.precision())?;
        report.set_item("value", value)?;
        report.set_item("value_error", error)?;
        report.set_item("distance_error", distance_error)?;
        report.set_item("reg", solution.epsilon())?;
        gradients.iter().try_for_each(|gradients| add_gradients(&report, gradients.each_ref()))?;
        Ok(report)
    }

    /// `loss` is `transport`, `divergence`, or the kernel of an MMD.
    fn loss<'py>(
        &self,
        py: Python<'py>,
        problem: &Problem,
        loss: &str,
        gradients: bool,
    ) -> PyResult<Bound<'py, PyDict>> {
        let loss = match loss {
            "transport" => Loss::Transport(self.sinkhorn.clone()),
            "divergence" => Loss::Divergence(self.sinkhorn.clone()),
            kernel => Loss::Mmd(parse(kernel)?),
        };
        let evaluate = if gradients { Loss::value_and_gradients } else { Loss::value };
        let found = self.run(py, |device| evaluate(&loss, device, &problem.problem))?.or_raise()?;
        let report = ending(py, found.status(), found.iterations(), found.residual(), found.precision())?;
        report.set_item("value", found.value())?;
        report.set_item("value_bounds", found.solution().map(|_| found.value_bounds()))?;
        report.set_item(
            "rho_to_keep_mass",
            found.solution().and_then(|solution| solution.rho_to_keep_mass()),
        )?;
        report.set_item("reg", found.solution().map(|solution| solution.epsilon()))?;
        if let (Some(a), Some(b)) = (found.gradient_a(), found.gradient_b()) {
            add_gradients(&report, [a, b])?;
        }
        Ok(report)
    }

    /// `settings` are the cost, ε, the penalty and whether to debias.
    fn barycenter<'py>(
        &self,
        py: Python<'py>,
        measures: Vec<PyRef<Measure>>,
        shares: Vector,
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
                self.run(py, |device| problem.on_cost_matrix(device, costs))
            }
            Support::Points(points, is_free) => {
                let (solve, points) =
                    (if is_free { Barycenter::free_support } else { Barycenter::on_support }, &points.0);
                self.run(py, |device| solve(&problem, device, points))
            }
        }?
        .or_raise()?;
        let report = ending(py, found.status(), found.iterations(), found.residual(), found.precision())?;
        report.set_item("reg", found.epsilon())?;
        report.set_item("points", to_numpy(py, found.measure().points())?)?;
        report.set_item("masses", PyArray1::from_slice(py, found.measure().weights()))?;
        Ok(report)
    }
}
