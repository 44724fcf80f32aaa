//! The Python binding of `ferrot::Work`, the record of what a call computed and how long it took.

use pyo3::prelude::*;
use pyo3::types::{PyString, PyType};

/// The record of a call's work: pairs of points visited, steps run and time spent. Its text is formatted only
/// on demand, because formatting takes longer than all the Python code around a small solve.
#[pyclass(frozen, name = "Account")]
pub struct PyWork(pub ferrot::Work);

#[pymethods]
impl PyWork {
    /// Returns the sum of several calls' work records.
    #[staticmethod]
    fn total(accounts: Vec<PyRef<PyWork>>) -> Self {
        Self(accounts.iter().map(|account| &account.0).sum())
    }

    /// Returns the number of pairs of points that the call visited, how many of those were on the CPU, the
    /// number of waits for the GPU, and the seconds spent in each phase (open, compile, prepare, iterate,
    /// certify).
    fn counts(&self) -> (u64, u64, u64, [f64; 5]) {
        (self.0.pairs, self.0.host_pairs, self.0.waits, self.0.seconds.by_name().map(|(_, seconds)| seconds))
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }

    /// Makes `pickle` and `copy` turn a call's work record into a plain `str` of its text.
    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, (String,)) {
        (py.get_type::<PyString>(), (self.__str__(),))
    }
}
