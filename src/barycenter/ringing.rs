//! Debiasing is a deconvolution, so an image rings wherever its start lacks the detail that is finer than √ε.

use crate::model::Grid;

/// An image's default ε is at most this share of the mean squared distance between two cells, so that the ripples are
/// fine. A smaller one would slow the iterations tenfold, as would one under so many squared cell widths.
const RELATIVE_EPSILON: f64 = 2e-3;
const MIN_SQUARED_CELLS: f64 = 2.0;
/// The ripples are about 1.5 √ε apart, so a Gaussian of this width, over √ε, takes nine tenths of them away.
const SMOOTHING_WIDTH: f64 = 0.5;
/// The Gaussian is cut off at this many times its width.
const SMOOTHING_REACH: f64 = 4.0;

pub fn largest_default_epsilon(grid: &Grid) -> f64 {
    let axes = || grid.shape().iter().zip(grid.spacing()).filter(|(len, _)| **len > 1);
    let mean_cost: f64 = axes().map(|(&len, step)| (len as f64 * step).powi(2) / 6.0).sum();
    let finest = axes().map(|(_, step)| *step).fold(f64::INFINITY, f64::min);
    (RELATIVE_EPSILON * mean_cost).max(MIN_SQUARED_CELLS * finest.powi(2))
}

/// The grid is mirrored at its borders, which keeps the mass and leaves a flat image flat.
pub fn smoothed(grid: &Grid, weights: &[f64], epsilon: f64) -> Vec<f64> {
    let mut weights = weights.to_vec();
    for (axis, (&len, step)) in grid.shape().iter().zip(grid.spacing()).enumerate() {
        let width = SMOOTHING_WIDTH * epsilon.sqrt() / step;
        let reach = ((SMOOTHING_REACH * width) as usize).min(len);
        let taps: Vec<f64> =
            (0..=2 * reach).map(|k| (-0.5 * ((k as f64 - reach as f64) / width).powi(2)).exp()).collect();
        let (total, stride): (f64, usize) = (taps.iter().sum(), grid.shape()[axis + 1..].iter().product());
        let average = |cell: usize| {
            let place = cell / stride % len;
            let neighbour = |k: usize| {
                let wrapped = (2 * len + place + k - reach) % (2 * len);
                weights[cell - place * stride + wrapped.min(2 * len - 1 - wrapped) * stride]
            };
            taps.iter().enumerate().map(|(k, tap)| tap / total * neighbour(k)).sum()
        };
        weights = (0..weights.len()).map(average).collect();
    }
    weights
}
