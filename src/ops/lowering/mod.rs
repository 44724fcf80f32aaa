//! What the CPU and GPU kernels may assume: finite numbers of moderate size, in a set memory layout.
//!
//! *Lowering* centres and scales a problem in f64 until that holds, and *raising* takes results back.

mod geometry;
pub(crate) mod iteration;
pub(crate) mod kernels;
mod mask;

mod pattern;
pub(crate) mod radial;
pub(crate) mod screening;
pub(crate) mod screening_bound;
mod units;

pub(crate) use geometry::{Coordinates, F32Costs, LoweredGeometry};
pub(crate) use mask::TileMask;

pub(crate) use pattern::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS, TilePattern};
pub(crate) use units::{ScaledPass, Units};

/// The rows, and the columns, of the block of pairs that a GPU's workgroup takes together in high dimension.
pub(crate) const BLOCK: usize = 64;
