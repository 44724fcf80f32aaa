//! Conversion of a problem to the form that the CPU and GPU kernels assume: finite numbers far from overflow,
//! in a fixed memory layout.
//!
//! *Lowering* centres and scales a problem, in f64, into these *kernel units*. *Raising* converts results
//! back to the problem's units.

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

/// The side, in points, of the square block of pairs that one GPU workgroup processes at a time in high
/// dimension.
pub(crate) const BLOCK: usize = 64;
