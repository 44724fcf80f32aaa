//! Decides when to screen tiles (find those with mass by one dense pass), store the kernel or sample it.
//! These choices depend on how many tiles hold mass, and on how many passes remain at the current ε.
//!
//! A *density* is the fraction of all pairs that lie in the tiles that a pass visits.

use super::passes::Strategy;
use super::path::Path;

/// The largest fraction of the pairs that a bounding-box search may keep for a pass to visit only those
/// tiles. With more, the pass is dense, because skipping saves less time than it costs.
pub(crate) const MAX_SEARCHED_DENSITY: f64 = 0.7;
/// If a screening pass (a dense pass that finds the tiles with mass) keeps more than this fraction of the
/// pairs, all pairs are kept instead. With nothing skipped, the potentials can move ten times as far before
/// another screening pass is needed.
pub(crate) const MAX_SCREENED_DENSITY: f64 = 0.75;
/// The screening pass that finds the tiles with mass is repeated once recomputing the rows that may have
/// skipped too much has cost more than this many dense passes. A screening pass itself costs about one.
pub(crate) const MAX_RECOMPUTED_PASSES: f64 = 1.0;

/// Screening (one dense pass that finds the tiles for later passes to skip) is worthwhile if the remaining
/// passes at the current ε, run densely, would total at least this many multiply-adds per pair.
const SCREENING_WORK: usize = 240;
/// The fewest pairs for which screening (a dense pass that finds tiles to skip) is worthwhile even for a
/// single iteration. One visit to each tile must also serve both sides, and each pair must cost at least
/// [`MIN_WORK_FOR_ONE_ITERATION`].
const MIN_PAIRS_FOR_ONE_ITERATION: usize = 1 << 20;
/// The fewest multiply-adds per pair for which screening (a dense pass that finds tiles to skip) can be
/// worthwhile even for a single iteration. Cheaper pairs, such as those of a stored cost matrix, need more
/// iterations to repay it.
const MIN_WORK_FOR_ONE_ITERATION: usize = 16;
/// The CPU may store the Gibbs kernel's entries if recomputing it in the remaining passes would take at least
/// this many multiply-adds per entry. That is twice the cost of writing an entry to newly allocated memory.
const CPU_STORING_WORK: usize = 160;
/// A GPU that is allowed to store the cost matrix of two clouds does so if at least this many passes remain
/// at the current ε. Storing them for both sides takes as long as two passes, and longer in newly allocated
/// memory.
const GPU_STORING_PASSES: usize = 6;

/// The most columns that a GPU draws at random for each row, to approximate the kernel in cheap inexact
/// Sinkhorn steps. A round of those steps divides the residual by about the square root of the number of
/// draws.
const MAX_GPU_DRAWS: usize = 256;
/// The fewest columns that a GPU draws at random for each row, to approximate the kernel in cheap inexact
/// Sinkhorn steps. These count as memory linear in the input, and only further draws are charged to the
/// memory budget.
const MIN_GPU_DRAWS: usize = 32;
/// The bytes that a GPU stores for each column that a row draws at random to approximate the kernel: a
/// maximum score, a sum of weights and a column index.
const GPU_DRAW_BYTES: usize = 12;

/// The most tiles that the CPU samples from the kernel for cheap inexact Sinkhorn steps, per column tile of
/// the larger side. A larger sample needs fewer full iterations, but makes each inexact step slower.
const MAX_TILE_DRAWS: usize = 64;
/// The fewest tiles, per column tile of the larger side, that the CPU must sample from the kernel for inexact
/// Sinkhorn steps to be useful.
const MIN_TILE_DRAWS: usize = 12;
/// The CPU's sample of the kernel, for cheap inexact Sinkhorn steps, holds at most `1 / MIN_SAMPLING_RATIO`
/// of the kernel's tiles. If that allows under half of [`MAX_TILE_DRAWS`], nothing is sampled, because
/// storing the kernel is as fast.
const MIN_SAMPLING_RATIO: usize = 10;
/// If the Gibbs kernel fits in half of the memory budget, the CPU samples it for inexact steps, rather than
/// storing it all, only if it has at least this many times as many tiles as the sample.
const MIN_SAMPLING_RATIO_IF_STORABLE: usize = 20;

impl Strategy {
    /// Returns whether a screening pass (a dense pass that finds tiles for later passes to skip) is expected
    /// to save time, with `remaining_passes` passes left at the current ε. `sums_both_sides` says that one
    /// visit to each tile can serve both sides' softmins.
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

    /// Returns the most bytes of the memory budget that a GPU uses for both sides' random samples of the
    /// kernel, from which it takes cheap inexact steps.
    pub fn gpu_sample_bytes(&self) -> usize {
        (MAX_GPU_DRAWS - MIN_GPU_DRAWS) * GPU_DRAW_BYTES * (self.shape.lens[0] + self.shape.lens[1])
    }

    /// Returns the number of columns that a GPU draws at random for each row to approximate the kernel, given
    /// `bytes` of the memory budget.
    pub fn gpu_draws(&self, bytes: usize) -> usize {
        MIN_GPU_DRAWS + bytes / (GPU_DRAW_BYTES * (self.shape.lens[0] + self.shape.lens[1]))
    }

    /// Returns the minimum and maximum number of tiles that the CPU samples from the kernel for cheap inexact
    /// steps, or `None` if sampling is not worthwhile. The kernel has `tiles` tiles of `tile_bytes` bytes
    /// each, and its larger side has `column_tiles` column tiles.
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
