//! Runs each solver off the interpreter's lock, and stops it on Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use ferrot::{BackendName, Barycenter, Device, Gromov, Loss, Precision, Sinkhorn, Start};
use numpy::PyArray1;

use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::convert::{OrRaise, PenaltySpec, Table, Vector, matrix, parse, penalty, to_numpy};
use crate::problems::{GromovProblem, Measure, Problem};
use crate::results::{Either, Solved, ending};

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

#[pyfunction]
pub fn adapters(py: Python) -> Vec<String> {
    py.detach(Device::adapters)
}

/// A device and a stopping rule.
#[pyclass(frozen)]
pub struct Solver {
    device: Device,
    tolerance: f64,
    max_iterations: usize,
    sinkhorn: Sinkhorn,
}

impl Solver {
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
        let sinkhorn =
            Sinkhorn::default().tolerance(tolerance).max_iterations(max_iterations).method(parse(method)?);
        Ok(Self { device, tolerance, max_iterations, sinkhorn })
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
        let start = plan.as_ref().map_or_else(|| parse(start), |plan| matrix(plan).map(Start::Plan))?;
        let solver =
            Gromov::default().tolerance(self.tolerance).max_iterations(self.max_iterations).start(start);
        Ok(Solved(Either::Gromov(self.run(py, |device| solver.solve(device, &problem.0))?.or_raise()?)))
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
            report.set_item("grad_points", (to_numpy(py, &a.points)?, to_numpy(py, &b.points)?))?;
            report.set_item(
                "grad_weights",
                (PyArray1::from_slice(py, &a.weights), PyArray1::from_slice(py, &b.weights)),
            )?;
        }
        Ok(report)
    }

    /// `settings` are the cost, ε, the penalty and whether to debias. A free support is only a start.
    fn barycenter<'py>(
        &self,
        py: Python<'py>,
        measures: Vec<PyRef<Measure>>,
        shares: Vector,
        support: &Measure,
        is_free: bool,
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
        let solve = if is_free { Barycenter::free_support } else { Barycenter::on_support };
        let found = self.run(py, |device| solve(&problem, device, &support.0))?.or_raise()?;
        let report = ending(py, found.status(), found.iterations(), found.residual(), found.precision())?;
        report.set_item("reg", found.epsilon())?;
        report.set_item("points", to_numpy(py, found.measure().points())?)?;
        report.set_item("masses", PyArray1::from_slice(py, found.measure().weights()))?;
        Ok(report)
    }
}
