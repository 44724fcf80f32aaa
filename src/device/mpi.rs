//! Shares each pass among MPI ranks. It needs the feature `mpi`.
//!
//! Rank 0 runs the solver, unchanged. Every rank keeps a share of the rows of a, against all of
//! b, on a device of its own. A rank is sent only its own share of whatever is per point of a.

use std::fmt::Display;

pub use ::mpi as rsmpi;
use ::mpi::traits::Communicator;

use super::Device;
use crate::backend::mpi::LocalDevice;
use crate::error::{Error, Result};

use crate::ops::{Accuracy, Meter, Prepared, Uploaded};

/// Runs `work` on rank 0, with a device that spreads point clouds and cost matrices over all the ranks. Every
/// rank of `communicator` must call it, each with its `own` device or its failure to open one.
///
/// It gives `Some` result on rank 0 and `None` on the others. If any rank fails and `work` returns that error, or
/// `work` fails on its own, every rank gives an error with that message. Use a solution's plan within `work`, as the
/// ranks part after it. MPI is called only from this thread, so `Threading::Funneled` suffices, and a lower level is an error.
///
/// ```no_run
/// use ferrot::mpi::rsmpi::{Threading, initialize_with_threading};
/// use ferrot::{Device, Problem, Sinkhorn};
///
/// let (universe, _) = initialize_with_threading(Threading::Funneled).expect("MPI starts once");
/// let value = ferrot::mpi::run(&universe.world(), Device::gpu(), |device| {
///     let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
///     Sinkhorn::default().solve(device, &problem).map(|solution| solution.value())
/// })?;
/// # Ok::<(), ferrot::Error>(())
/// ```
pub fn run<T: Send, E: From<Error> + Display + Send>(
    communicator: &impl Communicator,
    own: Result<Device>,
    work: impl FnOnce(&Device) -> Result<T, E> + Send,
) -> Result<Option<T>, E> {
    crate::backend::mpi::run(communicator, own, |device, ranks| {
        work(&Device { ranks: Some(ranks), ..device })
    })
}

impl LocalDevice for Device {
    fn upload(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Uploaded> {
        Device::upload(self, prepared, accuracy)
    }

    fn gpu_failure(&self) -> Option<&Error> {
        Device::gpu_failure(self)
    }

    fn with_meter(&self, meter: &Meter) -> Self {
        Device::with_meter(self, meter)
    }
}
