//! The result type shared by Sinkhorn's iterations and Newton's method.

use crate::certificate::Certificate;
use crate::plan::{Iterate, Status};

/// The final state of one run of Sinkhorn's iterations or of Newton's method.
pub(crate) struct RunResult {
    pub iterate: Iterate,
    pub status: Status,
    pub iterations: usize,
    /// The relative error of the iterate's marginals. It includes the kernels' measured rounding error only
    /// if `certificate` is present.
    pub residual: f64,
    /// The lower and upper bounds on the optimal value, or `None` if the run's stopping test did not compute
    /// them for this iterate.
    pub certificate: Option<Certificate>,
    /// The residual that the run was aiming for: the tolerance, or less if the bounds on the value were too
    /// far apart at that residual.
    pub target: f64,
}
