//! Chooses among the methods of the exact (ε = 0) solver.

use super::shape::Shape;

/// The most pairs for which the exact (ε = 0) solver runs the network simplex from a cold start. Larger
/// problems with no other start get one from an entropic solve, which on smaller ones would take longer than
/// the simplex.
pub(crate) const MAX_UNANNEALED_PAIRS: usize = 1 << 12;
/// The most pairs for which the exact (ε = 0) solver's column generation stores the whole cost matrix of two
/// clouds. Scanning a matrix of this size is faster than launching a device's kernels.
pub(crate) const MAX_STORED_EXACT_PAIRS: usize = 1 << 20;
/// The most pairs for which an exact (ε = 0) balanced problem may be solved on its whole stored cost matrix.
/// A larger cost matrix is far bigger than the CPU's caches.
const MAX_DENSE_PAIRS: usize = 1 << 22;
/// The most points, on both sides together, for which an exact (ε = 0) balanced problem may be solved on its
/// whole stored cost matrix. With more, each simplex pivot updates too many points.
const MAX_DENSE_POINTS: usize = 5_000;
/// The fewest points per side for which an exact assignment between low-dimensional clouds searches a k-d
/// tree even if the cost matrix could be stored. From this size the tree is faster than scanning each row.
const MIN_TREE_POINTS: usize = 1_200;
/// The most points at the coarsest level of a multiscale assignment between clouds. That level is solved on
/// its dense cost matrix.
pub(crate) const MAX_COARSEST_POINTS: usize = 512;
/// The fewest rows for which an exact assignment on a stored cost matrix may run an auction first. With
/// fewer, shortest augmenting paths match every row in less time than the auction's overhead.
const MIN_AUCTION_ROWS: usize = 48;
/// The fewest points per side for which the dense simplex gets a warm start from matrix scaling (Sinkhorn
/// iterations). With fewer, the simplex alone finishes sooner.
const MIN_SCALED_POINTS: usize = 24;

/// The algorithm that solves a balanced problem exactly, at ε = 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ExactMethod {
    /// A simplex or assignment algorithm on the whole stored cost matrix.
    Dense,
    /// A multiscale auction for an assignment between clouds, which searches k-d trees for partners.
    CloudAssignment,
    /// The network simplex with column generation: passes over the pairs find the candidate edges.
    General,
}

/// Chooses the algorithm for an exact balanced problem. `is_squared` says that the cost is the squared
/// Euclidean distance, and `memory` is the number of bytes available for storing costs.
pub(crate) fn exact_method(
    shape: Shape,
    is_assignment: bool,
    is_squared: bool,
    memory: usize,
) -> ExactMethod {
    // In one dimension no tree is needed: the sorted plan is optimal, and the general solver starts from it.
    let has_tree = is_squared && shape.is_low_dimension() && shape.dimension != Some(1);
    let is_dense = prefers_dense(shape.lens, memory);
    if is_assignment && has_tree && (shape.lens[0] >= MIN_TREE_POINTS || !is_dense) {
        ExactMethod::CloudAssignment
    } else if is_dense {
        ExactMethod::Dense
    } else {
        ExactMethod::General
    }
}

/// Returns whether an exact balanced problem of `rows` × `columns` is small enough to solve on its whole cost
/// matrix. `memory` is the number of bytes available for storing costs.
pub(crate) fn prefers_dense([rows, columns]: [usize; 2], memory: usize) -> bool {
    rows + columns <= MAX_DENSE_POINTS
        && rows * columns <= (memory / size_of::<f64>()).clamp(MAX_STORED_EXACT_PAIRS, MAX_DENSE_PAIRS)
}

/// Returns whether a dense assignment should run an auction before its shortest augmenting paths, given that
/// `unmatched` of its `rows` have no partner yet.
pub(crate) fn prefers_auction(unmatched: usize, rows: usize) -> bool {
    rows >= MIN_AUCTION_ROWS && 2 * unmatched > rows
}

/// Returns whether the dense simplex gets a warm start from a few Sinkhorn iterations, for sides of `lens`
/// points.
pub(crate) fn prefers_scaling(lens: [usize; 2]) -> bool {
    lens.iter().all(|&len| len >= MIN_SCALED_POINTS)
}
