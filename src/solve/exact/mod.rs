//! Transport with no entropy, where it has a closed form. For any other problem, set its
//! [`epsilon`](crate::Problem::epsilon) to 0.

mod assignment;
mod auction;
mod candidates;
mod curve;
mod dense;
pub(crate) mod direct;
mod feasibility;
mod gaussian;
mod generation;
mod line;
mod network;
mod optimum;
mod pricing;
mod rounds;
mod simplex;
mod staircase;
mod start;
pub(crate) mod vertex;

pub(crate) use dense::DenseTransport;
pub(crate) use feasibility::unmatched_mass;
pub use gaussian::Gaussian;
pub(crate) use line::monotone_plan;
pub use line::on_the_line;
pub(crate) use optimum::Optimum;
pub(crate) use pricing::{Pricing, best_partners, c_transform, stored_if_small};
pub(crate) use rounds::Rounds;
pub(crate) use start::{potential_on_the_line, typical_gap};
