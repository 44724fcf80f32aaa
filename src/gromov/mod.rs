//! Gromov-Wasserstein: transport between spaces that have distances within them and none between them.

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
pub(crate) use loss::{GromovLoss, Last};
pub use objective::initial_plan::Start;
pub use problem::GromovProblem;
pub use settings::Gromov;
pub use solution::GromovSolution;
pub use space::{Metric, Space};
