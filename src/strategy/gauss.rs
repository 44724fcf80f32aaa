//! The cost model that decides whether passes use the fast Gauss transform. It measures time in *pairs*: the
//! time that a pass takes to visit one pair.

use super::passes::Strategy;
use super::path::Path;

/// The fewest points per side for which the fast Gauss transform is considered, in 1, 2 and 3 dimensions. In
/// higher dimensions its lattice is too large.
const MIN_POINTS: [usize; 3] = [2_000, 3_000, 12_000];
/// The estimated number of lattice nodes that each point visits in a Gauss transform, in 1, 2 and 3
/// dimensions. It includes the other nodes in the visited tiles.
const NODES_PER_POINT: [f64; 3] = [80.0, 400.0, 2_400.0];
/// The ratio of the pairs that a direct truncated pass visits to the pairs that it needs, in 1, 2 and 3
/// dimensions. The excess comes from visiting whole tiles.
const TILE_EXCESS: [f64; 3] = [1.0, 1.5, 2.5];
/// In the cost model for choosing the fast Gauss transform, the fixed overhead of each row and each column of
/// a pass, as the number of pairs that take the same time.
const PAIRS_PER_POINT: f64 = 150.0;
/// The most lattice nodes per point of the two clouds, which keeps the Gauss transform's memory linear in the
/// input.
const MAX_NODES_PER_POINT: f64 = 8.0;
/// When a truncated pass's cost is estimated, it is assumed to keep columns whose weight, relative to the
/// row's largest, is down to `exp(−SEARCH_DEPTH)` times the truncation tolerance.
const SEARCH_DEPTH: f64 = 7.0;
/// The host's overhead in a pass that it drives, in seconds of one core per point. It is charged to the Gauss
/// transform where the GPU would otherwise run whole iterations without the host.
const CONTROL_SECONDS: f64 = 100e-9;
/// The smallest estimated speed-up for which the Gauss transform is used. The margin covers sorting and
/// uploading its lattice.
const MIN_GAIN: f64 = 1.5;

/// Statistics of two clouds, estimated from a sample, from which the cost of a pass is predicted with and
/// without the Gauss transform.
pub(crate) struct SampledCounts {
    pub lens: [usize; 2],
    pub dimension: usize,
    /// The number of nodes in the Gauss transform's lattice.
    pub nodes: f64,
    /// The mean fraction of the other cloud's points that one row visits in a truncated pass with no Gauss
    /// transform.
    pub direct_share: f64,
    /// The mean fraction of a cloud's points that one node of the Gauss transform's lattice visits.
    pub node_share: f64,
    /// The fraction of a's points that lie outside the region of the Gauss transform's lattice and are paired
    /// directly, plus the same fraction for b.
    pub stray_share: f64,
}

/// The estimated time of one pass with and without the Gauss transform, each as the number of pair visits
/// that would take as long.
#[derive(Clone, Copy)]
pub(crate) struct PairCounts {
    /// The estimated time of a truncated pass with no Gauss transform, in pair visits.
    pub direct: f64,
    /// The time of a pass through the Gauss transform, in pair visits. It is infinite if the lattice is too
    /// large.
    pub expanded: f64,
}

impl SampledCounts {
    /// Estimates how far below a row's maximum score a truncated pass keeps pairs, in units of ε.
    pub fn depth(truncation_tolerance: f64) -> f64 {
        SEARCH_DEPTH - truncation_tolerance.ln()
    }

    /// Estimates the time of one pass with and without the Gauss transform.
    pub fn pairs(&self) -> PairCounts {
        let [rows, columns] = self.lens.map(|len| len as f64);
        let (points, direct) =
            (rows + columns, (TILE_EXCESS[self.dimension - 1] * self.direct_share).min(1.0) * rows * columns);
        let to_nodes = self.nodes * (self.node_share * points / 2.0 + 2.0 * PAIRS_PER_POINT);
        let to_rows = points / 2.0 * NODES_PER_POINT[self.dimension - 1];
        let strays = if self.stray_share > 0.0 {
            self.stray_share * direct + 3.0 * points * PAIRS_PER_POINT
        } else {
            0.0
        };
        let expanded = if self.nodes <= MAX_NODES_PER_POINT * points {
            to_nodes + to_rows + strays
        } else {
            f64::INFINITY
        };
        PairCounts {
            direct: direct + points * PAIRS_PER_POINT,
            expanded: expanded + points * PAIRS_PER_POINT,
        }
    }
}

/// Returns whether clouds of `lens` points in `dimension` dimensions are candidates for the fast Gauss
/// transform, so that sampling them to estimate its cost is worthwhile. The cost must be the squared
/// distance.
pub(crate) fn may_expand(lens: [usize; 2], dimension: usize) -> bool {
    MIN_POINTS.get(dimension.wrapping_sub(1)).is_some_and(|&least| lens.iter().all(|&len| len >= least))
}

impl Strategy {
    /// Returns this strategy changed to use the fast Gauss transform, or `None` if the estimates in `pairs`
    /// show too little gain over direct passes.
    pub fn expanded(&self, pairs: PairCounts) -> Option<Self> {
        let Self { shape, profile, .. } = self;
        let seconds = |pairs: f64| profile.pass_seconds(pairs * shape.pair_work() as f64);
        let points = (shape.lens[0] + shape.lens[1]) as f64;
        let control =
            if self.allows(Path::DeviceLoop) { profile.host_seconds(CONTROL_SECONDS * points) } else { 0.0 };
        let pays =
            MIN_GAIN * (seconds(pairs.expanded) + 2.0 * profile.latency + control) < seconds(pairs.direct);
        let paths = Path::ALL.into_iter().filter(|&path| match path {
            Path::GaussTransform => true,
            // Inexact steps help only in 3-D. In fewer dimensions a pass is dominated by its O(N) work, which
            // an inexact step must do too.
            Path::SampledKernel => shape.dimension == Some(3),
            Path::DeviceLoop => false,
            _ => self.allows(path),
        });
        pays.then(|| Self { paths: paths.collect(), expanded_pairs: Some(pairs.expanded), ..*self })
    }
}
