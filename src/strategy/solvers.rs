//! The choices that a solver makes from the numbers of points alone.

use std::ops::Range;

use super::shape::Shape;
use crate::numeric::kd_order::CELL;

/// Under this many pairs, a coarse level saves less than it costs. In high dimension it is a poorer start.
const MIN_COARSENED_PAIRS: usize = 1 << 21;
const MIN_COARSENED_PAIRS_IN_HIGH_DIMENSION: usize = 1 << 23;
/// A grid's passes are cheap, so it is coarsened from this many cells a side.
const MIN_COARSENED_CELLS: usize = 2_048;
/// A side with fewer points is not coarsened, as its cells would be too few to stand for it.
pub(crate) const MIN_COARSENED_POINTS: usize = 1_000;

/// Whether a cold start goes by way of a coarser problem.
pub(crate) fn coarsens(shape: Shape) -> bool {
    if shape.grids.is_some() {
        return shape.lens.iter().all(|&cells| cells >= MIN_COARSENED_CELLS);
    }
    shape.is_low_dimension() && shape.pairs() >= MIN_COARSENED_PAIRS
        || shape.is_high_dimension() && shape.pairs() >= MIN_COARSENED_PAIRS_IN_HIGH_DIMENSION
}

/// A cloud has a heavy tail if this share of its mass is in very wide leaves of its k-d tree. That is half of the default
/// tolerance, so a thinner tail seldom holds a solve up.
const MIN_TAIL_SHARE: f64 = 5e-4;
/// A leaf is very wide if its radius costs this many times ε, or a typical leaf's width if that is more.
const TAIL_WIDTH: f64 = 64.0;
/// In units of ε, the cost across a leaf up to which its centre stands for its points. The coarse level of a heavy-tailed cloud
/// keeps the points of wider leaves.
const KEPT_LEAF_WIDTH: f64 = 4.0;

/// `width` is a typical leaf's, and `share_over` gives the share of the mass in leaves whose radius costs more than a limit.
pub(crate) fn is_heavy_tailed(width: f64, epsilon: f64, share_over: impl FnOnce(f64) -> f64) -> bool {
    share_over(TAIL_WIDTH * width.max(epsilon)) >= MIN_TAIL_SHARE
}

/// The cost of a leaf's radius past which a coarse level of a heavy-tailed cloud keeps its points.
pub(crate) fn kept_leaf_width(width: f64, epsilon: f64) -> f64 {
    KEPT_LEAF_WIDTH * epsilon.max(2.0 * width)
}

/// Once the points have moved by a mean cost of this many ε, the last potentials are a worse start than annealing.
pub(crate) const MAX_WARM_DISPLACEMENT: f64 = 2.0;
/// Newton's method lists every pair of a problem with no more than this, which is faster than picking some.
pub(crate) const MAX_COMPLETE_LIST: usize = 1 << 14;

/// Gromov-Wasserstein's contraction on factors is cheap at any size in up to this many dimensions,
pub(crate) const MAX_CHEAP_FACTORS: usize = 64;
/// and in more if a side has this many points for each.
const MIN_POINTS_PER_FACTOR: usize = 4;
/// A step on stored distances takes N + M multiply-adds a pair. From this N + M on, one on approximate factors takes far less.
const MIN_SURROGATE_POINTS: usize = 2_000;
/// The range of N + M in which an exact step is too cheap to repay accurate factors, and rough ones serve if they do not
/// have to choose among starts.
const ROUGH_SURROGATE_POINTS: Range<usize> = 1_024..2_500;
/// Up to this many points a side, a solve always ends on the exact distances.
pub(crate) const MAX_EXACT_DISTANCE_POINTS: usize = 4_096;
/// With more points on a side, the starts are tried on a sample.
pub(crate) const MAX_UNSAMPLED_POINTS: usize = 2_048;
/// With no more pairs than this, steps are cheap enough to follow each start to the full tolerance.
pub(crate) const MAX_THOROUGH_PAIRS: usize = 1 << 16;
/// A step's inner solve takes about this many passes.
const PASSES_PER_STEP: usize = 16;
/// A graph of nearest neighbours is found by the kernels from this many points on. Fewer are compared sooner than those start.
pub(crate) const MIN_NEIGHBOUR_KERNEL_POINTS: usize = 512;

/// Whether Gromov-Wasserstein contracts on the factors of a cloud's squared distances, and not on their matrix.
pub(crate) fn factors_pay(points: usize, dimension: usize) -> bool {
    dimension <= (points / MIN_POINTS_PER_FACTOR).max(MAX_CHEAP_FACTORS)
}

/// The points in a merged cell of each of Gromov-Wasserstein's spaces, unless neither has enough for [`MIN_COARSENED_POINTS`] cells.
pub(crate) fn merged_cell_sizes(lens: [usize; 2]) -> Option<[usize; 2]> {
    let sizes = lens.map(|len| if len >= CELL * MIN_COARSENED_POINTS { CELL } else { 1 });
    sizes.contains(&CELL).then_some(sizes)
}

/// How closely Gromov-Wasserstein's first steps, on approximate factors of the distances, follow the true problem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SurrogateEffort {
    pub max_rank: usize,
    /// The lowest residual that those steps go to if exact ones follow, whose fixed point is a little apart anyway.
    pub tolerance: f64,
    /// The most of those steps, if exact ones follow.
    pub max_steps: usize,
}

/// For a solve that has `steps` left. `None` if they should all be exact.
pub(crate) fn surrogate_effort(
    [rows, columns]: [usize; 2],
    starts_from_product: bool,
    steps: usize,
) -> Option<SurrogateEffort> {
    if starts_from_product && ROUGH_SURROGATE_POINTS.contains(&(rows + columns)) {
        // Rough steps that do not settle soon must leave the exact ones room to.
        return Some(SurrogateEffort { max_rank: 16, tolerance: 2e-2, max_steps: (steps / 2).min(50) });
    }
    let accurate = SurrogateEffort { max_rank: 64, tolerance: 1e-3, max_steps: steps.saturating_sub(1) };
    (rows + columns >= MIN_SURROGATE_POINTS).then_some(accurate)
}

/// The work by which a device is picked for Gromov-Wasserstein on stored distances. The contraction takes N·M·(N + M)
/// multiply-adds under the exponent 2, which are spread over a step's passes, and (N·M)² under any other.
pub(crate) fn contraction_work([rows, columns]: [usize; 2], exponent: f64) -> usize {
    rows * columns * if exponent == 2.0 { (rows + columns) / PASSES_PER_STEP } else { rows * columns }
}

/// An entry of a plan costs the host about this many times what it costs a pass on the device,
const HOST_ENTRY_SLOWDOWN: usize = 16;
/// and as much as this many draws in a race.
const DRAWS_PER_ENTRY: usize = 4;
/// Rows with no more entries than this in all are read sooner than a pass starts.
const MAX_FEW_ENTRIES: usize = 1 << 22;

/// Whether `draws` pairs, which fall in `drawn_rows` rows of a plan, come from a race in one pass and not from whole rows.
pub(crate) fn sampling_races(
    [rows, columns]: [usize; 2],
    drawn_rows: usize,
    draws: usize,
    host_has_costs: bool,
) -> bool {
    let are_few =
        host_has_costs && HOST_ENTRY_SLOWDOWN * drawn_rows <= rows || drawn_rows * columns <= MAX_FEW_ENTRIES;
    !are_few && draws < DRAWS_PER_ENTRY * drawn_rows
}
