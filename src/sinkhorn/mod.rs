//! The Sinkhorn solver and what it returns.

mod anderson;
mod audit;
mod batch;
mod cell_shift;
mod gradient;
mod method;
mod multiscale;
mod newton;
mod partial;
mod remedy;
mod run;
mod schedule;
mod settings;
mod setup;
mod solution;
mod solve;
mod stopping;
mod supervisor;
mod translation;
mod unregularised;
mod verdict;

pub(crate) use anderson::{Anderson, Merit};
pub use gradient::Gradient;
pub(crate) use gradient::{gradient, point_gradient};
pub use method::Method;
pub(crate) use partial::partial_run;
pub(crate) use run::{Handover, Run, RunResult, RunSettings};
pub(crate) use schedule::Schedule;
pub(crate) use settings::MIN_TRUNCATED_POINTS;
pub use settings::Sinkhorn;
pub(crate) use setup::Setup;
pub use solution::Solution;
pub(crate) use supervisor::Finished;
