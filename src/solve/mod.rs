//! The transport solver, [`Sinkhorn`], and its result, [`Solution`].
//!
//! `multiscale.rs` warm-starts a problem from a coarser one. `supervisor.rs` then switches among the methods
//! in `sinkhorn/`, `newton/` and `coarse_correction.rs` until the result is certified. At ε = 0,
//! `unregularised.rs` warm-starts the solvers in `exact/` from such an entropic solve. `batch.rs` distributes
//! many problems over threads and devices, and `shared_passes.rs` solves the problems that a GPU runs
//! together.

mod batch;
mod coarse_correction;
mod curvature;
mod entry;
pub mod exact;
mod extension;
mod gradient;
mod in_buffers;
mod merged;
mod multiscale;
mod newton;
mod partial;
mod plateau;
pub(crate) mod response;
mod restore;
mod run_result;
mod set_up;
mod settings;
mod shared_passes;
mod sinkhorn;
mod solution;
mod supervisor;
#[cfg(test)]
mod tests;
mod translation;
mod unregularised;
mod wide;

pub use gradient::Gradient;
pub(crate) use gradient::{gradient, point_gradient};
pub(crate) use partial::partial_run;
pub(crate) use run_result::RunResult;
pub(crate) use set_up::set_up;
pub use settings::Sinkhorn;
pub(crate) use sinkhorn::anderson::{Anderson, Merit};
pub use sinkhorn::method::Method;
pub(crate) use sinkhorn::schedule::Schedule;
pub(crate) use sinkhorn::{Handover, Run, RunSettings};
pub use solution::Solution;
pub(crate) use supervisor::FinishedSolve;
