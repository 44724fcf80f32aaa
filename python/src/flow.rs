//! The Python binding of `ferrot::Flow`, which moves particles by gradient descent on a loss.

use std::sync::{Mutex, MutexGuard};

use ferrot::Evaluation;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::convert::OrRaise;
use crate::fork::ProcessOwned;
use crate::problems::{PyGromovProblem, PyMeasure, PyProblem};
use crate::results::loss_report;
use crate::solvers::Solver;
use crate::work::PyWork;

/// The loss that a flow minimises, extracted from a Python tuple.
#[derive(FromPyObject)]
enum FlowKind<'py> {
    /// A transport problem, and the name of its loss: `transport`, `divergence`, or the kernel of an MMD.
    Measures(PyRef<'py, PyProblem>, String),
    /// A Gromov-Wasserstein problem, and whether to minimise its debiased divergence instead of its value.
    Spaces(PyRef<'py, PyGromovProblem>, bool),
}

/// A gradient flow in progress, with the solver whose device and callback its steps use.
#[pyclass(frozen, name = "Flow")]
pub struct PyFlow {
    flow: ProcessOwned<Mutex<ferrot::Flow>>,
    solver: Py<Solver>,
}

impl PyFlow {
    fn lock(&self) -> PyResult<MutexGuard<'_, ferrot::Flow>> {
        self.flow.try_lock().map_err(|_| {
            PyRuntimeError::new_err(
                "the flow is in the middle of a step; \
                 do not use it from a callback or another thread until the step returns",
            )
        })
    }
}

#[pymethods]
impl PyFlow {
    /// Starts a gradient flow that minimises the loss `descended`. `rates` holds the step sizes of the
    /// positions and of the masses, with `None` for the default.
    #[new]
    fn new(py: Python, solver: Py<Solver>, descended: FlowKind, rates: [Option<f64>; 2]) -> PyResult<Self> {
        let own = solver.get();
        let flow = match descended {
            FlowKind::Measures(problem, loss) => {
                let (problem, loss) = (&problem.problem, own.loss(&loss)?);
                own.runner.run(py, |device| ferrot::Flow::new(loss, device, problem))
            }
            FlowKind::Spaces(problem, debiased) => {
                let (problem, gromov) = (&problem.problem, own.gromov_solver("auto", None)?);
                let start = if debiased { ferrot::Flow::gromov_divergence } else { ferrot::Flow::gromov };
                own.runner.run(py, |device| start(gromov, device, problem))
            }
        }?
        .or_raise()?;
        let flow = rates[0].into_iter().fold(flow, ferrot::Flow::position_rate);
        let flow = rates[1].into_iter().fold(flow, ferrot::Flow::mass_rate);
        Ok(Self { flow: ProcessOwned::new(Mutex::new(flow)), solver })
    }

    /// Returns a dict with the flow's loss at its current particles, after first taking one gradient step if
    /// `steps` is true.
    fn evaluate<'py>(&self, py: Python<'py>, steps: bool) -> PyResult<Bound<'py, PyDict>> {
        let solver = self.solver.get();
        if self.flow.is_inherited() && solver.runner.device.backend() == ferrot::Backend::Gpu {
            return Err(PyRuntimeError::new_err(
                "this flow is on the GPU of the parent process, which a forked process cannot use; \
                 create a new Flow in this process",
            ));
        }
        let flow = &mut *self.lock()?;
        let advance = |_: &_| -> ferrot::Result<Evaluation> {
            match steps.then(|| flow.step()).transpose()? {
                Some(before) if before.status() == ferrot::Status::Cancelled => Ok(before),
                _ => flow.evaluation(),
            }
        };
        loss_report(py, &solver.runner.run(py, advance)?.or_raise()?)
    }

    #[getter]
    fn measure(&self) -> PyResult<PyMeasure> {
        Ok(PyMeasure(self.lock()?.measure().clone()))
    }

    #[getter]
    fn work(&self) -> PyResult<PyWork> {
        Ok(PyWork(self.lock()?.work().clone()))
    }

    #[getter]
    fn step_share(&self) -> PyResult<f64> {
        Ok(self.lock()?.step_share())
    }
}
