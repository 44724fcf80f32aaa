//! The Sinkhorn solver and what it returns.

mod anderson;
mod audit;
mod batch;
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

pub use plan::{Plan, PlanEntry};
pub use settings::{Method, Sinkhorn};
pub use solution::Solution;
pub use status::{Progress, Status};
