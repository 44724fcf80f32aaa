//! The definition of a transport problem: measures, ground costs and marginal penalties, with their
//! validation.

mod big_m;
mod constraint;
mod cost;
mod cost_scale;
mod default_epsilon;
mod distances;
mod geometry;
mod grid;
mod measure;
mod motion;
mod penalty;
mod problem;
mod side;
mod spread;

pub(crate) use constraint::{Constraint, reconcile_masses};
pub use cost::Cost;
pub(crate) use cost::split_spec;
pub use cost_scale::CostScale;
pub(crate) use geometry::{EXP_WORK, Geometry};
pub use grid::Grid;
pub use measure::Measure;
pub(crate) use measure::{MASS_ROUNDING, checked_weights};
pub(crate) use motion::MovingPoint;
pub(crate) use penalty::Entropy;
pub use penalty::Penalty;
pub use problem::Problem;
pub(crate) use problem::{check_epsilon, check_mass, partial_penalties};
pub(crate) use side::Side;
pub(crate) use spread::Spread;
