//! [`Progress`], which a running solve reports to its callback, and [`Status`], which says how it ended.

use std::fmt;
use std::ops::ControlFlow;

use crate::device::Device;

/// How a solve ended. It displays as `converged`, `iteration_limit`, `stalled`, `cancelled`, `inner_failure`,
/// `collapsed` or `approximate`.
///
/// A solve that does not converge still returns `Ok` with its result so far, so check the status.
///
/// ```
/// use ferrot::{Device, Measure, Problem, Sinkhorn, Status};
///
/// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[0.5], [1.5], [2.5]])?);
/// let (device, problem) = (Device::auto(), Problem::new(&a, &b));
/// assert_eq!(Sinkhorn::default().solve(&device, &problem)?.status(), Status::Converged);
///
/// let status = Sinkhorn::default().max_iterations(1).solve(&device, &problem)?.status();
/// assert_eq!((status, status.to_string().as_str()), (Status::IterationLimit, "iteration_limit"));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The residual met the tolerance, and every output is finite. For a transport problem, the relative gap
    /// between the lower and upper bounds on the value is also at most ten times the tolerance.
    Converged,
    /// The solve reached its maximum number of iterations before it converged.
    IterationLimit,
    /// The solve stopped making progress, usually because rounding error keeps the residual above the
    /// tolerance or the bounds on the value too far apart. Use a larger ε or tolerance, or allow f64.
    Stalled,
    /// The solve was stopped early, by its progress callback, its device's cancellation flag or its task.
    Cancelled,
    /// Gromov-Wasserstein only: the inner Sinkhorn solves repeatedly failed to converge, or the objective
    /// became NaN.
    InnerFailure,
    /// A Gromov-Wasserstein plan or a free-support barycenter kept under a millionth of the mass, because
    /// destroying mass costs less than matching it. Raise the marginal penalty's strength ρ.
    Collapsed,
    /// Gromov-Wasserstein only: the distance matrices are too large to store, so they were approximated, with
    /// an error of over 10%. The plan is stationary only for those approximate distances. Subsample the
    /// spaces.
    Approximate,
}

impl Status {
    /// Combines the statuses of two solves: returns the first that is not `Converged`, or `Converged` if both
    /// are.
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

/// The state of a running solve, as passed to the callback of
/// [`Sinkhorn::solve_with`](crate::Sinkhorn::solve_with).
///
/// ```
/// use std::ops::ControlFlow;
///
/// use ferrot::{Device, Measure, Problem, Progress, Sinkhorn, Status};
///
/// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[0.5], [1.5], [2.5]])?);
/// let stop_early = |progress: Progress| {
///     println!("residual {:.1e} at ε = {}", progress.residual, progress.epsilon);
///     if progress.iterations < 2 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
/// };
/// let solution = Sinkhorn::default().solve_with(&Device::auto(), &Problem::new(&a, &b), stop_early)?;
/// assert_eq!(solution.status(), Status::Cancelled);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The number of iterations completed so far.
    pub iterations: usize,
    /// The residual of the latest iteration, which the solve compares with its tolerance. For Sinkhorn it is
    /// the relative L1 error of the marginals.
    pub residual: f64,
    /// The ε of the latest iteration. During ε-scaling it is larger than the problem's ε.
    pub epsilon: f64,
}

impl Progress {
    /// Passes this progress to the device's progress watcher, if it has one, and then returns `Break` if the
    /// solve has been cancelled through the device.
    pub(crate) fn report(self, device: &Device) -> ControlFlow<()> {
        device.show_progress(self.iterations, self.residual, self.epsilon);
        if device.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// A function that a solver calls with its progress, and that returns `Break` to cancel the solve.
pub(crate) type Callback<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

/// Wraps `callback` so that cancellation is sticky: after one `Break`, every later call returns `Break`
/// without calling it. A solve with several stages needs this, so that its next stage stops too.
pub(crate) fn latched(callback: Callback<'_>) -> impl FnMut(Progress) -> ControlFlow<()> {
    let mut flow = ControlFlow::Continue(());
    move |progress| {
        if flow.is_continue() {
            flow = callback(progress);
        }
        flow
    }
}
