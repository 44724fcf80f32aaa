//! The choices of the exact solver.

use super::shape::Shape;

/// The general solver starts from an entropic solve past this many pairs. With fewer, the simplex is done sooner.
pub(crate) const MAX_UNANNEALED_PAIRS: usize = 1 << 12;
/// The general solver stores the costs of up to this many pairs, which it then scans faster than a device's kernels start.
pub(crate) const MAX_STORED_EXACT_PAIRS: usize = 1 << 20;
/// The dense solver takes up to this many pairs, and this many points in all. Past those, the matrix is far larger than the caches,
/// and a pivot moves too many points.
const MAX_DENSE_PAIRS: usize = 1 << 22;
const MAX_DENSE_POINTS: usize = 5_000;
/// From this many points a side, searching a tree is faster than scanning each row of an assignment.
const MIN_TREE_POINTS: usize = 1_200;
/// The coarsest level of an assignment between clouds has at most this many points, and is solved on its matrix.
pub(crate) const MAX_COARSEST_POINTS: usize = 512;
/// With fewer rows, shortest paths match them all sooner than an auction starts.
const MIN_AUCTION_ROWS: usize = 48;
/// With fewer points on a side, the simplex ends sooner than matrix scaling would start it.
const MIN_SCALED_POINTS: usize = 24;

/// A solver of balanced problems at ε = 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ExactMethod {
    /// On the whole matrix of costs.
    Dense,
    /// An auction from coarse to fine, on k-d trees.
    CloudAssignment,
    /// The network simplex on candidates that passes find.
    General,
}

/// `is_squared` says that the cost is the squared distance, and `memory` is the bytes that may be spent on storing costs.
pub(crate) fn exact_method(
    shape: Shape,
    is_assignment: bool,
    is_squared: bool,
    memory: usize,
) -> ExactMethod {
    // On a line the sorted plan is optimal, and the general solver starts from it.
    let has_tree = is_squared && shape.is_low_dimension() && shape.dimension != Some(1);
    let is_dense = dense_pays(shape.lens, memory);
    if is_assignment && has_tree && (shape.lens[0] >= MIN_TREE_POINTS || !is_dense) {
        ExactMethod::CloudAssignment
    } else if is_dense {
        ExactMethod::Dense
    } else {
        ExactMethod::General
    }
}

/// Whether a balanced problem of these sizes is solved on its whole matrix, for which `memory` bytes are at hand.
pub(crate) fn dense_pays([rows, columns]: [usize; 2], memory: usize) -> bool {
    rows + columns <= MAX_DENSE_POINTS
        && rows * columns <= (memory / size_of::<f64>()).clamp(MAX_STORED_EXACT_PAIRS, MAX_DENSE_PAIRS)
}

/// Whether an auction should come before the shortest paths, when so many of the rows are unmatched.
pub(crate) fn auction_pays(unmatched: usize, rows: usize) -> bool {
    rows >= MIN_AUCTION_ROWS && 2 * unmatched > rows
}

/// Whether the dense simplex starts from a few of Sinkhorn's iterations.
pub(crate) fn scaling_pays(lens: [usize; 2]) -> bool {
    lens.iter().all(|&len| len >= MIN_SCALED_POINTS)
}
