//! A single pass, for this crate's own benchmarks. It is not part of the API and may change at any time.

use crate::backend::{Demands, Pass};
use crate::model::Side;
use crate::{Device, Problem, Result};

/// Uploads a problem, and returns a function that takes the softmin at a's points of a zero potential.
pub fn softmin(device: &Device, problem: &Problem) -> Result<impl Fn() -> Result<Vec<f64>> + use<>> {
    let epsilon = problem.checked_epsilon()?;
    let operators = device.upload(
        &problem.geometry,
        problem.weights(),
        Demands { epsilon, tolerance: 1e-3, shortcuts: false },
    )?;
    let bias: Vec<f64> = problem.weights[Side::B].iter().map(|weight| epsilon * weight.ln()).collect();
    Ok(move || operators.softmin(Pass::exact(Side::A, epsilon, &bias)))
}
