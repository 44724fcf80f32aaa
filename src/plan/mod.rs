//! What every solver returns: potentials, the plan that they stand for, and how the solve went.

mod iterate;
mod operator;
mod status;

pub(crate) use iterate::{Iterate, MarginalError};
pub(crate) use operator::Coupling;
pub use operator::{Plan, PlanEntry};
pub(crate) use status::Callback;
pub use status::{Progress, Status};
