//! Which tiles a pass may skip, and the bound on the mass that they hold.

mod cache;
mod search;

pub(crate) use cache::PatternCache;
pub(crate) use search::TileTruncation;

use super::lowering::TilePattern;
use super::lowering::kernels::KernelPass;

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
