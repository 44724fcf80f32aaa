//! Chooses the region that the lattice of the fast Gauss transform (`gauss_transform.rs`) covers, and
//! estimates by sampling how many pairs a pass would then visit.
//!
//! A few outliers would make the lattice huge, so it covers only a trimmed bounding box of each cloud. The
//! points outside the box, called *strays*, are paired directly.

use super::gauss_transform::{Extents, Lattice};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::random::uniform_at;
use crate::strategy::gauss::{PairCounts, SampledCounts};

/// The candidate fractions of a cloud's points to leave outside the fast Gauss transform's lattice, at each
/// end of each axis. The candidate with the cheapest passes is used.
const TRIMMED_SHARES: [f64; 4] = [0.0, 3e-4, 2e-3, 1e-2];
/// The most points that are sampled from a cloud to estimate the quantiles at which its bounding box is
/// trimmed for the fast Gauss transform.
const BOX_SAMPLE: usize = 8_192;
/// The number of rows (points or lattice nodes) that are sampled for each side, to estimate how many pairs a
/// pass visits with and without the fast Gauss transform.
const ROW_SAMPLE: usize = 24;
/// The number of a cloud's points that are sampled as columns, to estimate how many pairs a pass visits with
/// and without the fast Gauss transform.
const COLUMN_SAMPLE: usize = 768;

/// The region that a fast Gauss transform's lattice covers, with the estimated cost of a pass.
pub(crate) struct GaussLayout {
    /// The region that the Gauss transform's lattice must cover: the midpoints `(x + y) / 2`, for x and y in
    /// the trimmed bounding boxes of a and of b.
    pub midpoints: Extents,
    /// The bounding box of each side's cloud, trimmed of outliers. Points outside it bypass the Gauss
    /// transform.
    boxes: [Extents; 2],
    pub pairs: PairCounts,
}

/// Returns `count` of a cloud's points, drawn uniformly with replacement. The draw is determined by `seed`.
fn sample(points: &Matrix, count: usize, seed: u64) -> impl Iterator<Item = &[f64]> + Clone {
    (0..count as u64)
        .map(move |draw| points.row((uniform_at((seed << 32) + draw) * points.nrows() as f64) as usize))
}

/// Returns the cloud's bounding box for each of [`TRIMMED_SHARES`], with about that fraction of its points
/// cut off each end of each axis.
fn boxes_of(points: &Matrix) -> [Extents; TRIMMED_SHARES.len()] {
    let mut boxes = TRIMMED_SHARES.map(|_| Extents::new());
    for k in 0..points.ncols() {
        let mut sorted: Vec<f64> =
            sample(points, BOX_SAMPLE.min(points.nrows()), 0).map(|point| point[k]).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let widen = |[low, high]: [f64; 2], &x: &f64| [low.min(x), high.max(x)];
        let whole = points.as_slice()[k..].iter().step_by(points.ncols()).fold([sorted[0]; 2], widen);
        for (own, share) in boxes.iter_mut().zip(TRIMMED_SHARES) {
            let trimmed = (share * sorted.len() as f64) as usize;
            own.push(if share == 0.0 {
                whole
            } else {
                [sorted[trimmed], sorted[sorted.len() - 1 - trimmed]]
            });
        }
    }
    boxes
}

fn is_outside(point: &[f64], extents: &Extents) -> bool {
    point.iter().zip(extents).any(|(x, [low, high])| x < low || x > high)
}

/// Estimates the fraction of `points` whose cost from `x` is within `depth` of the smallest, which is what a
/// truncated pass's row at `x` visits under a constant bias. The nearest sampled point always passes the
/// test, and may have no others near it, so it counts as only a tenth of a sample.
fn share_near(x: &[f64], points: &Matrix, depth: f64) -> f64 {
    let costs: Vec<f64> = sample(points, COLUMN_SAMPLE, 1).map(|y| Cost::SqEuclidean.between(x, y)).collect();
    let least = costs.iter().copied().fold(f64::INFINITY, f64::min);
    (costs.iter().filter(|&&cost| cost <= least + depth).count() as f64 - 0.9) / COLUMN_SAMPLE as f64
}

impl GaussLayout {
    /// Returns the region for the fast Gauss transform's lattice with which passes would visit the fewest
    /// pairs, at `epsilon` and the truncation `tolerance`. Returns `None` unless the geometry is two clouds
    /// under the squared Euclidean cost.
    pub fn best(geometry: &Geometry, epsilon: f64, tolerance: f64) -> Option<Self> {
        let Geometry::Clouds { points, cost: Cost::SqEuclidean } = geometry else { return None };
        let depth = SampledCounts::depth(tolerance) * epsilon;
        let mean = |shares: &mut dyn Iterator<Item = f64>| shares.sum::<f64>() / (2 * ROW_SAMPLE) as f64;
        // The potentials steer each row to where the columns' mass is, so a row visits about as many columns
        // as lie near a typical column. Each cloud is therefore sampled against itself.
        let direct_share = mean(
            &mut points.iter().flat_map(|own| sample(own, ROW_SAMPLE, 2).map(|x| share_near(x, own, depth))),
        );
        let [boxes_a, boxes_b] = points.each_ref().map(boxes_of);
        let layouts = boxes_a.into_iter().zip(boxes_b).zip(TRIMMED_SHARES).map(|((a, b), trimmed_share)| {
            let midpoints: Extents =
                a.iter().zip(&b).map(|(a, b)| [0, 1].map(|end| a[end].midpoint(b[end]))).collect();
            let (lattice, boxes) = (Lattice::new(&midpoints, epsilon, tolerance), [a, b]);
            // The potentials also map the lattice onto each cloud's own box, so the nodes are sampled from
            // that box, widened by the lattice's margin.
            let at_nodes = |side: Side| {
                let along = |draw: usize, k: usize| uniform_at((3 << 32) + (4 * draw + k) as u64);
                let extents = boxes[side]
                    .iter()
                    .map(|[low, high]| [low - lattice.margin, high + lattice.margin])
                    .enumerate();
                let node = move |draw| {
                    extents
                        .clone()
                        .map(|(k, [low, high])| low + along(draw, k) * (high - low))
                        .collect::<Vec<_>>()
                };
                (0..ROW_SAMPLE).map(move |draw| share_near(&node(draw), &points[side], depth / 2.0))
            };

            let counts = SampledCounts {
                lens: points.each_ref().map(Matrix::nrows),
                dimension: midpoints.len(),
                nodes: lattice.len(),
                direct_share,
                node_share: mean(&mut Side::BOTH.into_iter().flat_map(at_nodes)),
                stray_share: 4.0 * midpoints.len() as f64 * trimmed_share,
            };
            Self { midpoints, boxes, pairs: counts.pairs() }
        });
        layouts.min_by(|x, y| x.pairs.expanded.total_cmp(&y.pairs.expanded))
    }

    /// Returns the ascending indices of each side's points that lie outside its trimmed bounding box, and so
    /// are paired directly rather than through the Gauss transform.
    pub fn strays(&self, geometry: &Geometry) -> [Vec<usize>; 2] {
        Side::BOTH.map(|side| {
            let points = geometry.points()[side].into_iter();
            points
                .flat_map(|points| {
                    (0..points.nrows()).filter(move |&i| is_outside(points.row(i), &self.boxes[side]))
                })
                .collect()
        })
    }
}
