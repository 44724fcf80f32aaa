//! What each iterative method hands to the supervisor.

use crate::certificate::Certificate;
use crate::plan::{Iterate, Status};

/// How a run ended.
pub(crate) struct RunResult {
    pub iterate: Iterate,
    pub status: Status,
    pub iterations: usize,
    /// With the kernels' error if it converged under an audit, and else without.
    pub residual: f64,
    /// If it converged under an audit.
    pub certificate: Option<Certificate>,
    /// The residual that it was iterating to, which the certificate may have set under the tolerance.
    pub target: f64,
}
