//! General numerical tools that do not depend on optimal transport: matrices, spatial sorting, SIMD
//! functions, graph algorithms and statistics.

pub mod abandon;
mod elementwise;
pub(crate) mod forest;
pub(crate) mod kd_order;
mod keyed;
pub(crate) mod laplacian;
mod matrix;
mod memory;
mod principal_axis;
pub(crate) mod random;
pub(crate) mod root;
pub(crate) mod simd;
pub(crate) mod statistics;

pub(crate) use abandon::checkpoint;
pub(crate) use elementwise::{exponentiate, take_logs};
pub(crate) use matrix::widen;
pub use matrix::{Matrix, Real};
pub(crate) use memory::check_memory;
