//! Solutions, and their plans' operators.

use ferrot::{Geodesic, Gradient, GromovSolution, Plan, PlanEntry, Precision, Solution, Status};
use numpy::{PyArray1, PyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::convert::{OrRaise, Table, matrix, to_numpy};

type Array<'py, T> = Bound<'py, PyArray1<T>>;
/// Rows, columns and masses.
type Entries<'py> = (Array<'py, i64>, Array<'py, i64>, Array<'py, f64>);

#[allow(clippy::large_enum_variant, reason = "it lives in a Python object, on the heap")]
pub enum Either {
    Transport(Solution),
    Gromov(GromovSolution),
}

#[pyclass(frozen)]
pub struct Solved(pub Either);

/// How iterations ended, to which the caller adds its results.
pub fn ending(
    py: Python<'_>,
    status: Status,
    iterations: usize,
    residual: f64,
    precision: Precision,
) -> PyResult<Bound<'_, PyDict>> {
    let report = PyDict::new(py);
    report.set_item("status", status.to_string())?;
    report.set_item("n_iter", iterations)?;
    report.set_item("residual", residual)?;
    report.set_item("precision", precision.to_string())?;
    Ok(report)
}

pub fn add_gradients(report: &Bound<'_, PyDict>, [a, b]: [&Gradient; 2]) -> PyResult<()> {
    let py = report.py();
    report.set_item("grad_points", (to_numpy(py, &a.points)?, to_numpy(py, &b.points)?))?;
    report.set_item(
        "grad_weights",
        (PyArray1::from_slice(py, &a.weights), PyArray1::from_slice(py, &b.weights)),
    )
}

fn entries<'py>(py: Python<'py>, entries: &[PlanEntry]) -> Entries<'py> {
    let indices = |index: fn(&PlanEntry) -> usize| {
        PyArray1::from_iter(py, entries.iter().map(|entry| index(entry) as i64))
    };
    (
        indices(|entry| entry.row),
        indices(|entry| entry.column),
        PyArray1::from_iter(py, entries.iter().map(|entry| entry.mass)),
    )
}

impl Solved {
    fn plan(&self, transposed: bool) -> Plan<'_> {
        let plan = match &self.0 {
            Either::Transport(solution) => solution.plan(),
            Either::Gromov(solution) => solution.plan(),
        };
        if transposed { plan.transpose() } else { plan }
    }
}

#[pymethods]
impl Solved {
    fn report<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        // The two kinds of solution have these methods, and no trait, in common.
        macro_rules! report {
            ($found:ident, $($key:literal: $own:ident),+) => {{
                let report = ending(py, $found.status(), $found.iterations(), $found.residual(), $found.precision())?;
                let pair = |a, b| (PyArray1::from_slice(py, a), PyArray1::from_slice(py, b));
                report.set_item("potentials", pair($found.potential_a(), $found.potential_b()))?;
                report.set_item("marginals", pair($found.marginal_a(), $found.marginal_b()))?;
                report.set_item("value", $found.value())?;
                report.set_item("mass", $found.mass())?;
                report.set_item("reg", $found.epsilon())?;
                $(report.set_item($key, $found.$own())?;)+
                Ok(report)
            }};
        }
        match &self.0 {
            Either::Transport(found) => {
                report!(found, "value_linear": transport_cost, "value_bounds": value_bounds)
            }
            Either::Gromov(found) => {
                report!(found, "value_linear": feature_cost, "value_quad": distortion, "value_error": value_error, "distance_error": distance_error)
            }
        }
    }

    fn rho_to_keep_mass(&self) -> Option<f64> {
        if let Either::Transport(solution) = &self.0 { solution.rho_to_keep_mass() } else { None }
    }

    /// Positions, masses, velocities and growth rates.
    fn interpolate<'py>(&self, py: Python<'py>, time: f64) -> PyResult<Bound<'py, PyTuple>> {
        let Either::Transport(solution) = &self.0 else {
            return Err(PyValueError::new_err(
                "a Gromov-Wasserstein plan is between two spaces, so no path joins them",
            ));
        };
        let at = py.detach(|| Geodesic::new(solution)?.at(time)).or_raise()?;
        let [masses, growth_rates] =
            [&at.masses, &at.growth_rates].map(|values| PyArray1::from_slice(py, values));
        (to_numpy(py, &at.positions)?, masses, to_numpy(py, &at.velocities)?, growth_rates).into_pyobject(py)
    }

    fn apply<'py>(
        &self,
        py: Python<'py>,
        transposed: bool,
        features: Table,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let features = matrix(&features)?;
        to_numpy(py, &py.detach(|| self.plan(transposed).apply(features)).or_raise()?)
    }

    fn barycentric_map<'py>(&self, py: Python<'py>, transposed: bool) -> PyResult<Bound<'py, PyArray2<f64>>> {
        to_numpy(py, &py.detach(|| self.plan(transposed).barycentric_map()).or_raise()?)
    }

    fn dense<'py>(&self, py: Python<'py>, transposed: bool) -> PyResult<Bound<'py, PyArray2<f64>>> {
        to_numpy(py, &py.detach(|| self.plan(transposed).to_dense()).or_raise()?)
    }

    fn sparse<'py>(&self, py: Python<'py>, transposed: bool, threshold: f64) -> PyResult<Entries<'py>> {
        Ok(entries(py, &py.detach(|| self.plan(transposed).to_sparse(threshold)).or_raise()?))
    }

    fn top_k<'py>(&self, py: Python<'py>, transposed: bool, k: usize) -> PyResult<Entries<'py>> {
        Ok(entries(py, &py.detach(|| self.plan(transposed).top_k(k)).or_raise()?.concat()))
    }
}
