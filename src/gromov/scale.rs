//! The inliers of a space, and the size of a problem's costs among them.

use rayon::prelude::*;

use super::bounds::{histogram, quantiles};
use super::problem::GromovProblem;
use super::space::{Distances, Space};
use crate::model::{Geometry, Problem, Side};
use crate::numeric::statistics::{median, systematic_sample};

/// The points of a side that stand for it, in the default ε and in the search for outliers. The work grows
/// with its square.
const SAMPLE: usize = 256;
/// The same where only an order of magnitude is needed.
const QUICK_SAMPLE: usize = 24;
/// A point is an outlier if its mean distance exceeds the median one by this many median absolute deviations.
/// A lower value would drop the far ends of a shape too.
const OUTLIER_DEVIATIONS: f64 = 8.0;
/// The least deviation, as a share of the median. In a symmetric space the deviations are almost 0, and any point
/// that differs at all would be an outlier.
const MIN_RELATIVE_DEVIATION: f64 = 0.05;

/// From each point to a weighted sample.
fn mean_distances(space: &Space, sample: &[(usize, f64)]) -> Vec<f64> {
    if let Distances::Graph(graph, _) = &space.distances {
        // One search gives every distance to a point of the sample.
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
    /// A side's weights, scaled to mass 1, without the outliers if its penalty lets it drop them.
    pub(super) fn inlier_shares(&self, side: Side) -> Vec<f64> {
        if self.may_drop_points(side) {
            self.shares_without_outliers(side)
        } else {
            self.spaces[side].shares()
        }
    }

    fn shares_without_outliers(&self, side: Side) -> Vec<f64> {
        let (space, mut shares) = (&self.spaces[side], self.spaces[side].shares());
        let sample = systematic_sample(&shares, SAMPLE);
        let means = mean_distances(space, &sample);
        let centre = median(sample.iter().map(|&(i, _)| means[i]));
        let deviation = median(sample.iter().map(|&(i, _)| (means[i] - centre).abs()))
            .max(MIN_RELATIVE_DEVIATION * centre.abs());
        shares
            .iter_mut()
            .zip(means)
            .filter(|(_, mean)| *mean > centre + OUTLIER_DEVIATIONS * deviation)
            .for_each(|(share, _)| *share = 0.0);
        let kept: f64 = shares.iter().sum();
        shares.iter().map(|share| share / kept).collect()
    }

    /// An estimate of the distortion of the product plan, from a sample of each side.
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

    /// What the default ε is a share of: the product plan's distortion between the inliers, and what matching gains on
    /// any features.
    pub(super) fn inlier_cost(&self) -> f64 {
        let shares = Side::BOTH.map(|side| self.shares_without_outliers(side));
        let distortion =
            self.product_distortion(&shares.each_ref().map(|own| systematic_sample(own, SAMPLE)));
        let gain = |features: &Geometry| {
            Problem::of(features.clone(), shares.clone().map(Into::into)).matching_gain()
        };
        self.trade_off * distortion + (1.0 - self.trade_off) * self.features.as_ref().map_or(0.0, gain)
    }

    /// The order of magnitude of the objective's first term at the product plan, over all the points.
    pub(super) fn cost_magnitude(&self) -> f64 {
        let samples = self.spaces.each_ref().map(|space| systematic_sample(&space.shares(), QUICK_SAMPLE));
        let features = self.features.iter().map(|features| {
            let row =
                |i| samples[1].iter().map(|&(j, q)| q * features.cost(Side::A, i, j).abs()).sum::<f64>();
            samples[0].iter().map(|&(i, p)| p * row(i)).sum::<f64>()
        });
        self.trade_off * self.product_distortion(&samples) + (1.0 - self.trade_off) * features.sum::<f64>()
    }
}
