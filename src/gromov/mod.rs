//! Gromov-Wasserstein: transport between spaces that have distances within them and none between them.

mod alternation;
mod bounds;
mod conic;
mod contraction;
mod dense;
mod divergence;
mod draft;
mod geodesics;
mod limit;
mod low_rank;
mod objective;
mod problem;
mod scale;
mod search;
mod seed;
mod settings;
mod solution;
mod space;
mod step;

pub use bounds::LowerBound;
pub use divergence::GromovDivergence;
pub use limit::GromovLimit;
pub use problem::GromovProblem;
pub use settings::{Gromov, Start};
pub use solution::GromovSolution;
pub use space::{Metric, Space};
