//! Distributes the passes over the pairs among MPI ranks, except for small problems and separable grids. This
//! module needs the Cargo feature `mpi`.
//!
//! Rank 0 runs the ordinary solver. Every rank holds a block of the points of a (rows of the cost matrix) and
//! all the points of b, on its own device. Of any vector indexed by the points of a, a rank is sent only its
//! own block.

use std::fmt::Display;

pub use ::mpi as rsmpi;
use ::mpi::traits::Communicator;

use super::Device;
use crate::backend::mpi::LocalDevice;
use crate::error::{Error, Result};

use crate::ops::{Accuracy, Meter, Prepared, Uploaded};

/// Runs `work` on rank 0, with a device that distributes point clouds and cost matrices over all the ranks.
///
/// Every rank of `communicator` must call this function. `own` is that rank's device, or its error in opening
/// one. The result is `Some` on rank 0 and `None` on the other ranks. Use a solution's plan inside `work`,
/// because the other ranks stop serving passes when it returns.
///
/// If `work` returns an error, whether its own or one caused by a failed rank, every rank returns an error
/// with that message. MPI is called only from the calling thread, so the thread level `Threading::Funneled`
/// suffices, and a lower level is an error.
///
/// ```
/// use ferrot::mpi::rsmpi::{Threading, initialize_with_threading};
/// use ferrot::{Device, Problem, Sinkhorn};
///
/// let (universe, _) = initialize_with_threading(Threading::Funneled).expect("MPI starts once");
/// let value = ferrot::mpi::run(&universe.world(), Ok(Device::auto()), |device| {
///     let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
///     Sinkhorn::default().solve(device, &problem).map(|solution| solution.value())
/// })?;
/// // Only rank 0 has the value.
/// assert!(value.is_none_or(|value| (value - 2.0).abs() < 1e-3));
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
