//! The operators of `ops`, implemented four times. No backend knows an algorithm, or another backend.

pub(crate) mod cpu;
pub(crate) mod gpu;
#[cfg(feature = "mpi")]
pub(crate) mod mpi;
pub(crate) mod reference;

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::model::Geometry;
use crate::ops::{Accuracy, Meter, Operators};

/// Other processes that share the rows of each pass. It is a trait so that only `mpi` depends on MPI.
pub(crate) trait Ranks: Send + Sync {
    /// Why a rank left its GPU for its CPU, if one has.
    fn gpu_failure(&self) -> Option<&Error>;

    /// `None` if the geometry is too small to share.
    fn upload(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        accuracy: Accuracy,
        meter: &Meter,
    ) -> Option<Result<Arc<dyn Operators>>>;
}
