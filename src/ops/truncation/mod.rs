//! Kernel truncation: finds the tiles of pairs that a pass may skip, and bounds the mass that they hold.

mod cache;
mod screening;
mod search;

pub(crate) use cache::{PatternCache, SearchRecord};
pub(crate) use screening::ScreeningCache;
pub(crate) use search::BoxTileSearch;

use super::lowering::TilePattern;
use super::lowering::kernels::KernelPass;

/// The fraction of the truncation tolerance that a tile search spends on the leaves of its tree (single row
/// tiles), because their bounding boxes give the tightest bounds. The higher levels share the rest equally.
pub(crate) const ROW_TILE_SHARE: f64 = 0.75;
/// The drift of the bias, in log₂ weight, that a tile pattern is built to withstand. The search uses a
/// truncation tolerance that is smaller than the pass's by a factor of `2^DRIFT_MARGIN`.
pub(crate) const DRIFT_MARGIN: f64 = 2.0;

/// The criterion of a tile search: which entries of each row its tiles must contain.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Keep {
    /// Keep all of each row's mass except at most this fraction.
    Mass(f64),
    /// Keep each row's highest scores, as many as given.
    Best(usize),
}

/// A search, on one geometry, for the tiles of pairs that a pass cannot skip.
pub(crate) trait TileSearch: Send + Sync {
    /// Returns tiles that contain what `keep` requires of every row of `pass`.
    fn find(&self, pass: KernelPass, keep: Keep) -> TilePattern;
}
