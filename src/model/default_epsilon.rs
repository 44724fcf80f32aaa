//! The default ε: a share of the cost that a good plan saves over the product plan.
//!
//! A constant that is added to a row or a column of the costs changes no balanced plan, and a few outliers should not blur
//! everything else, so the estimate depends on neither. Between two samples of one distribution it is the mean cost.

use super::geometry::Geometry;
use super::grid::Grid;
use super::problem::Problem;
use super::side::Side;
use crate::numeric::statistics::{median, systematic_sample, weighted_quantile};

/// The default ε, as a share of [`Problem::matching_gain`].
const RELATIVE_EPSILON: f64 = 0.01;
/// The default ε is at least this share of a cost that every plan pays. f64 rounds the potentials by 10⁻¹⁶ of that cost,
/// which must stay well under the tolerance in units of ε.
const RESOLVED_SHARE: f64 = 1e-11;
/// The points of a side that the estimate looks at, so that it takes no pass over all pairs.
const SAMPLE: usize = 128;
/// A point is an outlier if its median cost is over `OUTLIER_RATIO` times that of the point at this quantile of the mass.
const ORDINARY_SHARE: f64 = 0.85;
const OUTLIER_RATIO: f64 = 4.0;
/// A cloud's mean cost within itself counts as at least this share of the other cloud's. A divergence solves the wider
/// one against itself at the same ε.
const MIN_SPREAD_RATIO: f64 = 0.01;
/// A gain under this share of the mean cost is rounding, and every plan then costs the same.
const NEGLIGIBLE_GAIN: f64 = 1e-12;
/// A row of a matrix with under this share of a typical row's weight is left out, as its statistics are not weighted.
const MIN_RELATIVE_WEIGHT: f64 = 0.1;
/// The rounds of Tukey's median polish, which centres a matrix's rows and columns.
const POLISH_ROUNDS: usize = 2;

/// Indices of points, each with the weight that it stands for.
type Sample = Vec<(usize, f64)>;

impl Problem {
    pub(super) fn default_epsilon(&self) -> f64 {
        let grids = self.separable_grids();
        let finest = grids.iter().flatten().map(finest_default_epsilon).fold(0.0, f64::max);
        let epsilon = (RELATIVE_EPSILON * self.matching_gain()).max(finest);
        let unavoidable = Side::BOTH.map(|side| self.unavoidable_cost(side, epsilon / RESOLVED_SHARE));
        epsilon.max(RESOLVED_SHARE * unavoidable[0].max(unavoidable[1]))
    }

    /// The size of the potentials that a hard constraint forces on `side`: the mean cost from its points to their nearest
    /// partners, or with a given mass, that of the farthest point which must move. It is exact only above `negligible`.
    fn unavoidable_cost(&self, side: Side, negligible: f64) -> f64 {
        let weights = &self.weights[side];
        if self.mass.is_none() && self.penalties[side].at(0).ratio_bounds().0 == 0.0 {
            return 0.0;
        }
        let partners = systematic_sample(&self.weights[side.other()], SAMPLE);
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

    /// About how much less than the product plan a good plan costs, for each unit of mass, outliers aside. Where every
    /// plan costs the same, it is the mean cost.
    pub(crate) fn matching_gain(&self) -> f64 {
        let gain = match &self.geometry {
            Geometry::Clouds { .. } => {
                // Under the squared distance the plan depends only on x · y, which scales with the size of each cloud.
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

    /// The costs from each of `rows` to each of `columns`, with NaN for a forbidden pair.
    fn costs_between(&self, rows: &Sample, columns: &Sample) -> Vec<Vec<f64>> {
        let cost = |i, j| Some(self.geometry.cost(Side::A, i, j)).filter(|&cost| self.allows(cost));
        let row =
            |&(i, _): &(usize, f64)| columns.iter().map(|&(j, _)| cost(i, j).unwrap_or(f64::NAN)).collect();
        rows.iter().map(row).collect()
    }

    /// For a cloud against itself. It is 0 if the cloud is one point.
    fn mean_cost_of_inliers(&self) -> f64 {
        let sample = systematic_sample(&self.weights[Side::A], SAMPLE);
        let costs = self.costs_between(&sample, &sample);
        let sizes: Vec<f64> =
            costs.iter().map(|row| median(row.iter().copied().filter(|&cost| cost > 0.0))).collect();
        let weights = inlier_weights(&sample, &sizes);
        let row_means: Vec<f64> = costs.iter().map(|row| weighted_mean(row, &weights)).collect();
        weighted_mean(&row_means, &weights)
    }

    /// The mean depth of a row's least cost under its median, once the rows and the columns are centred.
    fn gain_of_matrix(&self) -> f64 {
        let [rows, columns] = self.weights().map(|weights| {
            let mut sample = systematic_sample(weights, SAMPLE);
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
            let sizes: Vec<f64> =
                lines.iter().map(|line| median(line.iter().map(|cost| cost.abs()))).collect();
            inlier_weights(sample, &sizes)
        };
        let (row_weights, column_weights) = (inliers(&rows, &costs), inliers(&columns, &transposed(&costs)));
        let depth = |row: &Vec<f64>| {
            let kept = row.iter().zip(&column_weights).filter(|entry| *entry.1 > 0.0);
            kept.fold(0.0, |depth: f64, (cost, _)| depth.max(-cost))
        };
        weighted_mean(&costs.iter().map(depth).collect::<Vec<_>>(), &row_weights)
    }
}

/// A blur under a cell's width resolves nothing more. On a coarse grid that is still a large share of the costs.
fn finest_default_epsilon(grid: &Grid) -> f64 {
    let axes = || grid.shape().iter().zip(grid.spacing()).filter(|(len, _)| **len > 1);
    let mean_cost: f64 = axes().map(|(&len, step)| (len as f64 * step).powi(2) / 6.0).sum();
    axes().map(|(_, step)| step * step).fold(RELATIVE_EPSILON * mean_cost, f64::min)
}

/// The sample's weights, with 0 for each point whose size is an outlier's.
fn inlier_weights(sample: &Sample, sizes: &[f64]) -> Vec<f64> {
    let weights: Vec<f64> = sample.iter().map(|point| point.1).collect();
    let ordinary = weighted_quantile(sizes, &weights, ORDINARY_SHARE * weights.iter().sum::<f64>());
    let is_outlier = |size: f64| ordinary > 0.0 && size > OUTLIER_RATIO * ordinary;
    weights.iter().zip(sizes).map(|(&weight, &size)| if is_outlier(size) { 0.0 } else { weight }).collect()
}

/// Of the values that have weight and are not NaN. It is 0 if there is none.
fn weighted_mean(values: &[f64], weights: &[f64]) -> f64 {
    let terms = || values.iter().zip(weights).filter(|(value, weight)| **weight > 0.0 && !value.is_nan());
    let mass: f64 = terms().map(|term| term.1).sum();
    terms().map(|(value, weight)| value * (weight / mass)).sum()
}

fn transposed(rows: &[Vec<f64>]) -> Vec<Vec<f64>> {
    (0..rows.first().map_or(0, Vec::len)).map(|j| rows.iter().map(|row| row[j]).collect()).collect()
}

/// Subtracts from each row and column the constant that makes the costs 0 along a spanning forest of the allowed pairs.
/// The result is the same whatever constants the rows and the columns had.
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
