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
pub(crate) use iterate::Iterate;
pub(crate) use plan::Coupling;
pub use plan::{Plan, PlanEntry};
pub(crate) use run::{Callback, End, Orders, Run};
pub(crate) use schedule::Schedule;
pub use settings::{Method, Sinkhorn};
pub(crate) use setup::{Setup, reconcile_masses};
pub use solution::Solution;
pub use status::{Progress, Status};
