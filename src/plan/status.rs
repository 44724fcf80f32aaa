//! How a solve is going, and how it ended.

use std::fmt;
use std::ops::ControlFlow;

use crate::device::Device;

/// How a solve ended. It displays as `converged`, `iteration_limit`, `stalled`, `cancelled`,
/// `inner_failure`, `collapsed` or `approximate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The residual met the tolerance, the bounds on the value are within ten times that of each other, and every
    /// output is finite.
    Converged,
    /// The iterations ran out first.
    IterationLimit,
    /// Rounding keeps the residual above the tolerance, or the bounds apart. Use a larger ε or tolerance, or allow f64.
    Stalled,
    /// The progress callback or the device's interrupt stopped it.
    Cancelled,
    /// Gromov-Wasserstein only: the Sinkhorn solves inside it keep failing to converge.
    InnerFailure,
    /// A Gromov-Wasserstein plan or a free barycenter kept under a millionth of the mass, as losing it costs less than
    /// matching it. Raise ρ.
    Collapsed,
    /// Gromov-Wasserstein only: the spaces are too large to store, and the plan is stationary only for approximate
    /// distances that are over 10% off. Subsample them.
    Approximate,
}

impl Status {
    /// The status of two solves together: the first that is not `Converged`.
    pub(crate) fn and(self, other: Status) -> Status {
        if self == Status::Converged { other } else { self }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Status::Converged => "converged",
            Status::IterationLimit => "iteration_limit",
            Status::Stalled => "stalled",
            Status::Cancelled => "cancelled",
            Status::InnerFailure => "inner_failure",
            Status::Collapsed => "collapsed",
            Status::Approximate => "approximate",
        })
    }
}

/// What the progress callback sees.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Iterations so far.
    pub iterations: usize,
    /// The residual of the latest one.
    pub residual: f64,
    /// The ε that it ran at.
    pub epsilon: f64,
}

impl Progress {
    /// Shows it to the device's watcher. `Break` if the device's interrupt is then set.
    pub(crate) fn report(self, device: &Device) -> ControlFlow<()> {
        device.show_progress(self.iterations, self.residual, self.epsilon);
        if device.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// Sees the progress, and cancels the solve with `Break`.
pub(crate) type Callback<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

/// Once `callback` has cancelled, this cancels at every later step without asking it again. A solve in stages needs that.
pub(crate) fn latched(callback: Callback<'_>) -> impl FnMut(Progress) -> ControlFlow<()> {
    let mut flow = ControlFlow::Continue(());
    move |progress| {
        if flow.is_continue() {
            flow = callback(progress);
        }
        flow
    }
}
