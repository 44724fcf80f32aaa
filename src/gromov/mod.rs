//! Gromov-Wasserstein (GW): transport between two spaces that each have their own distances, with no cost
//! between a point of one and a point of the other.
//!
//! `space` represents the distances, `objective` evaluates and linearises the objective at a plan, and
//! `solver` searches for a stationary plan. The unbalanced formulation and its alternating scheme are those
//! of Séjourné, Peyré and Vialard, *Unbalanced Optimal Transport, from Theory to Numerics*.

mod bounds;
mod conic;
mod divergence;
mod footprint;
mod gradient;
mod limit;
mod loss;
mod objective;
mod problem;
mod scale;
mod settings;
mod solution;
mod solver;
mod space;

pub use bounds::LowerBound;
pub use divergence::GromovDivergence;
pub use limit::GromovLimit;
pub(crate) use loss::{GromovLoss, GromovLossState};
pub use objective::initial_plan::Start;
pub use problem::GromovProblem;
pub use settings::Gromov;
pub use solution::GromovSolution;
pub use space::{Metric, Space};
