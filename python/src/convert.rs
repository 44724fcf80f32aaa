//! Converts arrays, penalties and errors between Python and the Rust library.

use std::str::FromStr;

use ferrot::{Error, Matrix, Penalty};
use numpy::ndarray::Axis;
use numpy::{
    Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

/// The number of elements of a large NumPy array that are copied, rounded up to whole rows, between two
/// checks for Ctrl-C.
const NUMBERS_PER_BLOCK: usize = 1 << 22;

pub type InputVector<'py> = PyReadonlyArray1<'py, f64>;
pub type InputMatrix<'py> = PyReadonlyArray2<'py, f64>;
pub type Indices<'py> = PyReadonlyArray1<'py, i64>;

/// A cost matrix from NumPy, in float32 or float64. A float32 matrix is not widened.
#[derive(FromPyObject)]
pub enum Costs<'py> {
    F32(PyReadonlyArray2<'py, f32>),
    F64(InputMatrix<'py>),
}

/// A penalty as Python passes it: its text in the command line's syntax, such as `kl:0.1`, and optionally one
/// ρ per point.
pub type PenaltySpec<'py> = (String, Option<InputVector<'py>>);

/// The marginal constraints as Python passes them: the penalty of a, the penalty of b, and for partial
/// transport the mass to move. An infinite mass means the whole mass of the lighter side.
pub type Marginals<'py> = (PenaltySpec<'py>, PenaltySpec<'py>, Option<f64>);

/// Converts a library error to a Python exception: `ValueError` for bad input, and otherwise `RuntimeError`.
pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for ferrot::Result<T> {
    fn or_raise(self) -> PyResult<T> {
        self.map_err(|error| match error {
            Error::InvalidInput { .. } | Error::Infeasible(_) | Error::TooLarge(_) => {
                PyValueError::new_err(error.to_string())
            }
            Error::Gpu(_) => PyRuntimeError::new_err(format!(
                "{error}; backend=\"auto\" continues on the CPU when a GPU fails"
            )),
            _ => PyRuntimeError::new_err(error.to_string()),
        })
    }
}

pub fn parse<T: FromStr<Err = Error>>(text: &str) -> PyResult<T> {
    text.parse().or_raise()
}

/// Converts NumPy indices to `usize`. A negative index becomes `usize::MAX`, which the library then rejects
/// as out of range.
pub fn indices(array: &Indices) -> Vec<usize> {
    array.as_array().iter().map(|&index| usize::try_from(index).unwrap_or(usize::MAX)).collect()
}

pub fn matrix(table: &InputMatrix) -> PyResult<Matrix> {
    Matrix::from_row_major(table.shape()[0], table.shape()[1], copy_row_major(table)?).or_raise()
}

/// Copies a 2-D array into a row-major vector. Copying gigabytes takes seconds, so it checks for Ctrl-C
/// between blocks of rows.
fn copy_row_major<T: Element + Copy>(table: &PyReadonlyArray2<T>) -> PyResult<Vec<T>> {
    let (view, mut values) = (table.as_array(), try_with_capacity(table.len())?);
    for block in view.axis_chunks_iter(Axis(0), NUMBERS_PER_BLOCK.div_ceil(view.ncols().max(1))) {
        table.py().check_signals()?;
        match block.as_slice() {
            Some(numbers) => values.extend_from_slice(numbers),
            None => values.extend(block.iter().copied()),
        }
    }
    Ok(values)
}

/// Returns an empty vector with capacity for `len` elements. Raises `MemoryError`, rather than aborting the
/// process, if the allocation fails.
fn try_with_capacity<T>(len: usize) -> PyResult<Vec<T>> {
    let mut values = Vec::new();
    values.try_reserve_exact(len).map_err(|_| {
        PyMemoryError::new_err(format!(
            "a copy of {len} numbers is past the memory at hand; free some memory, or use fewer points"
        ))
    })?;
    Ok(values)
}

/// Copies a cost matrix, keeping its precision. A solution computes its plan lazily from the costs, so it
/// needs a copy that later changes to the caller's array cannot affect.
pub fn cost_matrix(costs: &Costs) -> PyResult<Matrix> {
    match costs {
        Costs::F32(table) => {
            Matrix::from_row_major(table.shape()[0], table.shape()[1], copy_row_major(table)?).or_raise()
        }
        Costs::F64(table) => matrix(table),
    }
}

pub fn to_numpy<'py>(py: Python<'py>, matrix: &Matrix) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let mut values = try_with_capacity(matrix.as_slice().len())?;
    values.extend_from_slice(matrix.as_slice());
    PyArray1::from_vec(py, values).reshape([matrix.nrows(), matrix.ncols()])
}

pub fn penalty((text, strengths): &PenaltySpec) -> PyResult<Penalty> {
    let penalty: Penalty = parse(text)?;
    Ok(match strengths {
        Some(strengths) => penalty.rho_per_point(strengths.as_array().iter()),
        None => penalty,
    })
}
