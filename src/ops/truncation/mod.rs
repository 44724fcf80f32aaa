//! Which tiles a pass may skip, and the bound on the mass that they hold.

mod cache;
mod screening;
mod search;

pub(crate) use cache::{PatternCache, SearchRecord};
pub(crate) use screening::ScreeningCache;
pub(crate) use search::TileTruncation;

use super::lowering::TilePattern;
use super::lowering::kernels::KernelPass;

/// The share of the truncation tolerance that the row tiles spend, as their boxes give the tightest bounds. The levels
/// above divide the rest.
pub(crate) const ROW_TILE_SHARE: f64 = 0.75;
/// A pattern is found for a truncation tolerance smaller by 2^DRIFT_MARGIN, so that it outlasts that much drift of the bias.
pub(crate) const DRIFT_MARGIN: f64 = 2.0;

/// What a pattern must keep of each row.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Keep {
    /// All but this share of its weight.
    Mass(f64),
    /// This many of its highest scores.
    Best(usize),
}

/// Finds the tiles that a pass needs, in one geometry.
pub(crate) trait TileSearch: Send + Sync {
    fn find(&self, pass: KernelPass, keep: Keep) -> TilePattern;
}
