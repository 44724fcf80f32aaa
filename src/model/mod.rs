//! What a problem is: measures, costs, penalties, and their validation.

mod constraint;
mod cost;
mod entropy;
mod geometry;
mod grid;
mod matrix;
mod measure;
pub(crate) mod partition;
mod penalty;
mod problem;
mod side;
mod spread;
pub(crate) mod statistics;

pub(crate) use constraint::Constraint;
pub use cost::Cost;
pub(crate) use cost::split_spec;
pub(crate) use entropy::Entropy;
pub(crate) use geometry::Geometry;
pub use grid::Grid;
pub(crate) use matrix::widen;
pub use matrix::{Matrix, Real};
pub use measure::Measure;
pub(crate) use measure::{MASS_ROUNDING, checked_weights};
pub use penalty::Penalty;
pub use problem::Problem;
pub(crate) use side::Side;
pub(crate) use spread::Spread;
