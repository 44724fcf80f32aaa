//! When passes go through a fast Gauss transform.

use super::passes::Strategy;
use super::path::Path;

/// The fewest points on each side from which a Gauss transform may pay, in one, two and three dimensions. In more, its lattice is too large.
const MIN_POINTS: [usize; 3] = [2_000, 3_000, 12_000];
/// The nodes that a point visits in one, two and three dimensions, with the rest of their tiles.
const NODES_PER_POINT: [f64; 3] = [80.0, 400.0, 2_400.0];
/// The factor by which whole tiles add to the pairs that a direct pass needs, in one, two and three dimensions.
const TILE_EXCESS: [f64; 3] = [1.0, 1.5, 2.5];
/// Besides its pairs, each row and each column of a pass takes about as long as this many.
const PAIRS_PER_POINT: f64 = 150.0;
/// A lattice has at most this many nodes for each point, so that memory stays linear.
const MAX_NODES_PER_POINT: f64 = 8.0;
/// A tile search keeps columns this much further down, in log weight, than the truncation tolerance.
const SEARCH_DEPTH: f64 = 7.0;
/// Seconds of one core for each point of a pass that the host drives, where a GPU would otherwise iterate by itself.
const CONTROL_SECONDS: f64 = 100e-9;
/// The transform must be this many times faster, as it also sorts and uploads its lattice.
const MIN_GAIN: f64 = 1.5;

/// What a sample of two clouds shows of their passes.
pub(crate) struct SampledCounts {
    pub lens: [usize; 2],
    pub dimension: usize,
    /// The nodes of the lattice.
    pub nodes: f64,
    /// The share of a cloud that a point visits in a direct pass, and that a node visits.
    pub direct_share: f64,
    pub node_share: f64,
    /// The shares of the two clouds that the lattice does not cover, added up.
    pub stray_share: f64,
}

/// The time of one pass, in pairs.
#[derive(Clone, Copy)]
pub(crate) struct PairCounts {
    pub direct: f64,
    pub expanded: f64,
}

impl SampledCounts {
    /// How far under a row's best score a pass goes, in units of ε.
    pub fn depth(truncation_tolerance: f64) -> f64 {
        SEARCH_DEPTH - truncation_tolerance.ln()
    }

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

/// Whether clouds of these sizes, under the squared distance, are worth sampling to see if a transform pays.
pub(crate) fn may_expand(lens: [usize; 2], dimension: usize) -> bool {
    MIN_POINTS.get(dimension.wrapping_sub(1)).is_some_and(|&least| lens.iter().all(|&len| len >= least))
}

impl Strategy {
    /// This strategy with its passes through a transform, if that is faster.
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
            // In fewer dimensions a pass is mostly its O(N) work, which a inexact step has too.
            Path::SampledKernel => shape.dimension == Some(3),
            Path::DeviceLoop => false,
            _ => self.allows(path),
        });
        pays.then(|| Self { paths: paths.collect(), expanded_pairs: Some(pairs.expanded), ..*self })
    }
}
