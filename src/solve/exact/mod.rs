//! Closed forms of unregularised transport: [`on_the_line`] in one dimension, and [`Gaussian`] between normal
//! distributions.
//!
//! To solve any other problem exactly, set its [`epsilon`](crate::Problem::epsilon) to 0.
//!
//! ```
//! use ferrot::{Cost, Device, Measure, Problem, Sinkhorn, exact};
//!
//! // Every point moves by 2, at a squared distance of 4.
//! let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[2.0], [3.0]])?);
//! let (value, _plan) = exact::on_the_line(&a, &b, Cost::SqEuclidean)?;
//! assert_eq!(value, 4.0);
//!
//! // The general solver agrees, and works in any dimension and under any penalty.
//! let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
//! assert!((solution.value() - 4.0).abs() < 1e-12);
//! # Ok::<(), ferrot::Error>(())
//! ```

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
pub(crate) use rounds::GeneralExactSolver;
pub(crate) use start::{potential_on_the_line, typical_gap};
