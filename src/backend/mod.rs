//! The four implementations of the [`Operators`](crate::ops::Operators) contract: plain f64 reference loops,
//! SIMD on the CPU, the GPU, and MPI. A backend contains no solver logic and imports no other backend.

pub(crate) mod cpu;
pub(crate) mod gpu;
#[cfg(feature = "mpi")]
pub(crate) mod mpi;
pub(crate) mod reference;

use crate::error::{Error, Result};

use crate::ops::{Accuracy, Meter, Prepared, Uploaded};
use crate::strategy::Strategy;

/// The MPI ranks (processes) among which the rows of each pass are divided. This is a trait so that only the
/// `mpi` module depends on MPI.
pub(crate) trait Ranks: Send + Sync {
    /// Returns the error that made a rank fall back from its GPU to its CPU, or `None` if no rank has done
    /// so.
    fn gpu_failure(&self) -> Option<&Error>;

    /// Divides the points of a among the MPI ranks and returns operators that run each pass on all of them.
    /// `local_strategy` is the strategy that this rank would use for the whole geometry on its own.
    ///
    /// Returns `None` if there is only one rank or the geometry is too small to be worth dividing.
    fn upload(
        &self,
        prepared: &Prepared,
        accuracy: Accuracy,
        local_strategy: Strategy,
        meter: &Meter,
    ) -> Option<Result<Uploaded>>;
}
