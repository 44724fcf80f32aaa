//! The extension module `ferrot._native`: thin PyO3 wrappers of the Rust library's types. The Python package
//! `ferrot` builds the public API on top of them.

mod convert;
mod files;
mod flow;
mod fork;
mod problems;
mod results;
mod runner;
mod small;
mod solvers;
mod threads;
mod work;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::files::{pair_columns, pair_labels, read, share_a_grid};
    #[pymodule_export]
    use crate::flow::PyFlow;
    #[pymodule_export]
    use crate::problems::{PyGromovProblem, PyMeasure, PyProblem, PySpace};
    #[pymodule_export]
    use crate::results::{PyGeodesic, Solved};
    #[pymodule_export]
    use crate::small::small_transport;
    #[pymodule_export]
    use crate::solvers::{Solver, adapters, is_cut_off_from_gpus};
    #[pymodule_export]
    use crate::work::PyWork;

    #[pymodule_init]
    fn init(_module: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::fork::note_importer();
        Ok(())
    }
}
