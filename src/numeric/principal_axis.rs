//! Estimates the principal axis (first principal component) of a k-d cell, by the power iteration
//! `v ← Xᵀ X v` on a centred sample X of its points. In high dimension cells are split along this axis,
//! because no single coordinate separates the clusters.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16};
use rayon::prelude::*;

use super::keyed::KeyedRow;
use super::matrix::Matrix;
use super::statistics::median;

/// The maximum number of a k-d cell's points from which its principal axis is estimated. It is small because
/// a poor estimate only makes the cells less compact.
const AXIS_SAMPLE: usize = 48;
/// The number of power iterations for the principal axis along which a k-d cell is split. A rough axis is
/// enough for sorting.
const POWER_ITERATIONS: usize = 2;
/// The maximum number of points that are sampled to find a cloud's centre and length scale, both as medians,
/// before it is normalised to f32 for k-d sorting.
const CENTRE_SAMPLE: usize = 15;
/// The bound to which a cloud's normalised coordinates are clamped for k-d sorting, so that their products do
/// not overflow f32.
const LARGEST_COORDINATE: f64 = 1e12;
/// The minimum number of coordinates in one parallel task when a cloud is converted to f32 for k-d sorting.
/// Fewer are converted before another thread would wake.
const MIN_TASK_COORDINATES: usize = 1 << 16;

const LANES: usize = 16;
/// Sixteen consecutive coordinates of one point, which fill one SIMD vector.
type CoordinateBlock = [f32; LANES];

/// A centred and scaled f32 copy of a point cloud, with each point zero-padded to whole SIMD vectors. It is
/// used only for sorting, for which f32 is precise enough.
pub(super) struct NormalisedCloud {
    /// The coordinates of all the points, one point after another.
    blocks: Vec<CoordinateBlock>,
    /// The number of SIMD vectors that hold one point: the dimension divided by [`LANES`], rounded up.
    blocks_per_point: usize,
    /// The SIMD instruction set that was detected at run time.
    level: Level,
}

impl NormalisedCloud {
    pub fn new(points: &Matrix) -> Self {
        let (len, dimension) = (points.nrows(), points.ncols());
        let sample = || (0..len).step_by(len.div_ceil(CENTRE_SAMPLE)).map(|row| points.row(row));
        let centre: Vec<f64> = (0..dimension).map(|k| median(sample().map(|point| point[k]))).collect();
        let radius = |point: &[f64]| {
            point.iter().zip(&centre).map(|(x, centre)| (x - centre).abs()).fold(0.0, f64::max)
        };
        let unit = median(sample().map(radius).filter(|&radius| radius > 0.0));
        let scale = if unit.is_normal() { unit.recip() } else { 1.0 };

        let blocks_per_point = dimension.div_ceil(LANES);
        let mut blocks = vec![[0.0; LANES]; len * blocks_per_point];
        let rows = blocks.par_chunks_mut(blocks_per_point).zip(points.as_slice().par_chunks(dimension));
        rows.with_min_len(MIN_TASK_COORDINATES.div_ceil(dimension)).for_each(|(blocks, point)| {
            for ((rounded, x), centre) in blocks.as_flattened_mut().iter_mut().zip(point).zip(&centre) {
                *rounded = ((x - centre) * scale).clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE) as f32;
            }
        });
        Self { blocks, blocks_per_point, level: Level::new() }
    }

    /// Sets the sort key of each point in `cell` to its projection onto the cell's principal axis.
    pub fn key_by_principal_axis(&self, cell: &mut [KeyedRow]) {
        dispatch!(self.level, simd => {
            let axis = self.principal_axis(simd, cell);
            for keyed in cell {
                *keyed = KeyedRow::new(dot(simd, self.point(*keyed), &axis), keyed.row());
            }
        })
    }

    #[inline(always)]
    fn point(&self, keyed: KeyedRow) -> &[CoordinateBlock] {
        &self.blocks[keyed.row() * self.blocks_per_point..][..self.blocks_per_point]
    }

    /// Returns an unnormalised estimate of the principal axis of `cell`, by power iteration on a sample of
    /// its points. The iteration starts from the sampled point that is farthest from their mean.
    #[inline(always)]
    fn principal_axis<S: Simd>(&self, simd: S, cell: &[KeyedRow]) -> Vec<CoordinateBlock> {
        let sampled = cell.iter().step_by(cell.len().div_ceil(AXIS_SAMPLE));
        let (share, mut sample) =
            ((sampled.len() as f32).recip(), Vec::with_capacity(sampled.len() * self.blocks_per_point));
        let mut axis = vec![[0.0; LANES]; self.blocks_per_point];
        for &keyed in sampled {
            sample.extend_from_slice(self.point(keyed));
            add_scaled(simd, &mut axis, share, self.point(keyed));
        }
        let (mut scale, mut farthest) = (f32::MIN_POSITIVE, 0);
        for (at, point) in sample.chunks_exact_mut(self.blocks_per_point).enumerate() {
            add_scaled(simd, point, -1.0, &axis);
            let squared_length = dot(simd, point, point);
            if squared_length > scale {
                (scale, farthest) = (squared_length, at);
            }
        }
        axis.copy_from_slice(&sample[farthest * self.blocks_per_point..][..self.blocks_per_point]);
        for _ in 0..POWER_ITERATIONS {
            let mut projections = [0.0; AXIS_SAMPLE];
            for (projection, point) in projections.iter_mut().zip(sample.chunks_exact(self.blocks_per_point))
            {
                *projection = dot(simd, point, &axis) / scale;
            }
            axis.fill([0.0; LANES]);
            for (&projection, point) in projections.iter().zip(sample.chunks_exact(self.blocks_per_point)) {
                add_scaled(simd, &mut axis, projection, point);
            }
        }
        axis
    }
}

#[inline(always)]
fn dot<S: Simd>(simd: S, x: &[CoordinateBlock], y: &[CoordinateBlock]) -> f32 {
    let mut sum = f32x16::splat(simd, 0.0);
    for (x, y) in x.iter().zip(y) {
        sum = f32x16::from_slice(simd, x).mul_add(f32x16::from_slice(simd, y), sum);
    }
    sum.reduce_sum()
}

/// Adds `factor · x` to `sum`.
#[inline(always)]
fn add_scaled<S: Simd>(simd: S, sum: &mut [CoordinateBlock], factor: f32, x: &[CoordinateBlock]) {
    for (sum, x) in sum.iter_mut().zip(x) {
        f32x16::from_slice(simd, x).mul_add(factor, f32x16::from_slice(simd, sum)).store_slice(sum);
    }
}
