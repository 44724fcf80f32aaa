//! The choices that follow from how many tiles hold mass, and from how many passes are left at one ε.
//!
//! A *density* is the share of all the pairs that lie in a pass's tiles.

use super::passes::Strategy;
use super::path::Path;

/// A tile search that keeps more of the pairs saves less time than it takes.
pub(crate) const MAX_SEARCHED_DENSITY: f64 = 0.7;
/// A screening pass that keeps more of the pairs keeps them all. With nothing skipped, the potentials can move ten times
/// as far before another is needed.
pub(crate) const MAX_SCREENED_DENSITY: f64 = 0.75;
/// The tiles are screened again once the rows that outgrew them have cost this many dense passes, as screening does.
pub(crate) const MAX_RESTREAMED_PASSES: f64 = 1.0;

/// Screening pays if dense passes would take this many more multiply-adds a pair.
const SCREENING_WORK: usize = 240;
/// From this many pairs on, one iteration repays it if each tile serves both sides,
const MIN_PAIRS_FOR_ONE_ITERATION: usize = 1 << 20;
/// unless a pair takes fewer multiply-adds than this, as a stored cost does.
const MIN_WORK_FOR_ONE_ITERATION: usize = 16;
/// The CPU stores a kernel that would take this many more multiply-adds an entry: twice what filling new memory does.
const CPU_STORING_WORK: usize = 160;
/// A GPU stores costs for this many more passes. Storing both sides' takes as long as two, and more in new memory.
const GPU_STORING_PASSES: usize = 6;

/// The columns that a GPU draws for each row, at most and at least. A round of inexact steps cuts the residual by about the square
/// root of their number. The least count as linear memory, and the rest against the budget.
const MAX_GPU_DRAWS: usize = 256;
const MIN_GPU_DRAWS: usize = 32;
/// A draw is a top score, a sum and a column.
const GPU_DRAW_BYTES: usize = 12;

/// The tiles that a sampled kernel has for each column tile of the larger side, at most and at least. More take fewer true
/// iterations, and make each pass over the sample slower.
const MAX_DRAWS: usize = 64;
const MIN_DRAWS: usize = 12;
/// A sample has at most one tile in this many. If that leaves under half of the draws, storing the kernel is as fast.
const MIN_SAMPLING_RATIO: usize = 10;
/// A kernel that fits in half the memory is sampled only if it has this many times the sample's tiles.
const MIN_SAMPLING_RATIO_IF_STORABLE: usize = 20;

impl Strategy {
    /// Whether to screen the tiles, with so many passes left at this ε.
    pub fn screening_pays(&self, remaining_passes: usize, sums_both_sides: bool) -> bool {
        let pair_work = self.shape.pair_work();
        let pays_at_once =
            pair_work >= MIN_WORK_FOR_ONE_ITERATION && self.shape.pairs() >= MIN_PAIRS_FOR_ONE_ITERATION;
        sums_both_sides && pays_at_once || remaining_passes.saturating_mul(pair_work) >= SCREENING_WORK
    }

    /// Whether to store what a pass computes, with so many passes left at this ε.
    pub fn storing_pays(&self, remaining_passes: usize) -> bool {
        let least = if self.profile.is_gpu {
            GPU_STORING_PASSES
        } else {
            CPU_STORING_WORK.div_ceil(self.shape.pair_work())
        };
        self.allows(Path::StoredKernel) && remaining_passes >= least
    }

    /// The most of its budget that a GPU spends on a sample of both sides.
    pub fn gpu_sample_bytes(&self) -> usize {
        (MAX_GPU_DRAWS - MIN_GPU_DRAWS) * GPU_DRAW_BYTES * (self.shape.lens[0] + self.shape.lens[1])
    }

    /// The columns that a GPU draws for each row, with `bytes` of its budget.
    pub fn gpu_draws(&self, bytes: usize) -> usize {
        MIN_GPU_DRAWS + bytes / (GPU_DRAW_BYTES * (self.shape.lens[0] + self.shape.lens[1]))
    }

    /// The fewest and the most tiles of a useful sample, if sampling pays. The kernel has `tiles` tiles of `tile_bytes`
    /// each, and its larger side has `column_tiles` column tiles.
    pub fn sample_size(
        &self,
        tiles: usize,
        tile_bytes: usize,
        column_tiles: usize,
    ) -> Option<(usize, usize)> {
        let most = (tiles / MIN_SAMPLING_RATIO).min(MAX_DRAWS * column_tiles);
        let is_better_stored =
            tiles * tile_bytes <= self.profile.memory / 2 && tiles < MIN_SAMPLING_RATIO_IF_STORABLE * most;
        (2 * most >= MAX_DRAWS * column_tiles && !is_better_stored)
            .then_some((MIN_DRAWS * column_tiles, most))
    }
}
