//! The Python bindings of the library's results: reports as dicts, the operators of a lazy plan, and
//! geodesics.

use ferrot::internals::{self, Response};
use ferrot::{
    Evaluation, Gradient, GromovSolution, Matrix, Plan, PlanEntry, Precision, Solution, Status, Work,
};
use numpy::{PyArray1, PyArray2, PyArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::convert::{Indices, InputMatrix, InputVector, OrRaise, indices, matrix, to_numpy};
use crate::fork::ProcessOwned;
use crate::problems::PyMeasure;
use crate::threads::{detach, interruptible};
use crate::work::PyWork;

/// The most entries in a dense plan that is quick enough to compute without checks for Ctrl-C.
const MAX_BRIEF_ENTRIES: usize = 1 << 16;

type OutputArray<'py, T> = Bound<'py, PyArray1<T>>;
/// A plan's entries in coordinate (COO) format: arrays of row indices, column indices and masses.
type SparseTriplets<'py> = (OutputArray<'py, i64>, OutputArray<'py, i64>, OutputArray<'py, f64>);

/// The solution of either a transport problem or a Gromov-Wasserstein problem.
#[allow(clippy::large_enum_variant, reason = "it lives in a Python object, on the heap")]
pub enum AnySolution {
    Transport(Solution),
    Gromov(GromovSolution),
}

/// A solution held for Python, which evaluates its plan on demand. In the methods, `transposed` selects the
/// plan from b to a.
#[pyclass(frozen)]
pub struct Solved {
    found: ProcessOwned<AnySolution>,
    /// The original points of both spaces, if this is a Gromov-Wasserstein result that was unpickled as an
    /// equivalent transport solution. Barycentric maps then average these points. `None` for any other
    /// solution.
    pub space_points: Option<[Matrix; 2]>,
}

/// Returns a new report dict with how a solve ended: its status, iteration count, residual, precision and
/// work. The caller adds its own results.
pub fn status_report<'py>(
    py: Python<'py>,
    status: Status,
    iterations: usize,
    residual: f64,
    precision: Precision,
    work: &Work,
) -> PyResult<Bound<'py, PyDict>> {
    let report = PyDict::new(py);
    report.set_item("status", status.to_string())?;
    report.set_item("n_iter", iterations)?;
    report.set_item("residual", residual)?;
    report.set_item("precision", precision.to_string())?;
    report.set_item("work", PyWork(work.clone()))?;
    Ok(report)
}

/// Adds `grad_points` and `grad_weights` to `report`, each as a pair for sides a and b, with `None` for a
/// side that has no gradient.
pub fn add_gradients(report: &Bound<'_, PyDict>, gradients: [Option<&Gradient>; 2]) -> PyResult<()> {
    let py = report.py();
    let [a, b] = gradients.map(|own| own.map(|own| to_numpy(py, &own.points)).transpose());
    report.set_item("grad_points", (a?, b?))?;
    let [a, b] = gradients.map(|own| own.map(|own| PyArray1::from_slice(py, &own.weights)));
    report.set_item("grad_weights", (a, b))
}

/// Returns a loss's results as a Python dict: how its solves ended, its value and bounds, ε, and any
/// gradients.
pub fn loss_report<'py>(py: Python<'py>, found: &Evaluation) -> PyResult<Bound<'py, PyDict>> {
    let report = status_report(
        py,
        found.status(),
        found.iterations(),
        found.residual(),
        found.precision(),
        found.work(),
    )?;
    report.set_item("value", found.value())?;
    report.set_item("value_bounds", found.solution().map(|_| found.value_bounds()))?;
    report.set_item(
        "rho_to_keep_mass",
        detach(py, || Ok(found.solution().and_then(Solution::rho_to_keep_mass)))?,
    )?;
    report.set_item("reg", found.solution().map(Solution::epsilon))?;
    let gradients = [found.gradient_a(), found.gradient_b()];
    if gradients.iter().any(Option::is_some) {
        add_gradients(&report, gradients)?;
    }
    Ok(report)
}

fn entries<'py>(py: Python<'py>, entries: &[PlanEntry]) -> SparseTriplets<'py> {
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
    pub fn new(found: AnySolution) -> Self {
        Self { found: ProcessOwned::new(found), space_points: None }
    }

    /// Returns the transport solution. For a Gromov-Wasserstein solution it raises `ValueError`, with
    /// `consequence` completing the message.
    fn transport(&self, consequence: &str) -> PyResult<&Solution> {
        match &*self.found {
            AnySolution::Transport(solution) => Ok(solution),
            AnySolution::Gromov(_) => Err(PyValueError::new_err(format!(
                "a Gromov-Wasserstein plan is between two spaces, so {consequence}"
            ))),
        }
    }

    fn plan(&self, transposed: bool) -> Plan<'_> {
        let plan = match &*self.found {
            AnySolution::Transport(solution) => solution.plan(),
            AnySolution::Gromov(solution) => solution.plan(),
        };
        let plan = self.space_points.iter().fold(plan, Plan::between);
        if transposed { plan.transpose() } else { plan }
    }
}

#[pymethods]
impl Solved {
    /// Returns a dict with how the solve ended, its potentials, marginals, mass and ε, and its value and the
    /// parts of that value.
    fn report<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        // A macro, because `Solution` and `GromovSolution` have methods of the same names but share no trait.
        macro_rules! report {
            ($found:ident, $($key:literal: $own:ident),+) => {{
                let report = status_report(
                    py,
                    $found.status(),
                    $found.iterations(),
                    $found.residual(),
                    $found.precision(),
                    $found.work(),
                )?;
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
        match &*self.found {
            AnySolution::Transport(found) => {
                report!(found, "value_linear": transport_cost, "value_bounds": value_bounds)
            }
            AnySolution::Gromov(found) => {
                report!(
                    found,
                    "value_linear": feature_cost,
                    "value_quad": distortion,
                    "value_error": value_error,
                    "distance_error": distance_error
                )
            }
        }
    }

    fn rho_to_keep_mass(&self, py: Python) -> PyResult<Option<f64>> {
        detach(py, || {
            Ok(match &*self.found {
                AnySolution::Transport(solution) => solution.rho_to_keep_mass(),
                AnySolution::Gromov(solution) => solution.rho_to_keep_mass(),
            })
        })
    }

    /// Returns whether the solution was computed in a parent process, before this one was forked.
    #[getter]
    fn is_inherited(&self) -> bool {
        self.found.is_inherited()
    }

    fn geodesic(&self, py: Python) -> PyResult<PyGeodesic> {
        let solution = self.transport("no path joins them")?;
        interruptible(py, || ferrot::Geodesic::new(solution)).map(PyGeodesic)
    }

    fn weight_gradients<'py>(&self, py: Python<'py>) -> PyResult<[OutputArray<'py, f64>; 2]> {
        let solution = self.transport("ask gromov_loss for its gradients")?;
        let gradients = interruptible(py, || Ok([solution.gradient_a()?, solution.gradient_b()?]))?;
        Ok(gradients.map(|gradient| PyArray1::from_vec(py, gradient.weights)))
    }

    /// Returns, for each point of a and of b, the derivative of its Sinkhorn update with respect to its
    /// softmin, for implicit differentiation of the solution.
    fn update_slopes<'py>(&self, py: Python<'py>) -> PyResult<[OutputArray<'py, f64>; 2]> {
        let slopes = internals::update_slopes(self.transport("it has no such derivative")?).or_raise()?;
        Ok(slopes.map(|own| PyArray1::from_vec(py, own)))
    }

    /// Returns whether the solution, found in f32, must be solved again in f64 for its derivatives to be
    /// accurate.
    fn needs_f64_to_respond(&self, py: Python<'_>) -> PyResult<bool> {
        let solution = self.transport("it has no such derivative")?;
        interruptible(py, || Ok(internals::needs_f64_to_respond(solution)))
    }

    /// Solves Sinkhorn's fixed-point equations linearised at this solution, for implicit differentiation.
    ///
    /// `loads` are the changes of each side's softmins at fixed potentials, divided by ε, and `mass_load` is
    /// the right-hand side of a partial plan's mass constraint. Returns the changes of both potentials and of
    /// that constraint's Lagrange multiplier, all divided by ε, and whether the linear solve converged.
    fn respond<'py>(
        &self,
        py: Python<'py>,
        loads: [InputVector; 2],
        mass_load: f64,
    ) -> PyResult<([OutputArray<'py, f64>; 2], f64, bool)> {
        let (solution, loads) =
            (self.transport("it has no such derivative")?, loads.map(|own| own.as_array().to_vec()));
        let Response { potentials, price, status } =
            interruptible(py, || internals::respond(solution, &loads, mass_load))?;
        Ok((potentials.map(|own| PyArray1::from_vec(py, own)), price, status == Status::Converged))
    }

    /// Evaluates the barycentric map at new `points` of side a, or of side b if `transposed`.
    fn map_points<'py>(
        &self,
        py: Python<'py>,
        transposed: bool,
        points: InputMatrix,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let (solution, points) = (
            self.transport("it cannot map new points; call barycentric_map() without points")?,
            matrix(&points)?,
        );
        to_numpy(
            py,
            &interruptible(py, || {
                if transposed { solution.map_b_at(points) } else { solution.map_a_at(points) }
            })?,
        )
    }

    /// Returns a measure and a potential for each side, whose entropic transport plan under the squared
    /// distance equals this Gromov-Wasserstein plan. It is used to pickle the plan. Returns `None` unless
    /// this is a Gromov-Wasserstein solve that ended on low-rank factors of the distances.
    fn as_transport<'py>(&self, py: Python<'py>) -> Option<[(PyMeasure, OutputArray<'py, f64>); 2]> {
        let AnySolution::Gromov(solution) = &*self.found else { return None };
        Some(
            solution
                .as_transport()?
                .map(|(measure, potential)| (PyMeasure(measure), PyArray1::from_vec(py, potential))),
        )
    }

    /// Returns the points of both spaces of a Gromov-Wasserstein solution. Returns `None` for a transport
    /// solution, or if either space has only distances.
    fn space_points<'py>(&self, py: Python<'py>) -> PyResult<Option<[Bound<'py, PyArray2<f64>>; 2]>> {
        let AnySolution::Gromov(solution) = &*self.found else { return Ok(None) };
        let [Some(a), Some(b)] = solution.points() else { return Ok(None) };
        Ok(Some([to_numpy(py, a)?, to_numpy(py, b)?]))
    }

    fn rows<'py>(
        &self,
        py: Python<'py>,
        transposed: bool,
        rows: Indices,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let rows = indices(&rows);
        to_numpy(py, &interruptible(py, || self.plan(transposed).rows(&rows))?)
    }

    fn sample<'py>(
        &self,
        py: Python<'py>,
        transposed: bool,
        count: usize,
        seed: u64,
    ) -> PyResult<(OutputArray<'py, i64>, OutputArray<'py, i64>)> {
        let pairs = interruptible(py, || self.plan(transposed).sample(count, seed))?;
        Ok([0, 1].map(|end| PyArray1::from_iter(py, pairs.iter().map(|pair| pair[end] as i64))).into())
    }

    fn apply<'py>(
        &self,
        py: Python<'py>,
        transposed: bool,
        features: InputMatrix,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let features = matrix(&features)?;
        to_numpy(py, &interruptible(py, || self.plan(transposed).apply(features))?)
    }

    fn barycentric_map<'py>(&self, py: Python<'py>, transposed: bool) -> PyResult<Bound<'py, PyArray2<f64>>> {
        to_numpy(py, &interruptible(py, || self.plan(transposed).barycentric_map())?)
    }

    fn dense<'py>(&self, py: Python<'py>, transposed: bool) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let plan = self.plan(transposed);
        let shape = [plan.nrows(), plan.ncols()];
        let entries = || Ok(self.plan(transposed).to_dense()?.into_vec());
        let is_brief = shape[0].saturating_mul(shape[1]) <= MAX_BRIEF_ENTRIES;
        PyArray1::from_vec(py, if is_brief { detach(py, entries) } else { interruptible(py, entries) }?)
            .reshape(shape)
    }

    fn sparse<'py>(
        &self,
        py: Python<'py>,
        transposed: bool,
        threshold: f64,
    ) -> PyResult<SparseTriplets<'py>> {
        Ok(entries(py, &interruptible(py, || self.plan(transposed).to_sparse(threshold))?))
    }

    fn top_k<'py>(&self, py: Python<'py>, transposed: bool, k: usize) -> PyResult<SparseTriplets<'py>> {
        Ok(entries(py, &interruptible(py, || self.plan(transposed).top_k(k))?.concat()))
    }
}

#[pyclass(frozen, name = "Geodesic")]
pub struct PyGeodesic(ferrot::Geodesic);

#[pymethods]
impl PyGeodesic {
    fn action(&self, py: Python) -> PyResult<f64> {
        interruptible(py, || Ok(self.0.action()))
    }

    /// Returns the geodesic's particles at `time`, from 0 to 1, as arrays of positions, masses, velocities
    /// and growth rates.
    fn at<'py>(&self, py: Python<'py>, time: f64) -> PyResult<Bound<'py, PyTuple>> {
        let at = interruptible(py, || self.0.at(time))?;
        let [masses, growth_rates] =
            [&at.masses, &at.growth_rates].map(|values| PyArray1::from_slice(py, values));
        (to_numpy(py, &at.positions)?, masses, to_numpy(py, &at.velocities)?, growth_rates).into_pyobject(py)
    }
}
