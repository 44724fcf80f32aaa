//! The Sinkhorn solver and what it returns.

mod audit;
mod iterate;
mod plan;
mod run;
mod settings;
mod setup;
mod solution;
mod status;
mod stopping;

pub use plan::{Plan, PlanEntry};
pub use settings::{Method, Sinkhorn};
pub use solution::Solution;
pub use status::{Progress, Status};
