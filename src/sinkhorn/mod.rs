//! The Sinkhorn solver and what it returns.

mod anderson;
mod audit;
mod batch;
mod gradient;
mod iterate;
mod multiscale;
mod plan;
mod run;
mod schedule;
mod settings;
mod setup;
mod solution;
mod status;
mod stopping;
mod translation;

pub(crate) use anderson::{Anderson, Merit};
pub use gradient::Gradient;
pub(crate) use gradient::{gradient, point_gradient};
pub use plan::{Plan, PlanEntry};
pub(crate) use run::End;
pub use settings::{Method, Sinkhorn};
pub(crate) use setup::Setup;
pub use solution::Solution;
pub use status::{Progress, Status};
