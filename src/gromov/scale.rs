//! Estimates of the typical size of a Gromov-Wasserstein problem's costs, which set the default ε. Outliers
//! are found by the median absolute deviation of the points' mean distances, and can be left out.

use rayon::prelude::*;

use super::bounds::{histogram, quantiles};
use super::problem::GromovProblem;
use super::space::{Distances, Space};
use crate::model::{Geometry, Problem, Side};
use crate::numeric::statistics::{median, systematic_sample};

/// The number of points sampled from each side to compute Gromov-Wasserstein's default ε and to detect
/// outliers. The work of the default ε grows with its square.
const SAMPLE_SIZE: usize = 256;
/// The number of points sampled from each side when only the order of magnitude of the Gromov-Wasserstein
/// costs is needed, as in `cost_magnitude`.
const QUICK_SAMPLE_SIZE: usize = 24;
/// Gromov-Wasserstein's default ε, and its starts on unbalanced sides, leave out outliers. A point is an
/// outlier if its mean distance to the others exceeds the median of those means by this many median absolute
/// deviations. A lower value would also reject the extremities of a shape.
const OUTLIER_DEVIATIONS: f64 = 8.0;
/// In the test for outliers by each point's mean distance to the others, the floor on the median absolute
/// deviation of those means, as a fraction of their median. In a highly symmetric space the deviation is
/// almost 0, and any point that differed at all would be an outlier.
const MIN_RELATIVE_DEVIATION: f64 = 0.05;

/// Returns, for each point of `space`, its mean distance to the `(index, probability)` points of `sample`.
fn mean_distances(space: &Space, sample: &[(usize, f64)]) -> Vec<f64> {
    if let Distances::Graph(graph, _) = &space.distances {
        // Search from each sampled point, because one graph search gives its distance to every other point.
        let mut means = vec![0.0; space.len()];
        for &(k, share) in sample {
            means
                .iter_mut()
                .zip(graph.distances_from(k))
                .for_each(|(mean, distance)| *mean += share * distance);
        }
        return means;
    }
    let mean = |i| {
        let from = space.distances_from(i);
        sample.iter().map(|&(k, share)| share * from.to(k)).sum()
    };
    (0..space.len()).into_par_iter().map(mean).collect()
}

impl GromovProblem {
    /// Returns the weights of `side` scaled to sum to 1. Unless that side is balanced, its outliers are first
    /// given the weight 0.
    pub(super) fn inlier_probabilities(&self, side: Side) -> Vec<f64> {
        if self.may_drop_points(side) {
            self.probabilities_without_outliers(side)
        } else {
            self.spaces[side].probabilities()
        }
    }

    fn probabilities_without_outliers(&self, side: Side) -> Vec<f64> {
        let (space, mut probabilities) = (&self.spaces[side], self.spaces[side].probabilities());
        let sample = systematic_sample(&probabilities, SAMPLE_SIZE);
        let means = mean_distances(space, &sample);
        let centre = median(sample.iter().map(|&(i, _)| means[i]));
        let deviation = median(sample.iter().map(|&(i, _)| (means[i] - centre).abs()))
            .max(MIN_RELATIVE_DEVIATION * centre.abs());
        probabilities
            .iter_mut()
            .zip(means)
            .filter(|(_, mean)| *mean > centre + OUTLIER_DEVIATIONS * deviation)
            .for_each(|(share, _)| *share = 0.0);
        let kept: f64 = probabilities.iter().sum();
        probabilities.iter().map(|share| share / kept).collect()
    }

    /// Estimates the distortion of the product plan of mass 1, from a weighted sample of each side's points.
    fn product_distortion(&self, samples: &[Vec<(usize, f64)>; 2]) -> f64 {
        let [a, b] = Side::BOTH.map(|side| {
            let (space, sample): (&Space, _) = (&self.spaces[side], &samples[side]);
            let row = |&(i, p): &(usize, f64)| {
                let from = space.distances_from(i);
                sample.iter().map(move |&(k, q)| (from.to(k), p * q))
            };
            quantiles(&histogram(sample.iter().flat_map(row)))
        });
        a.iter().flat_map(|d| b.iter().map(move |e| self.mismatch().of(*d, *e).abs())).sum::<f64>()
            / (a.len() * b.len()) as f64
    }

    /// Returns the cost scale of which the default ε is a fraction. It is θ times the product plan's
    /// distortion, plus 1 − θ times the feature cost that a good plan saves over the product plan, both
    /// without outliers.
    pub(super) fn inlier_cost(&self) -> f64 {
        let probabilities = Side::BOTH.map(|side| self.probabilities_without_outliers(side));
        let distortion =
            self.product_distortion(&probabilities.each_ref().map(|own| systematic_sample(own, SAMPLE_SIZE)));
        let gain = |features: &Geometry| {
            Problem::of(features.clone(), probabilities.clone().map(Into::into)).matching_gain()
        };
        self.trade_off * distortion + (1.0 - self.trade_off) * self.features.as_ref().map_or(0.0, gain)
    }

    /// Returns a rough estimate of the objective's first term (distortion and feature cost) at the product
    /// plan of mass 1, outliers included.
    pub(super) fn cost_magnitude(&self) -> f64 {
        let samples =
            self.spaces.each_ref().map(|space| systematic_sample(&space.probabilities(), QUICK_SAMPLE_SIZE));
        let features = self.features.iter().map(|features| {
            let row =
                |i| samples[1].iter().map(|&(j, q)| q * features.cost(Side::A, i, j).abs()).sum::<f64>();
            samples[0].iter().map(|&(i, p)| p * row(i)).sum::<f64>()
        });
        self.trade_off * self.product_distortion(&samples) + (1.0 - self.trade_off) * features.sum::<f64>()
    }
}
