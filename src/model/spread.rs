//! A centre and a radius for two clouds, which outliers and weightless points do not move.

use super::cost::Cost;
use super::side::Side;
use crate::numeric::Matrix;
use crate::numeric::statistics::{median, systematic_sample};

/// Points sampled from each side, by weight. The medians only set units, so a rough estimate serves.
const SAMPLE: usize = 15;
/// A sampled point is central if its squared radius is within this factor of the median one, or of its side's least
/// if that is larger. That leaves outliers out, and keeps at least one point of each side.
const CENTRAL_SQUARED_RADIUS: f64 = 4.0;

/// The robust location and scale of two clouds, on which f32 coordinates are centred.
pub(crate) struct Spread {
    /// The median of each coordinate, over both sides.
    pub centre: Vec<f64>,
    /// The squared distance from each point to the centre.
    pub squared_radii: [Vec<f64>; 2],
    /// Their median.
    pub median_squared_radius: f64,
    /// A few points of each side that have weight and are among its nearest to the centre.
    pub central_points: [Vec<usize>; 2],
}

impl Spread {
    pub fn new(points: &[Matrix; 2], weights: [&[f64]; 2]) -> Self {
        let samples = weights.map(|weights| systematic_sample(weights, SAMPLE));
        let pooled = |value: &dyn Fn(Side, usize) -> f64| {
            median(
                Side::BOTH
                    .into_iter()
                    .flat_map(|side| samples[side].iter().map(move |&(i, _)| value(side, i))),
            )
        };
        let centre: Vec<f64> =
            (0..points[0].ncols()).map(|k| pooled(&|side, i| points[side][(i, k)])).collect();
        let squared_radii = points.each_ref().map(|cloud| {
            (0..cloud.nrows()).map(|i| Cost::SqEuclidean.between(cloud.row(i), &centre)).collect::<Vec<_>>()
        });
        let median_squared_radius = pooled(&|side, i| squared_radii[side][i]);
        let central_points = Side::BOTH.map(|side| {
            let mut sample: Vec<usize> = samples[side].iter().map(|&(i, _)| i).collect();
            let nearest = sample.iter().map(|&i| squared_radii[side][i]).fold(f64::INFINITY, f64::min);
            sample.retain(|&i| {
                squared_radii[side][i] <= CENTRAL_SQUARED_RADIUS * median_squared_radius.max(nearest)
            });
            sample
        });
        Self { centre, squared_radii, median_squared_radius, central_points }
    }
}
