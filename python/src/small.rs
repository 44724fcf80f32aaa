//! Exact transport straight from NumPy's arrays, for small problems in a loop.

use std::borrow::Cow;

use ferrot::internals::solve_small;
use numpy::ndarray::{Dimension, Ix1, Ix2};
use numpy::{Element, PyArray, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyList;

/// A solve of fewer pairs takes under a tenth of a millisecond, and keeps the interpreter's lock.
const MIN_DETACHED_PAIRS: usize = 1 << 12;
/// A larger matrix is not read here, as it would go to the full solver anyway.
const MAX_PAIRS: usize = 1 << 22;

/// The plan, the value, and both potentials. The first and the last are there only if they were asked for.
type Answer<'py> = (Option<Bound<'py, PyArray2<f64>>>, f64, Option<[Bound<'py, PyArray1<f64>>; 2]>);

/// A plain `ndarray` of this type. A subclass, such as a masked array, may mean more than its numbers.
fn plain<'py, T: Element, D: Dimension>(
    values: &Bound<'py, PyAny>,
    numpy_type: &Bound<'py, PyAny>,
) -> Option<PyReadonlyArray<'py, T, D>> {
    let array = values
        .cast::<PyArray<T, D>>()
        .ok()
        .filter(|array| values.get_type().is(numpy_type) && array.is_aligned())?;
    array.try_readonly().ok()
}

/// The numbers row after row, which are copied only if they lie otherwise.
fn in_order<'a, D: Dimension>(array: &'a PyReadonlyArray<f64, D>) -> Cow<'a, [f64]> {
    let view = array.as_array();
    view.to_slice().map_or_else(|| view.iter().copied().collect(), Cow::Borrowed)
}

/// POT takes `None` or an empty list for uniform weights.
fn is_absent(weights: &Bound<PyAny>) -> bool {
    weights.is_none() || weights.cast_exact::<PyList>().is_ok_and(|list| list.is_empty())
}

/// The optimum of balanced transport, if `costs` and the weights are arrays of `numpy_type` whose results are in float64, and
/// [`solve_small`] takes them.
#[pyfunction]
pub fn small_transport<'py>(
    weights: (Bound<'py, PyAny>, Bound<'py, PyAny>),
    costs: &Bound<'py, PyAny>,
    numpy_type: &Bound<'py, PyAny>,
    wants_plan: bool,
    wants_potentials: bool,
) -> PyResult<Option<Answer<'py>>> {
    let (py, weights) = (costs.py(), <[_; 2]>::from(weights));
    let arrays = weights.each_ref().map(|own| plain::<f64, Ix1>(own, numpy_type));
    if weights.iter().zip(&arrays).any(|(own, array)| array.is_none() && !is_absent(own)) {
        return Ok(None);
    }
    let in_f64 = plain::<f64, Ix2>(costs, numpy_type);
    let (shape, costs): (Ix2, Cow<[f64]>) = match &in_f64 {
        Some(costs) if costs.len() <= MAX_PAIRS => (costs.dims(), in_order(costs)),
        // With no weights, the results take the costs' type.
        _ => match plain::<f32, Ix2>(costs, numpy_type).filter(|_| arrays.iter().any(Option::is_some)) {
            Some(costs) if costs.len() <= MAX_PAIRS => {
                (costs.dims(), costs.as_array().iter().map(|&cost| f64::from(cost)).collect())
            }
            _ => return Ok(None),
        },
    };
    let [a, b] = [0, 1].map(|side| {
        arrays[side].as_ref().map_or_else(|| vec![(shape[side] as f64).recip(); shape[side]].into(), in_order)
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
