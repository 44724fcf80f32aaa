//! Kernel truncation: finds the tiles of pairs that a pass may skip, and bounds the mass that they hold.

mod cache;
mod screening;
mod search;

pub(crate) use cache::{PatternCache, SearchRecord};
pub(crate) use screening::ScreeningCache;
pub(crate) use search::BoxTileSearch;

use super::lowering::TilePattern;
use super::lowering::kernels::KernelPass;

/// The fraction of the truncation tolerance that the bounding-box search for negligible tiles spends on the
/// leaves of its tree (single row tiles), because their bounding boxes give the tightest bounds. The higher
/// levels share the rest equally.
pub(crate) const ROW_TILE_SHARE: f64 = 0.75;
/// How far the bias may change, in log₂ weight, before a truncated pass's list of tiles must be found again.
/// To allow that, the search uses a truncation tolerance that is smaller than the pass's by a factor of
/// `2^DRIFT_MARGIN`.
pub(crate) const DRIFT_MARGIN: f64 = 2.0;

/// The criterion of a search for the tiles that a pass must visit: which pairs of each row they must contain.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Keep {
    /// The tiles that a truncated pass visits must hold all of each row's mass except at most this fraction.
    Mass(f64),
    /// The tiles that a pass visits must contain this many of each row's highest scores.
    Best(usize),
}

/// A search, on one geometry, for the tiles of pairs that a pass cannot skip.
pub(crate) trait TileSearch: Send + Sync {
    /// Returns the tiles that `pass` must visit so that every row keeps what `keep` requires: nearly all its
    /// mass, or its highest scores.
    fn find(&self, pass: KernelPass, keep: Keep) -> TilePattern;
}
