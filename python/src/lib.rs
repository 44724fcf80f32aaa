//! `ferrot._native`: the library's types, one for one. The package around it gives them their Python names.

mod convert;
mod problems;
mod results;
mod solvers;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::problems::{GromovProblem, Measure, Problem, Space};
    #[pymodule_export]
    use crate::results::Solved;
    #[pymodule_export]
    use crate::solvers::{Solver, adapters, distance_warning};
}
