//! What every solver returns: potentials, the plan that they stand for, bounds on its value, and how the solve went.

mod cells;
mod certificate;
mod iterate;
mod operator;
mod status;

pub(crate) use cells::Cells;
pub(crate) use certificate::{Certificate, Effort, Evidence, max_listed_pairs};
pub(crate) use iterate::{Iterate, MarginalError};
pub(crate) use operator::Coupling;
pub use operator::{Plan, PlanEntry};
pub(crate) use status::Callback;
pub use status::{Progress, Status};
