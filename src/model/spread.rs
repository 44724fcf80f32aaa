//! Estimates a centre and a radius of two clouds from medians, so that outliers and points of zero weight do
//! not affect them.

use super::cost::squared_distance;
use super::side::Side;
use crate::numeric::Matrix;
use crate::numeric::statistics::{median, systematic_sample};

/// The number of points sampled by weight from each side to estimate the centre and radius. Those only set
/// the origin and the units, so a rough estimate is enough.
const SAMPLE_SIZE: usize = 15;
/// A sampled point is central if its squared distance from the centre is at most this multiple of the median
/// squared distance, or of the smallest on its side if that is larger. This excludes outliers, and keeps at
/// least one point of each side.
const CENTRAL_SQUARED_RADIUS: f64 = 4.0;

/// A previous centre is reused if its squared distance from the new median is at most this fraction of the
/// median squared radius.
const MAX_SQUARED_OFFSET: f64 = 0.05;

/// Robust estimates of the location and scale of two clouds. Coordinates are centred on this location before
/// they are rounded to f32.
#[derive(Clone)]
pub(crate) struct Spread {
    /// The coordinate-wise median of a sample of both clouds, or a previous centre that is close to that
    /// median.
    pub centre: Vec<f64>,
    /// The median squared distance from the sampled points to their coordinate-wise median.
    pub median_squared_radius: f64,
    /// For each side, the ascending indices of a few sampled points that have positive weight and are not
    /// outliers.
    pub central_points: [Vec<usize>; 2],
}

impl Spread {
    /// Estimates the centre and radius of two clouds. An `earlier` centre is reused if it is still close to
    /// the median, so that points which have not moved keep the same centred coordinates.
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
