//! The solvers' choices that do not depend on the device: coarse levels and warm starts, the methods of
//! Gromov-Wasserstein, and how to sample pairs from a plan.

use std::ops::Range;

use super::shape::Shape;
use crate::numeric::kd_order::LEAF_POINTS;

/// The fewest pairs for which low-dimensional clouds get a warm start from a coarse level. With fewer, the
/// coarse level costs more than it saves.
const MIN_COARSENED_PAIRS: usize = 1 << 21;
/// The fewest pairs for which high-dimensional clouds get a warm start from a coarse level. It is higher than
/// in low dimension, because a coarse level is a poorer start there.
const MIN_COARSENED_PAIRS_IN_HIGH_DIMENSION: usize = 1 << 23;
/// The fewest cells in each grid for which grids get a warm start from a coarse level. Their passes are
/// cheap, so the threshold counts cells rather than pairs.
const MIN_COARSENED_CELLS: usize = 2_048;
/// The fewest points for which one side is merged into cells on a coarse level. A smaller side is kept whole,
/// because its cells would be too few to represent it.
pub(crate) const MIN_COARSENED_POINTS: usize = 1_000;

/// Returns whether a problem of this `shape` is large enough for a cold start to gain from first solving a
/// coarser problem (multiscale).
pub(crate) fn coarsens(shape: Shape) -> bool {
    if shape.grids.is_some() {
        return shape.lens.iter().all(|&cells| cells >= MIN_COARSENED_CELLS);
    }
    shape.is_low_dimension() && shape.pairs() >= MIN_COARSENED_PAIRS
        || shape.is_high_dimension() && shape.pairs() >= MIN_COARSENED_PAIRS_IN_HIGH_DIMENSION
}

/// When a coarse level is built, a low-dimensional cloud counts as heavy-tailed if at least this fraction of
/// its mass is in very wide leaves of its k-d tree (see [`TAIL_WIDTH`]). It is half of the default tolerance,
/// so a thinner tail seldom delays convergence.
const MIN_TAIL_SHARE: f64 = 5e-4;
/// In the test for a heavy-tailed cloud, a k-d leaf counts as very wide if the cost from its centre to its
/// farthest point exceeds this multiple of ε, or of the same cost in a typical leaf if that is larger.
const TAIL_WIDTH: f64 = 64.0;
/// The coarse level of a heavy-tailed cloud keeps a k-d leaf's points unmerged if the cost from its centre to
/// the farthest exceeds this multiple of ε, or of twice a typical leaf's width if that is larger.
const KEPT_LEAF_WIDTH: f64 = 4.0;

/// Returns whether a cloud has a heavy tail of scattered points, which its coarse level should keep unmerged.
/// `width` is the typical cost from a k-d leaf's centre to its points. `share_over(limit)` returns the
/// fraction of the mass in leaves whose radius, as a cost, exceeds `limit`.
pub(crate) fn is_heavy_tailed(width: f64, epsilon: f64, share_over: impl FnOnce(f64) -> f64) -> bool {
    share_over(TAIL_WIDTH * width.max(epsilon)) >= MIN_TAIL_SHARE
}

/// Returns the leaf radius, in cost units, above which the coarse level of a heavy-tailed cloud keeps a k-d
/// leaf's points unmerged. `width` is the typical cost from a leaf's centre to its points.
pub(crate) fn kept_leaf_width(width: f64, epsilon: f64) -> f64 {
    KEPT_LEAF_WIDTH * epsilon.max(2.0 * width)
}

/// The largest displacement of the points between two evaluations of a loss with a given ε, as a mean cost in
/// units of ε, for which the previous potentials are used as a warm start. Beyond it, annealing from a cold
/// start is faster.
pub(crate) const MAX_WARM_DISPLACEMENT: f64 = 2.0;
/// The most pairs for which a pair list, such as that of Newton's method, simply holds all of them. Up to
/// this size that is faster than selecting those with mass.
pub(crate) const MAX_COMPLETE_LIST: usize = 1 << 14;

/// The highest dimension in which Gromov-Wasserstein prefers the exact low-rank factors of a cloud's squared
/// distances to their matrix, however few its points, because the contraction on them is cheap for any number
/// of points.
pub(crate) const MAX_CHEAP_FACTORS: usize = 64;
/// Above [`MAX_CHEAP_FACTORS`] dimensions, Gromov-Wasserstein prefers the low-rank factors of a cloud's
/// squared distances to a storable matrix only if the cloud has at least this many points per dimension.
const MIN_POINTS_PER_FACTOR: usize = 4;
/// The smallest N + M for which Gromov-Wasserstein may take steps on an accurate low-rank approximation of
/// the distances. A step on the stored distances costs N + M multiply-adds per pair, which from this size is
/// far more than a step on the approximation.
const MIN_SURROGATE_POINTS: usize = 2_000;
/// The range of N + M in which Gromov-Wasserstein may begin on a rough low-rank approximation of the
/// distances, because exact steps are too cheap to repay an accurate one. It applies only to a start from the
/// product plan, because a rough approximation cannot be trusted to choose among starts.
const ROUGH_SURROGATE_POINTS: Range<usize> = 1_024..2_500;
/// The most points per side for which a Gromov-Wasserstein solve always finishes on the exact distances,
/// rather than on a low-rank approximation.
pub(crate) const MAX_EXACT_DISTANCE_POINTS: usize = 4_096;
/// The most points per side for which Gromov-Wasserstein compares its candidate initial plans on the whole
/// problem. Larger problems compare them on a sample or on merged cells.
pub(crate) const MAX_UNSAMPLED_POINTS: usize = 2_048;
/// The most pairs for which Gromov-Wasserstein solves from each candidate initial plan to the full tolerance,
/// because steps are cheap. Larger problems compare the candidates at a looser tolerance.
pub(crate) const MAX_THOROUGH_PAIRS: usize = 1 << 16;
/// The estimated number of passes in the inner transport solve of one Gromov-Wasserstein step, used to choose
/// its device.
const PASSES_PER_STEP: usize = 16;
/// The fewest points for which Gromov-Wasserstein's nearest-neighbour graph may be built with the transport
/// kernels. With fewer, comparing all pairs directly takes less time than setting the kernels up.
pub(crate) const MIN_NEIGHBOUR_KERNEL_POINTS: usize = 512;

/// Returns whether Gromov-Wasserstein should represent a cloud's squared distances by their exact low-rank
/// factors, rather than by the full matrix.
pub(crate) fn prefers_factors(points: usize, dimension: usize) -> bool {
    dimension <= (points / MIN_POINTS_PER_FACTOR).max(MAX_CHEAP_FACTORS)
}

/// Returns the number of points to merge into each cell, for each space, in Gromov-Wasserstein's coarse
/// problem. A space too small to make [`MIN_COARSENED_POINTS`] cells gets 1. Returns `None` if both spaces
/// are that small.
pub(crate) fn merged_cell_sizes(lens: [usize; 2]) -> Option<[usize; 2]> {
    let sizes = lens.map(|len| if len >= LEAF_POINTS * MIN_COARSENED_POINTS { LEAF_POINTS } else { 1 });
    sizes.contains(&LEAF_POINTS).then_some(sizes)
}

/// The accuracy and the budget of Gromov-Wasserstein's first steps, which run on a *surrogate*: a low-rank
/// approximation of the distances.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SurrogateEffort {
    /// The highest rank of the approximation of each distance matrix on which Gromov-Wasserstein takes its
    /// first steps.
    pub max_rank: usize,
    /// The residual at which Gromov-Wasserstein's steps on low-rank approximate distances stop, if steps on
    /// the exact distances follow. A lower one would be wasted, because the exact problem's fixed point is
    /// slightly different.
    pub tolerance: f64,
    /// The most Gromov-Wasserstein steps on low-rank approximate distances, if steps on the exact distances
    /// follow.
    pub max_steps: usize,
}

/// Chooses the rank and the budget of the steps on low-rank approximate distances, for a Gromov-Wasserstein
/// solve that may take `steps` more steps. Returns `None` if every step should use the exact distances.
/// `starts_from_product` says that the initial plan is the product of the weights.
pub(crate) fn surrogate_effort(
    [rows, columns]: [usize; 2],
    starts_from_product: bool,
    steps: usize,
) -> Option<SurrogateEffort> {
    if starts_from_product && ROUGH_SURROGATE_POINTS.contains(&(rows + columns)) {
        // Steps on the rough low-rank distances get at most half of the budget, so that if they fail to
        // converge, enough is left for the exact steps.
        return Some(SurrogateEffort { max_rank: 16, tolerance: 2e-2, max_steps: (steps / 2).min(50) });
    }
    let accurate = SurrogateEffort { max_rank: 64, tolerance: 1e-3, max_steps: steps.saturating_sub(1) };
    (rows + columns >= MIN_SURROGATE_POINTS).then_some(accurate)
}

/// Returns the multiply-adds per pass by which a device is chosen for Gromov-Wasserstein on stored distances.
/// With a loss `exponent` of 2, the contraction takes N·M·(N + M), which is spread over the passes of a step.
/// With any other exponent it takes (N·M)².
pub(crate) fn contraction_work([rows, columns]: [usize; 2], exponent: f64) -> usize {
    rows * columns * if exponent == 2.0 { (rows + columns) / PASSES_PER_STEP } else { rows * columns }
}

/// The time that the host takes to compute one entry of a plan, as a multiple of the time per entry of a pass
/// on the device. It helps choose whether to sample pairs by reading whole rows.
const HOST_ENTRY_SLOWDOWN: usize = 16;
/// The time that the host takes to compute one entry of a plan, as a multiple of the time to test one entry
/// for one draw in an exponential race (Gumbel-max sampling).
const DRAWS_PER_ENTRY: usize = 4;
/// The most entries, over all drawn rows, for which sampling a plan always reads those rows whole. Reading so
/// few takes less time than launching a pass.
const MAX_FEW_ENTRIES: usize = 1 << 22;

/// Returns whether to sample pairs from a plan by an exponential race (Gumbel-max sampling) in one pass,
/// rather than by reading each drawn row whole. There are `draws` samples, which fall in `drawn_rows`
/// distinct rows. `host_has_costs` says that the host can compute those rows without the device.
pub(crate) fn samples_by_race(
    [rows, columns]: [usize; 2],
    drawn_rows: usize,
    draws: usize,
    host_has_costs: bool,
) -> bool {
    let are_few =
        host_has_costs && HOST_ENTRY_SLOWDOWN * drawn_rows <= rows || drawn_rows * columns <= MAX_FEW_ENTRIES;
    !are_few && draws < DRAWS_PER_ENTRY * drawn_rows
}
