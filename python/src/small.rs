//! A fast path for POT's `emd` and `emd2`: solves small exact transport problems directly on NumPy's arrays,
//! avoiding the set-up that would dominate when many are solved in a loop.

use std::borrow::Cow;

use ferrot::internals::solve_small;
use numpy::ndarray::{Dimension, Ix1, Ix2};
use numpy::{Element, PyArray, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyList;

/// The fewest pairs (N·M) for which the fast path of POT's `emd` releases the GIL. A smaller solve takes
/// under a tenth of a millisecond.
const MIN_DETACHED_PAIRS: usize = 1 << 12;
/// The most pairs (N·M) that the fast path of POT's `emd` accepts. A larger problem would go to the general
/// solver anyway, so its matrix is not read or copied here.
const MAX_PAIRS: usize = 1 << 22;

/// The solution of a small exact transport problem: the dense plan, the optimal cost, and the potentials of a
/// and b. The plan and the potentials are `None` unless they were requested.
type SmallTransportResult<'py> =
    (Option<Bound<'py, PyArray2<f64>>>, f64, Option<[Bound<'py, PyArray1<f64>>; 2]>);

/// Borrows `values` if it is an aligned array of element type `T` and dimension `D` whose class is exactly
/// `numpy_type` (`numpy.ndarray`). Subclasses give `None`, because one such as a masked array carries meaning
/// beyond its numbers.
fn plain_array<'py, T: Element, D: Dimension>(
    values: &Bound<'py, PyAny>,
    numpy_type: &Bound<'py, PyAny>,
) -> Option<PyReadonlyArray<'py, T, D>> {
    let array = values
        .cast::<PyArray<T, D>>()
        .ok()
        .filter(|array| values.get_type().is(numpy_type) && array.is_aligned())?;
    array.try_readonly().ok()
}

/// Returns the array's elements in row-major order, copying them only if the array is not C-contiguous.
fn row_major<'a, D: Dimension>(array: &'a PyReadonlyArray<f64, D>) -> Cow<'a, [f64]> {
    let view = array.as_array();
    view.to_slice().map_or_else(|| view.iter().copied().collect(), Cow::Borrowed)
}

/// Returns whether `weights` is `None` or an empty list, which in POT's API both mean uniform weights.
fn is_absent(weights: &Bound<PyAny>) -> bool {
    weights.is_none() || weights.cast_exact::<PyList>().is_ok_and(|list| list.is_empty())
}

/// Solves a small balanced problem exactly, for POT's `emd` and `emd2`, or returns `None` if the caller must
/// use the general solver. Weights that are `None` or an empty list are uniform.
///
/// It needs `costs` and any `weights` to be plain arrays of `numpy_type` (`numpy.ndarray`), with dtypes for
/// which the results are float64, and a problem that [`solve_small`] accepts.
#[pyfunction]
pub fn small_transport<'py>(
    weights: (Bound<'py, PyAny>, Bound<'py, PyAny>),
    costs: &Bound<'py, PyAny>,
    numpy_type: &Bound<'py, PyAny>,
    wants_plan: bool,
    wants_potentials: bool,
) -> PyResult<Option<SmallTransportResult<'py>>> {
    let (py, weights) = (costs.py(), <[_; 2]>::from(weights));
    let arrays = weights.each_ref().map(|own| plain_array::<f64, Ix1>(own, numpy_type));
    if weights.iter().zip(&arrays).any(|(own, array)| array.is_none() && !is_absent(own)) {
        return Ok(None);
    }
    let in_f64 = plain_array::<f64, Ix2>(costs, numpy_type);
    let (shape, costs): (Ix2, Cow<[f64]>) = match &in_f64 {
        Some(costs) if costs.len() <= MAX_PAIRS => (costs.dims(), row_major(costs)),
        // Float32 costs are accepted only alongside float64 weights. With no weights the results must have
        // the costs' dtype, and this path returns only float64.
        _ => {
            match plain_array::<f32, Ix2>(costs, numpy_type).filter(|_| arrays.iter().any(Option::is_some)) {
                Some(costs) if costs.len() <= MAX_PAIRS => {
                    (costs.dims(), costs.as_array().iter().map(|&cost| f64::from(cost)).collect())
                }
                _ => return Ok(None),
            }
        }
    };
    let [a, b] = [0, 1].map(|side| {
        arrays[side]
            .as_ref()
            .map_or_else(|| vec![(shape[side] as f64).recip(); shape[side]].into(), row_major)
    });
    if [a.len(), b.len()] != [shape[0], shape[1]] {
        return Ok(None);
    }
    let solve = || solve_small(&costs, [&a, &b]);
    let Some(vertex) = (if costs.len() < MIN_DETACHED_PAIRS { solve() } else { py.detach(solve) }) else {
        return Ok(None);
    };

    let plan = wants_plan.then(|| PyArray2::zeros(py, shape, false));
    if let Some(plan) = &plan {
        let mut plan = plan.try_readwrite()?;
        let masses = plan.as_slice_mut()?;
        vertex.entries.iter().for_each(|entry| masses[entry.row * shape[1] + entry.column] = entry.mass);
    }
    let potentials = wants_potentials.then(|| vertex.potentials.map(|own| PyArray1::from_vec(py, own)));
    Ok(Some((plan, vertex.value, potentials)))
}
