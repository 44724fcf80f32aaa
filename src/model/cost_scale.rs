//! Statistics of a problem's costs, so that ε and ρ can be given as multiples of a typical cost.

use std::str::FromStr;

use rayon::prelude::*;

use super::geometry::Geometry;
use super::problem::Problem;
use super::side::Side;
use crate::error::{Error, Result, invalid};
use crate::numeric::checkpoint;
use crate::numeric::statistics::{highest, systematic_sample};

/// The most points of each side on which the mean, median or largest cost is computed. Larger sides are
/// subsampled.
const MAX_POINTS: usize = 2_048;
/// When estimating the largest cost between clouds, the candidate points are ranked by their largest cost to
/// this many sampled points of the other side.
const PROBES: usize = 16;

/// A statistic of the absolute values of a problem's costs, for [`Problem::cost_scale`].
///
/// It parses from `mean`, `median` and `max`.
///
/// ```
/// use ferrot::{CostScale, Problem};
///
/// let problem = Problem::from_cost_matrix([[1.0, 2.0, 9.0]], [3.0], [1.0, 1.0, 1.0])?;
/// assert_eq!(problem.cost_scale(CostScale::Median)?, 2.0);
/// assert_eq!(problem.cost_scale("max".parse()?)?, 9.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CostScale {
    /// The mean absolute cost, with the pair `(i, j)` weighted by `α_i β_j`.
    Mean,
    /// The median absolute cost, with the pair `(i, j)` weighted by `α_i β_j`.
    Median,
    /// The largest absolute cost between two points of positive weight.
    Max,
}

impl FromStr for CostScale {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "mean" => Ok(Self::Mean),
            "median" => Ok(Self::Median),
            "max" => Ok(Self::Max),
            _ => Err(invalid("scale cost", format!("{text:?} is none of mean, median, max"))),
        }
    }
}

impl Problem {
    /// Returns a statistic of the absolute costs of the pairs that are not forbidden, or 1 if the statistic
    /// is 0. A side with more than 2,048 points is subsampled to that many.
    ///
    /// Fails if the two sides differ in dimension, or if the cost is invalid or undefined at their points.
    ///
    /// ```
    /// use ferrot::{CostScale, Penalty, Problem};
    ///
    /// let problem = Problem::from_cost_matrix([[100.0, 300.0]], [1.0], [0.5, 0.5])?;
    /// let unit = problem.cost_scale(CostScale::Mean)?;
    /// assert_eq!(unit, 200.0);
    /// // Scaled by the mean cost, ε is 10 and ρ is 200.
    /// let problem = problem.epsilon(0.05).penalty(Penalty::kl(1.0)).scale_strengths(unit);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn cost_scale(&self, statistic: CostScale) -> Result<f64> {
        self.geometry.check()?;
        let [rows, columns] = Side::BOTH.map(|side| match statistic {
            CostScale::Max => self.outermost(side),
            _ => systematic_sample(&self.weights[side], MAX_POINTS),
        });
        let pairs = rows.par_iter().flat_map_iter(|&(i, a)| {
            let pair = move |&(j, b): &(usize, f64)| (self.geometry.cost(Side::A, i, j), a * b);
            columns.iter().map(pair).filter(|pair| self.allows(pair.0)).map(|(cost, mass)| (cost.abs(), mass))
        });
        let mut pairs: Vec<(f64, f64)> = pairs.collect();
        let mass: f64 = pairs.iter().map(|pair| pair.1).sum();
        let scale = match statistic {
            CostScale::Mean => pairs.iter().map(|(cost, weight)| cost * (weight / mass)).sum(),
            CostScale::Max => pairs.iter().map(|pair| pair.0).fold(0.0, f64::max),
            CostScale::Median => {
                pairs.par_sort_unstable_by(|x, y| x.0.total_cmp(&y.0));
                let mut below = 0.0;
                let reaches_half = |pair: &&(f64, f64)| {
                    below += pair.1;
                    below >= mass / 2.0
                };
                pairs.iter().find(reaches_half).map_or(0.0, |pair| pair.0)
            }
        };
        Ok(if scale > 0.0 { scale } else { 1.0 })
    }

    /// Returns up to [`MAX_POINTS`] points of `side`, as (index, weight), that are most likely to attain the
    /// largest cost: those whose largest cost to a sample of the other side is highest.
    fn outermost(&self, side: Side) -> Vec<(usize, f64)> {
        let probes = match self.geometry {
            Geometry::Clouds { .. } => PROBES,
            Geometry::Dense(_) => usize::MAX,
        };
        let probes = systematic_sample(&self.weights[side.other()], probes);
        let largest_cost = |i: usize| {
            checkpoint();
            let costs = probes.iter().map(|&(j, _)| self.geometry.cost(side, i, j));
            highest(&costs.filter(|&cost| self.allows(cost)).map(f64::abs).collect::<Vec<_>>())
        };
        let mut points: Vec<(f64, (usize, f64))> = systematic_sample(&self.weights[side], usize::MAX)
            .into_par_iter()
            .map(|point| (largest_cost(point.0), point))
            .collect();
        points.sort_by(|x, y| y.0.total_cmp(&x.0));
        points.into_iter().take(MAX_POINTS).map(|ranked| ranked.1).collect()
    }
}
