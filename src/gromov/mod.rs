//! Gromov-Wasserstein: transport between spaces that have distances within them and none between them.

mod alternation;
mod approximation;
mod bounds;
mod conditional_gradient;
mod conic;
mod contraction;
mod dense;
mod distortion;
mod divergence;
mod geodesics;
mod gradient;
mod initial_plan;
mod limit;
mod loss;
mod low_rank;
mod objective;
mod penalty;
mod plain;
mod problem;
mod scale;
mod search;
mod settings;
mod solution;
mod space;
mod step;
mod step_size;
mod surface;

pub use bounds::LowerBound;
pub use divergence::GromovDivergence;
pub use initial_plan::Start;
pub use limit::GromovLimit;
pub(crate) use loss::{GromovLoss, Last};
pub use problem::GromovProblem;
pub use settings::Gromov;
pub use solution::GromovSolution;
pub use space::{Metric, Space};
