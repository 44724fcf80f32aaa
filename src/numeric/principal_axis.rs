//! The axis along which some points in high dimension spread most, where no single coordinate parts clusters.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16};
use rayon::prelude::*;

use super::keyed::Keyed;
use super::matrix::Matrix;
use super::statistics::median;

/// Points, and power iterations, that estimate an axis. A poor estimate only makes looser cells, so both are few.
const SAMPLE: usize = 48;
const POWER_ITERATIONS: usize = 2;
/// The points whose medians are a cloud's centre and its unit of length.
const CENTRE_SAMPLE: usize = 15;
/// Coordinates are clamped to this many units, so that no product overflows f32.
const LARGEST_COORDINATE: f64 = 1e12;
/// Fewer coordinates are rounded faster than another thread wakes.
const MIN_TASK_COORDINATES: usize = 1 << 16;

const LANES: usize = 16;
type Line = [f32; LANES];

/// A cloud in f32, centred and scaled, with each point padded to whole vectors. An order needs no more digits.
pub(super) struct RoundedCloud {
    lines: Vec<Line>,
    /// The lines of one point.
    width: usize,
    level: Level,
}

impl RoundedCloud {
    pub fn new(points: &Matrix) -> Self {
        let (len, dimension) = (points.nrows(), points.ncols());
        let sample = || (0..len).step_by(len.div_ceil(CENTRE_SAMPLE)).map(|row| points.row(row));
        let centre: Vec<f64> = (0..dimension).map(|k| median(sample().map(|point| point[k]))).collect();
        let radius = |point: &[f64]| {
            point.iter().zip(&centre).map(|(x, centre)| (x - centre).abs()).fold(0.0, f64::max)
        };
        let unit = median(sample().map(radius).filter(|&radius| radius > 0.0));
        let scale = if unit.is_normal() { unit.recip() } else { 1.0 };

        let width = dimension.div_ceil(LANES);
        let mut lines = vec![[0.0; LANES]; len * width];
        let rows = lines.par_chunks_mut(width).zip(points.as_slice().par_chunks(dimension));
        rows.with_min_len(MIN_TASK_COORDINATES.div_ceil(dimension)).for_each(|(lines, point)| {
            for ((rounded, x), centre) in lines.as_flattened_mut().iter_mut().zip(point).zip(&centre) {
                *rounded = ((x - centre) * scale).clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE) as f32;
            }
        });
        Self { lines, width, level: Level::new() }
    }

    /// Keys each point of a cell by its place along the cell's principal axis.
    pub fn key_by_principal_axis(&self, cell: &mut [Keyed]) {
        dispatch!(self.level, simd => {
            let axis = self.principal_axis(simd, cell);
            for keyed in cell {
                *keyed = Keyed::new(dot(simd, self.point(*keyed), &axis), keyed.row());
            }
        })
    }

    #[inline(always)]
    fn point(&self, keyed: Keyed) -> &[Line] {
        &self.lines[keyed.row() * self.width..][..self.width]
    }

    /// Power iteration on a sample, from its farthest point.
    #[inline(always)]
    fn principal_axis<S: Simd>(&self, simd: S, cell: &[Keyed]) -> Vec<Line> {
        let sampled = cell.iter().step_by(cell.len().div_ceil(SAMPLE));
        let (share, mut sample) =
            ((sampled.len() as f32).recip(), Vec::with_capacity(sampled.len() * self.width));
        let mut axis = vec![[0.0; LANES]; self.width];
        for &keyed in sampled {
            sample.extend_from_slice(self.point(keyed));
            add(simd, &mut axis, share, self.point(keyed));
        }
        let (mut scale, mut farthest) = (f32::MIN_POSITIVE, 0);
        for (at, point) in sample.chunks_exact_mut(self.width).enumerate() {
            add(simd, point, -1.0, &axis);
            let squared_length = dot(simd, point, point);
            if squared_length > scale {
                (scale, farthest) = (squared_length, at);
            }
        }
        axis.copy_from_slice(&sample[farthest * self.width..][..self.width]);
        for _ in 0..POWER_ITERATIONS {
            let mut places = [0.0; SAMPLE];
            for (place, point) in places.iter_mut().zip(sample.chunks_exact(self.width)) {
                *place = dot(simd, point, &axis) / scale;
            }
            axis.fill([0.0; LANES]);
            for (&place, point) in places.iter().zip(sample.chunks_exact(self.width)) {
                add(simd, &mut axis, place, point);
            }
        }
        axis
    }
}

#[inline(always)]
fn dot<S: Simd>(simd: S, x: &[Line], y: &[Line]) -> f32 {
    let mut sum = f32x16::splat(simd, 0.0);
    for (x, y) in x.iter().zip(y) {
        sum = f32x16::from_slice(simd, x).mul_add(f32x16::from_slice(simd, y), sum);
    }
    sum.reduce_sum()
}

#[inline(always)]
fn add<S: Simd>(simd: S, sum: &mut [Line], factor: f32, x: &[Line]) {
    for (sum, x) in sum.iter_mut().zip(x) {
        f32x16::from_slice(simd, x).mul_add(factor, f32x16::from_slice(simd, sum)).store_slice(sum);
    }
}
