//! Limits and filters the ripples (ringing) in a debiased barycenter of images. Debiasing is a deconvolution,
//! so the result rings wherever the initial guess lacks the detail that is finer than √ε.

use crate::model::Grid;

/// The cap on the default ε of a debiased barycenter of images, as a fraction of the mean squared distance
/// between two cells. It keeps the ripples that debiasing causes small in scale. A smaller ε would slow the
/// iterations tenfold.
const RELATIVE_EPSILON: f64 = 2e-3;
/// The cap on the default ε of a debiased barycenter of images is never below this many squared cell widths,
/// because a smaller ε would slow the iterations tenfold.
const MIN_SQUARED_CELLS: f64 = 2.0;
/// The standard deviation, in units of √ε, of the Gaussian filter that smooths the ripples in a debiased
/// barycenter of images. The ripples are about 1.5 √ε apart, so this width removes nine tenths of their
/// amplitude.
const SMOOTHING_WIDTH: f64 = 0.5;
/// The Gaussian filter that smooths a debiased barycenter of images is truncated at this many standard
/// deviations.
const SMOOTHING_CUTOFF: f64 = 4.0;

/// Returns the upper bound on the default ε of a debiased barycenter on `grid`, in cost units.
pub fn largest_default_epsilon(grid: &Grid) -> f64 {
    let axes = || grid.shape().iter().zip(grid.spacing()).filter(|(len, _)| **len > 1);
    let mean_cost: f64 = axes().map(|(&len, step)| (len as f64 * step).powi(2) / 6.0).sum();
    let finest = axes().map(|(_, step)| *step).fold(f64::INFINITY, f64::min);
    (RELATIVE_EPSILON * mean_cost).max(MIN_SQUARED_CELLS * finest.powi(2))
}

/// Returns the image `weights` after a separable Gaussian filter with standard deviation √ε/2. The image is
/// mirrored at the borders of `grid`, which preserves the mass and leaves a constant image constant.
pub fn smoothed(grid: &Grid, weights: &[f64], epsilon: f64) -> Vec<f64> {
    let mut weights = weights.to_vec();
    for (axis, (&len, step)) in grid.shape().iter().zip(grid.spacing()).enumerate() {
        let width = SMOOTHING_WIDTH * epsilon.sqrt() / step;
        let radius = ((SMOOTHING_CUTOFF * width) as usize).min(len);
        let taps: Vec<f64> =
            (0..=2 * radius).map(|k| (-0.5 * ((k as f64 - radius as f64) / width).powi(2)).exp()).collect();
        let (total, stride): (f64, usize) = (taps.iter().sum(), grid.shape()[axis + 1..].iter().product());
        let average = |cell: usize| {
            let position = cell / stride % len;
            let neighbour = |k: usize| {
                let wrapped = (2 * len + position + k - radius) % (2 * len);
                weights[cell - position * stride + wrapped.min(2 * len - 1 - wrapped) * stride]
            };
            taps.iter().enumerate().map(|(k, tap)| tap / total * neighbour(k)).sum()
        };
        weights = (0..weights.len()).map(average).collect();
    }
    weights
}
