//! The default ε: a fraction of the *matching gain*, the cost per unit of mass that a good plan saves over
//! the product plan α⊗β.
//!
//! ```text
//! ε = 0.01 · gain
//! clouds:  gain = √(c_a · c_b), where c_a and c_b are the mean costs within each cloud
//! matrix:  gain = the mean over rows of −min_j C_ij, after Tukey's median polish has centred C
//! ```
//!
//! Adding a constant to a row or a column of the costs changes no balanced plan, and a few outliers should
//! not blur everything else, so the estimate depends on neither. Between two samples of one distribution the
//! gain is the mean cost.

use super::geometry::Geometry;
use super::grid::Grid;
use super::problem::Problem;
use super::side::Side;
use crate::numeric::statistics::{median, systematic_sample, weighted_quantile};

/// The default ε, as a fraction of the cost that a good plan saves over the product plan
/// ([`Problem::matching_gain`]).
const RELATIVE_EPSILON: f64 = 0.01;
/// A lower limit on the default ε, as a fraction of the cost that every feasible plan must pay. The
/// potentials are as large as that cost, and their f64 rounding error (10⁻¹⁶ of it) divided by ε must stay
/// well below the tolerance.
const MIN_RESOLVED_FRACTION: f64 = 1e-11;
/// The number of points sampled from each side to estimate the default ε, which avoids a pass over all pairs.
const SAMPLE_SIZE: usize = 128;
/// When the default ε is estimated, a point's median cost is compared with this quantile (by mass) of all the
/// sampled points' median costs, to decide whether the point is an outlier.
const REFERENCE_QUANTILE: f64 = 0.85;
/// The estimate of the default ε leaves out a point as an outlier if its median cost exceeds this multiple of
/// the [`REFERENCE_QUANTILE`] of the sampled points' median costs.
const OUTLIER_RATIO: f64 = 4.0;
/// In the default ε, the narrower cloud's mean internal cost is raised to at least this fraction of the wider
/// cloud's. A Sinkhorn divergence also solves the wider cloud against itself at that ε, so it must not be
/// tiny.
const MIN_SPREAD_RATIO: f64 = 0.01;
/// If a good plan saves less than this fraction of a matrix's mean cost over the product plan, the saving is
/// rounding error. Every plan then costs the same, and the default ε is based on the mean cost instead.
const NEGLIGIBLE_GAIN: f64 = 1e-12;
/// When estimating a cost matrix's default ε, sampled rows and columns lighter than this fraction of the
/// typical weight are dropped, because the medians and minima used there ignore weights.
const MIN_RELATIVE_WEIGHT: f64 = 0.1;
/// The number of rounds of Tukey's median polish that centre a sample of a cost matrix before its default ε
/// is estimated. Each subtracts the median from every column, and then from every row.
const POLISH_ROUNDS: usize = 2;

/// A weighted subsample of one side: each entry is a point's index and the weight that the point represents.
type Sample = Vec<(usize, f64)>;

impl Problem {
    /// Returns the ε to use when none is given, in cost units: a fraction of the cost that a good plan saves
    /// over the product plan, raised if a grid's spacing or f64's precision could not resolve it.
    pub(super) fn default_epsilon(&self) -> f64 {
        let grids = self.separable_grids();
        let finest = grids.iter().flatten().map(finest_default_epsilon).fold(0.0, f64::max);
        let epsilon = (RELATIVE_EPSILON * self.matching_gain()).max(finest);
        let unavoidable = Side::BOTH.map(|side| self.unavoidable_cost(side, epsilon / MIN_RESOLVED_FRACTION));
        epsilon.max(MIN_RESOLVED_FRACTION * unavoidable[0].max(unavoidable[1]))
    }

    /// Estimates the size of the potentials that a hard constraint forces on `side`, which bounds the default
    /// ε from below. It is the mean cost from its points to their nearest sampled partners or, in partial
    /// transport, the largest such cost among the points that must move. Costs up to `negligible` count as 0.
    /// Returns 0 if the side may drop all of its mass.
    fn unavoidable_cost(&self, side: Side, negligible: f64) -> f64 {
        let weights = &self.weights[side];
        if self.mass.is_none() && self.penalties[side].at(0).ratio_bounds().0 == 0.0 {
            return 0.0;
        }
        let partners = systematic_sample(&self.weights[side.other()], SAMPLE_SIZE);
        let nearest = |i: usize| {
            let mut least = f64::NAN;
            for cost in partners
                .iter()
                .map(|&(j, _)| self.geometry.cost(side, i, j))
                .filter(|&cost| self.allows(cost))
            {
                least = least.min(cost.abs());
                if least <= negligible {
                    return 0.0;
                }
            }
            if least.is_nan() { 0.0 } else { least }
        };
        let costs: Vec<f64> = (0..weights.len()).map(nearest).collect();
        self.mass
            .map_or_else(|| weighted_mean(&costs, weights), |mass| weighted_quantile(&costs, weights, mass))
    }

    /// Estimates how much less a good plan costs than the product plan α⊗β, per unit of mass and ignoring
    /// outliers. If every plan costs the same, returns the mean cost instead.
    pub(crate) fn matching_gain(&self) -> f64 {
        let gain = match &self.geometry {
            Geometry::Clouds { .. } => {
                // Under the squared distance the plan depends only on x · y, which is proportional to the
                // radius of each cloud. So what a good plan saves over the product plan is the geometric mean
                // of the two clouds' mean internal costs.
                let [a, b] = Side::BOTH.map(|side| self.against_itself(side).mean_cost_of_inliers());
                let widest = a.max(b);
                widest * (a.min(b) / widest).max(MIN_SPREAD_RATIO).sqrt()
            }
            Geometry::Dense(_) => Some(self.gain_of_matrix())
                .filter(|&gain| gain > NEGLIGIBLE_GAIN * self.mean_cost())
                .unwrap_or(0.0),
        };
        if gain > 0.0 { gain } else { self.mean_cost() }
    }

    /// Returns the matrix of costs from the sampled `rows` of a to the sampled `columns` of b, with NaN for
    /// each forbidden pair.
    fn costs_between(&self, rows: &Sample, columns: &Sample) -> Vec<Vec<f64>> {
        let cost = |i, j| Some(self.geometry.cost(Side::A, i, j)).filter(|&cost| self.allows(cost));
        let row =
            |&(i, _): &(usize, f64)| columns.iter().map(|&(j, _)| cost(i, j).unwrap_or(f64::NAN)).collect();
        rows.iter().map(row).collect()
    }

    /// Returns the mean cost between two points of one cloud, ignoring outliers, or 0 if the cloud is a
    /// single point. `self` must have that cloud on both sides.
    fn mean_cost_of_inliers(&self) -> f64 {
        let sample = systematic_sample(&self.weights[Side::A], SAMPLE_SIZE);
        let costs = self.costs_between(&sample, &sample);
        let median_costs: Vec<f64> =
            costs.iter().map(|row| median(row.iter().copied().filter(|&cost| cost > 0.0))).collect();
        let weights = inlier_weights(&sample, &median_costs);
        let row_means: Vec<f64> = costs.iter().map(|row| weighted_mean(row, &weights)).collect();
        weighted_mean(&row_means, &weights)
    }

    /// Estimates, for a cost matrix, what a good plan saves over the product plan per unit of mass: how far a
    /// row's smallest cost lies below its median, on average, once the rows and columns have been centred by
    /// median polish.
    fn gain_of_matrix(&self) -> f64 {
        let [rows, columns] = self.weights().map(|weights| {
            let mut sample = systematic_sample(weights, SAMPLE_SIZE);
            let own: Vec<f64> = sample.iter().map(|point| point.1).collect();
            let typical = weighted_quantile(&own, &own, own.iter().sum::<f64>() / 2.0);
            sample.retain(|point| point.1 >= MIN_RELATIVE_WEIGHT * typical);
            sample
        });
        let mut costs = self.costs_between(&rows, &columns);
        remove_offsets(&mut costs);
        for _ in 0..2 * POLISH_ROUNDS {
            costs = transposed(&costs);
            for line in &mut costs {
                let centre = median(line.iter().copied());
                line.iter_mut().for_each(|cost| *cost -= centre);
            }
        }
        let inliers = |sample: &Sample, lines: &[Vec<f64>]| {
            let median_costs: Vec<f64> =
                lines.iter().map(|line| median(line.iter().map(|cost| cost.abs()))).collect();
            inlier_weights(sample, &median_costs)
        };
        let (row_weights, column_weights) = (inliers(&rows, &costs), inliers(&columns, &transposed(&costs)));
        let depth = |row: &Vec<f64>| {
            let kept = row.iter().zip(&column_weights).filter(|entry| *entry.1 > 0.0);
            kept.fold(0.0, |depth: f64, (cost, _)| depth.max(-cost))
        };
        weighted_mean(&costs.iter().map(depth).collect::<Vec<_>>(), &row_weights)
    }
}

/// Returns a lower limit on the default ε for `grid`: the smallest squared spacing, because a blur narrower
/// than a cell resolves nothing more. On a coarse grid that would be large relative to the costs, so it is
/// capped at [`RELATIVE_EPSILON`] times the mean cost between cells.
fn finest_default_epsilon(grid: &Grid) -> f64 {
    let axes = || grid.shape().iter().zip(grid.spacing()).filter(|(len, _)| **len > 1);
    let mean_cost: f64 = axes().map(|(&len, step)| (len as f64 * step).powi(2) / 6.0).sum();
    axes().map(|(_, step)| step * step).fold(RELATIVE_EPSILON * mean_cost, f64::min)
}

/// Returns the sample's weights with those of outliers set to 0. `median_costs` holds each sampled point's
/// median cost, which is unusually large for an outlier.
fn inlier_weights(sample: &Sample, median_costs: &[f64]) -> Vec<f64> {
    let weights: Vec<f64> = sample.iter().map(|point| point.1).collect();
    let ordinary =
        weighted_quantile(median_costs, &weights, REFERENCE_QUANTILE * weights.iter().sum::<f64>());
    let is_outlier = |cost: f64| ordinary > 0.0 && cost > OUTLIER_RATIO * ordinary;
    weights
        .iter()
        .zip(median_costs)
        .map(|(&weight, &cost)| if is_outlier(cost) { 0.0 } else { weight })
        .collect()
}

/// Returns the weighted mean of `values`, skipping NaNs and zero weights, or 0 if nothing is left.
fn weighted_mean(values: &[f64], weights: &[f64]) -> f64 {
    let terms = || values.iter().zip(weights).filter(|(value, weight)| **weight > 0.0 && !value.is_nan());
    let mass: f64 = terms().map(|term| term.1).sum();
    terms().map(|(value, weight)| value * (weight / mass)).sum()
}

fn transposed(rows: &[Vec<f64>]) -> Vec<Vec<f64>> {
    (0..rows.first().map_or(0, Vec::len)).map(|j| rows.iter().map(|row| row[j]).collect()).collect()
}

/// Subtracts a constant from each row and each column so that the costs become 0 along a spanning forest of
/// the allowed (not NaN) pairs. The result is invariant to constants added to the input's rows and columns.
fn remove_offsets(costs: &mut [Vec<f64>]) {
    let mut row_offsets: Vec<Option<f64>> = vec![None; costs.len()];
    let mut column_offsets: Vec<Option<f64>> = vec![None; costs.first().map_or(0, Vec::len)];
    for root in 0..costs.len() {
        if row_offsets[root].is_some() {
            continue;
        }
        let mut pending = vec![(root, *row_offsets[root].insert(0.0))];
        while let Some((i, row_offset)) = pending.pop() {
            for j in 0..column_offsets.len() {
                if costs[i][j].is_nan() || column_offsets[j].is_some() {
                    continue;
                }
                let column_offset = *column_offsets[j].insert(costs[i][j] - row_offset);
                for (k, row) in costs.iter().enumerate() {
                    if !row[j].is_nan() && row_offsets[k].is_none() {
                        pending.push((k, *row_offsets[k].insert(row[j] - column_offset)));
                    }
                }
            }
        }
    }
    for (row, row_offset) in costs.iter_mut().zip(row_offsets) {
        for (cost, column_offset) in row.iter_mut().zip(&column_offsets) {
            *cost -= row_offset.unwrap_or(0.0) + column_offset.unwrap_or(0.0);
        }
    }
}
