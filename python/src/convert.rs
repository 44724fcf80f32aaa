//! Arrays, penalties and errors, between Python and the library.

use std::str::FromStr;

use ferrot::{Error, Matrix, Penalty};
use numpy::ndarray::Axis;
use numpy::{
    Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

/// A large array is copied this many numbers at a time.
const NUMBERS_PER_BLOCK: usize = 1 << 22;

pub type InputVector<'py> = PyReadonlyArray1<'py, f64>;
pub type InputMatrix<'py> = PyReadonlyArray2<'py, f64>;
pub type Indices<'py> = PyReadonlyArray1<'py, i64>;

/// A table whose numbers stay in f32 if they are.
#[derive(FromPyObject)]
pub enum Costs<'py> {
    F32(PyReadonlyArray2<'py, f32>),
    F64(InputMatrix<'py>),
}

/// As the command line writes it, and a ρ per point.
pub type PenaltySpec<'py> = (String, Option<InputVector<'py>>);

/// Each side's penalty, and the mass of a partial plan. An infinite one is all of the lighter side's.
pub type Marginals<'py> = (PenaltySpec<'py>, PenaltySpec<'py>, Option<f64>);

pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for ferrot::Result<T> {
    fn or_raise(self) -> PyResult<T> {
        self.map_err(|error| match error {
            Error::InvalidInput { .. } | Error::Infeasible(_) | Error::TooLarge(_) => {
                PyValueError::new_err(error.to_string())
            }
            _ => PyRuntimeError::new_err(error.to_string()),
        })
    }
}

pub fn parse<T: FromStr<Err = Error>>(text: &str) -> PyResult<T> {
    text.parse().or_raise()
}

/// A negative one becomes too large, and so is refused.
pub fn indices(array: &Indices) -> Vec<usize> {
    array.as_array().iter().map(|&index| usize::try_from(index).unwrap_or(usize::MAX)).collect()
}

pub fn matrix(table: &InputMatrix) -> PyResult<Matrix> {
    Matrix::from_row_major(table.shape()[0], table.shape()[1], copied(table)?).or_raise()
}

/// Copying gigabytes takes seconds, so it looks out for Ctrl-C between blocks of rows.
fn copied<T: Element + Copy>(table: &PyReadonlyArray2<T>) -> PyResult<Vec<T>> {
    let (view, mut values) = (table.as_array(), room_for(table.len())?);
    for block in view.axis_chunks_iter(Axis(0), NUMBERS_PER_BLOCK.div_ceil(view.ncols().max(1))) {
        table.py().check_signals()?;
        match block.as_slice() {
            Some(numbers) => values.extend_from_slice(numbers),
            None => values.extend(block.iter().copied()),
        }
    }
    Ok(values)
}

/// An empty vector that can take `len` numbers, or Python's `MemoryError`.
fn room_for<T>(len: usize) -> PyResult<Vec<T>> {
    let mut values = Vec::new();
    values
        .try_reserve_exact(len)
        .map_err(|_| PyMemoryError::new_err(format!("a copy of {len} numbers is past the memory at hand")))?;
    Ok(values)
}

/// The result keeps this copy for its plan, which a later change to the caller's array must not alter.
pub fn cost_matrix(costs: &Costs) -> PyResult<Matrix> {
    match costs {
        Costs::F32(table) => {
            Matrix::from_row_major(table.shape()[0], table.shape()[1], copied(table)?).or_raise()
        }
        Costs::F64(table) => matrix(table),
    }
}

pub fn to_numpy<'py>(py: Python<'py>, matrix: &Matrix) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let mut values = room_for(matrix.as_slice().len())?;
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
