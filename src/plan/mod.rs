//! The result types that all solvers share: dual potentials, the transport plan that they define, and a
//! solve's status, progress and work.

mod cells;

mod entry;
mod gibbs;
mod iterate;
mod lost_mass;
mod operator;
mod sampling;
mod sparse;
mod status;
mod work;

pub(crate) use cells::Cells;
pub use entry::PlanEntry;
pub(crate) use entry::positive_entries;
pub(crate) use gibbs::{GibbsPlan, HostCosts};
pub(crate) use iterate::{Iterate, MarginalError};
pub(crate) use lost_mass::rho_to_keep_mass;
pub use operator::Plan;
pub(crate) use sparse::SparsePlan;
pub(crate) use status::{Callback, latched};
pub use status::{Progress, Status};
pub use work::{PhaseSeconds, Work};
