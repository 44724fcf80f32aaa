//! Estimates a centre and a radius of two clouds from medians, so that outliers and points of zero weight do
//! not affect them.

use super::cost::squared_distance;
use super::side::Side;
use crate::numeric::Matrix;
use crate::numeric::statistics::{median, systematic_sample};

/// The number of points sampled by weight from each side to estimate the clouds' centre and radius. Those
/// mainly set the origin and the units of f32 coordinates, so a rough estimate is enough.
const SAMPLE_SIZE: usize = 15;
/// A sampled point of a cloud counts as central (not an outlier) if its squared distance from the clouds'
/// centre is at most this multiple of the median squared distance, or of the smallest on its side if that is
/// larger. Each side therefore has at least one central point.
const CENTRAL_SQUARED_RADIUS: f64 = 4.0;

/// When the points have changed, the centre that their coordinates are taken from is kept if its squared
/// distance from their new median is at most this fraction of the clouds' median squared radius.
const MAX_SQUARED_OFFSET: f64 = 0.05;

/// Robust estimates of the location and scale of two clouds. Coordinates are centred on this location before
/// they are rounded to f32.
#[derive(Clone)]
pub(crate) struct Spread {
    /// The origin for centred coordinates: the coordinate-wise median of a sample of both clouds, or an
    /// earlier problem's centre if that is close to the median.
    pub centre: Vec<f64>,
    /// The clouds' squared size: the median squared distance from a sample of their points to that sample's
    /// coordinate-wise median.
    pub median_squared_radius: f64,
    /// For each side, the ascending indices of a few sampled points that have positive weight and are not
    /// outliers. A pass reads the typical value of its bias at them.
    pub central_points: [Vec<usize>; 2],
}

impl Spread {
    /// Estimates the centre and radius of two clouds. `earlier`, the centre of a previous problem, is reused
    /// if it is still close to the median, so that points which have not moved keep the same centred
    /// coordinates.
    pub fn new(points: [&Matrix; 2], weights: [&[f64]; 2], earlier: Option<&[f64]>) -> Self {
        let samples = weights.map(|weights| {
            systematic_sample(weights, SAMPLE_SIZE).into_iter().map(|(i, _)| i).collect::<Vec<_>>()
        });
        let sampled = || {
            Side::BOTH.into_iter().flat_map(|side| samples[side].iter().map(move |&i| points[side].row(i)))
        };
        let middle: Vec<f64> =
            (0..points[0].ncols()).map(|k| median(sampled().map(|point| point[k]))).collect();
        let median_squared_radius = median(sampled().map(|point| squared_distance(point, &middle)));
        let is_near = |earlier: &&[f64]| {
            earlier.len() == middle.len()
                && squared_distance(earlier, &middle) <= MAX_SQUARED_OFFSET * median_squared_radius
        };
        let central_points = Side::BOTH.map(|side| {
            let squared_radius = |&i: &usize| squared_distance(points[side].row(i), &middle);
            let nearest = samples[side].iter().map(squared_radius).fold(f64::INFINITY, f64::min);
            let limit = CENTRAL_SQUARED_RADIUS * median_squared_radius.max(nearest);
            samples[side].iter().copied().filter(|i| squared_radius(i) <= limit).collect()
        });
        Self {
            centre: earlier.filter(is_near).unwrap_or(&middle).to_vec(),
            median_squared_radius,
            central_points,
        }
    }

    /// Estimates the centre and radius of a single cloud.
    pub fn of_cloud(points: &Matrix, weights: &[f64]) -> Self {
        Self::new([points; 2], [weights; 2], None)
    }
}
