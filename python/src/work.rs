//! What a call cost.

use pyo3::prelude::*;
use pyo3::types::{PyString, PyType};

/// A call's work. Its text is written only when it is asked for, as that takes longer than a small solve's Python does.
#[pyclass(frozen, name = "Account")]
pub struct PyWork(pub ferrot::Work);

#[pymethods]
impl PyWork {
    /// The work of several calls together.
    #[staticmethod]
    fn total(accounts: Vec<PyRef<PyWork>>) -> Self {
        Self(accounts.iter().map(|account| &account.0).sum())
    }

    /// The pairs, the host's pairs, the waits, and the seconds of each phase.
    fn counts(&self) -> (u64, u64, u64, [f64; 5]) {
        (self.0.pairs, self.0.host_pairs, self.0.waits, self.0.seconds.by_name().map(|(_, seconds)| seconds))
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }

    /// It is pickled and copied as its text.
    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, (String,)) {
        (py.get_type::<PyString>(), (self.__str__(),))
    }
}
