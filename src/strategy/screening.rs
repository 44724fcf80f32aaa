//! Decides when to screen tiles, store the kernel or sample it. These choices depend on how many tiles hold
//! mass, and on how many passes remain at the current ε.
//!
//! A *density* is the fraction of all pairs that lie in the tiles that a pass visits.

use super::passes::Strategy;
use super::path::Path;

/// The largest fraction of the pairs that a tile search may keep for its pattern to be used. A denser pattern
/// saves less time than it costs.
pub(crate) const MAX_SEARCHED_DENSITY: f64 = 0.7;
/// If a screening pass keeps more than this fraction of the pairs, all pairs are kept instead. With nothing
/// skipped, the potentials can move ten times as far before another screening pass is needed.
pub(crate) const MAX_SCREENED_DENSITY: f64 = 0.75;
/// Screening is repeated once recomputing the rows that failed its bound has cost more than this many dense
/// passes. A screening pass itself costs about one.
pub(crate) const MAX_RECOMPUTED_PASSES: f64 = 1.0;

/// Screening is worthwhile if the remaining passes at the current ε, run densely, would total at least this
/// many multiply-adds per pair.
const SCREENING_WORK: usize = 240;
/// The fewest pairs for which screening is worthwhile even for a single iteration, provided that one visit to
/// each tile serves both sides. See also [`MIN_WORK_FOR_ONE_ITERATION`].
const MIN_PAIRS_FOR_ONE_ITERATION: usize = 1 << 20;
/// The fewest multiply-adds per pair for which screening is worthwhile even for a single iteration. Cheaper
/// pairs, such as those of a stored cost matrix, need more iterations to repay it.
const MIN_WORK_FOR_ONE_ITERATION: usize = 16;
/// The CPU stores the kernel if recomputing it in the remaining passes would take at least this many
/// multiply-adds per entry. That is twice the cost of writing an entry to newly allocated memory.
const CPU_STORING_WORK: usize = 160;
/// A GPU stores the costs if at least this many passes remain at the current ε. Storing them for both sides
/// takes as long as two passes, and longer in newly allocated memory.
const GPU_STORING_PASSES: usize = 6;

/// The most columns that a GPU's sampled kernel draws for each row. A round of inexact steps divides the
/// residual by about the square root of the number of draws.
const MAX_GPU_DRAWS: usize = 256;
/// The fewest columns that a GPU's sampled kernel draws for each row. These count as memory linear in the
/// input, and only further draws are charged to the memory budget.
const MIN_GPU_DRAWS: usize = 32;
/// The bytes that a GPU stores for each draw of a sampled kernel: a maximum score, a sum of weights and a
/// column index.
const GPU_DRAW_BYTES: usize = 12;

/// The most tiles in the CPU's sampled kernel, per column tile of the larger side. A larger sample needs
/// fewer full iterations, but makes each inexact step slower.
const MAX_TILE_DRAWS: usize = 64;
/// The fewest tiles in a useful sampled kernel on the CPU, per column tile of the larger side.
const MIN_TILE_DRAWS: usize = 12;
/// The CPU's sampled kernel holds at most `1 / MIN_SAMPLING_RATIO` of the kernel's tiles. If that allows
/// under half of [`MAX_TILE_DRAWS`], nothing is sampled, because storing the kernel is as fast.
const MIN_SAMPLING_RATIO: usize = 10;
/// A kernel that fits in half of the memory budget is sampled, rather than stored, only if it has at least
/// this many times as many tiles as the sample.
const MIN_SAMPLING_RATIO_IF_STORABLE: usize = 20;

impl Strategy {
    /// Returns whether a screening pass is expected to save time, with `remaining_passes` passes left at the
    /// current ε. `sums_both_sides` says that one visit to each tile can serve both sides' softmins.
    pub fn should_screen(&self, remaining_passes: usize, sums_both_sides: bool) -> bool {
        let pair_work = self.shape.pair_work();
        let pays_at_once =
            pair_work >= MIN_WORK_FOR_ONE_ITERATION && self.shape.pairs() >= MIN_PAIRS_FOR_ONE_ITERATION;
        sums_both_sides && pays_at_once || remaining_passes.saturating_mul(pair_work) >= SCREENING_WORK
    }

    /// Returns whether storing the kernel (on a GPU, the costs) is allowed and expected to save time, with
    /// `remaining_passes` passes left at the current ε.
    pub fn should_store(&self, remaining_passes: usize) -> bool {
        let least = if self.profile.is_gpu {
            GPU_STORING_PASSES
        } else {
            CPU_STORING_WORK.div_ceil(self.shape.pair_work())
        };
        self.allows(Path::StoredKernel) && remaining_passes >= least
    }

    /// Returns the most bytes of the memory budget that a GPU uses for the sampled kernels of both sides.
    pub fn gpu_sample_bytes(&self) -> usize {
        (MAX_GPU_DRAWS - MIN_GPU_DRAWS) * GPU_DRAW_BYTES * (self.shape.lens[0] + self.shape.lens[1])
    }

    /// Returns the number of columns that a GPU's sampled kernel draws for each row, given `bytes` of the
    /// memory budget.
    pub fn gpu_draws(&self, bytes: usize) -> usize {
        MIN_GPU_DRAWS + bytes / (GPU_DRAW_BYTES * (self.shape.lens[0] + self.shape.lens[1]))
    }

    /// Returns the minimum and maximum number of tiles for the CPU's sampled kernel, or `None` if sampling is
    /// not worthwhile. The kernel has `tiles` tiles of `tile_bytes` bytes each, and its larger side has
    /// `column_tiles` column tiles.
    pub fn sample_size(
        &self,
        tiles: usize,
        tile_bytes: usize,
        column_tiles: usize,
    ) -> Option<(usize, usize)> {
        let most = (tiles / MIN_SAMPLING_RATIO).min(MAX_TILE_DRAWS * column_tiles);
        let is_better_stored =
            tiles * tile_bytes <= self.profile.memory / 2 && tiles < MIN_SAMPLING_RATIO_IF_STORABLE * most;
        (2 * most >= MAX_TILE_DRAWS * column_tiles && !is_better_stored)
            .then_some((MIN_TILE_DRAWS * column_tiles, most))
    }
}
