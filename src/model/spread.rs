//! A centre and a radius for two clouds, which outliers and weightless points do not move.

use super::cost::squared_distance;
use super::side::Side;
use crate::numeric::Matrix;
use crate::numeric::statistics::{median, systematic_sample};

/// Points sampled from each side, by weight. The medians only set units, so a rough estimate serves.
const SAMPLE: usize = 15;
/// A sampled point is central if its squared radius is within this factor of the median one, or of its side's least
/// if that is larger. That leaves outliers out, and keeps at least one point of each side.
const CENTRAL_SQUARED_RADIUS: f64 = 4.0;

/// An earlier centre is kept while its squared distance from the median is under this share of the median squared radius.
const MAX_SQUARED_OFFSET: f64 = 0.05;

/// The robust location and scale of two clouds, on which f32 coordinates are centred.
#[derive(Clone)]
pub(crate) struct Spread {
    /// The median of each coordinate, over both sides.
    pub centre: Vec<f64>,
    /// Of the squared distances from the points to the centre.
    pub median_squared_radius: f64,
    /// A few points of each side that have weight and are among its nearest to the centre, ascending.
    pub central_points: [Vec<usize>; 2],
}

impl Spread {
    /// It keeps an `earlier` centre that is still nearly the median, so that points which have not moved keep their
    /// coordinates relative to it.
    pub fn new(points: [&Matrix; 2], weights: [&[f64]; 2], earlier: Option<&[f64]>) -> Self {
        let samples = weights.map(|weights| {
            systematic_sample(weights, SAMPLE).into_iter().map(|(i, _)| i).collect::<Vec<_>>()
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

    /// That of one cloud.
    pub fn of_cloud(points: &Matrix, weights: &[f64]) -> Self {
        Self::new([points; 2], [weights; 2], None)
    }
}
