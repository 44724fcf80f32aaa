//! The operators of `ops`, implemented four times. No backend knows an algorithm, or another backend.

pub(crate) mod cpu;
pub(crate) mod gpu;
#[cfg(feature = "mpi")]
pub(crate) mod mpi;
pub(crate) mod reference;

use crate::error::{Error, Result};

use crate::ops::{Accuracy, Meter, Prepared, Uploaded};
use crate::strategy::Strategy;

/// Other processes that share the rows of each pass. It is a trait so that only `mpi` depends on MPI.
pub(crate) trait Ranks: Send + Sync {
    /// Why a rank left its GPU for its CPU, if one has.
    fn gpu_failure(&self) -> Option<&Error>;

    /// `None` if the geometry is too small to share. `alone` is the strategy that this rank would have for all of it.
    fn upload(
        &self,
        prepared: &Prepared,
        accuracy: Accuracy,
        alone: Strategy,
        meter: &Meter,
    ) -> Option<Result<Uploaded>>;
}
