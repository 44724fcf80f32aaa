//! Mémoli's lower bounds, and the plans that two of them give.

use rayon::prelude::*;

use super::objective::mismatch::power;
use super::problem::GromovProblem;
use super::space::Space;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::model::{Measure, Penalty, Problem, Side};
use crate::numeric::statistics::weighted_sum;
use crate::numeric::{Matrix, checkpoint};
use crate::solve::exact::monotone_plan;
use crate::solve::{Sinkhorn, Solution};

/// The quantiles that stand for a histogram of distances. They are the dimension of the points in [`matching`], so
/// more resolve a histogram better and make each of its passes slower.
const QUANTILES: usize = 32;
/// The most that the exact costs between local histograms may take, as N·M·(N + M): 2,048 points a side.
const MAX_WORK: usize = 1 << 34;
/// ε over the mean cost, in the transport between local histograms. The bound holds at any ε: a smaller one makes
/// it tighter, and takes more iterations.
const BOUND_EPSILON: f64 = 1e-3;
/// ε over the mean cost, the tolerance and the most iterations of a [`matching`]. Its plan is only a start, so they
/// favour speed over inverse temperature and accuracy.
const MATCHING_EPSILON: f64 = 3e-3;
const MATCHING_TOLERANCE: f64 = 1e-2;
const MATCHING_ITERATIONS: usize = 200;

/// A summary of a space whose transport costs no more than the spaces' distortion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LowerBound {
    /// Each point's eccentricity `(Σ_k α_k |d(x_i, x_k)|^p)^(1/p)`.
    Eccentricities,
    /// The histogram of all the distances.
    GlobalHistogram,
    /// Each point's histogram of distances. It is the tightest, and takes O(N·M·(N + M)).
    LocalHistograms,
}

/// Values with their shares, in ascending order.
pub(super) type Histogram = Vec<(f64, f64)>;

pub(super) fn histogram(values: impl Iterator<Item = (f64, f64)>) -> Histogram {
    let mut histogram: Histogram = values.filter(|bin| bin.1 > 0.0).collect();
    histogram.sort_unstable_by(|x, y| x.0.total_cmp(&y.0));
    histogram
}

fn local_histogram(space: &Space, shares: &[f64], i: usize) -> Histogram {
    let from = space.distances_from(i);
    histogram(shares.iter().enumerate().map(|(k, &share)| (from.to(k), share)))
}

fn eccentricities(space: &Space, shares: &[f64], exponent: f64) -> Vec<f64> {
    let mean = |i| {
        let from = space.distances_from(i);
        shares.iter().enumerate().map(|(k, share)| share * power(from.to(k), exponent)).sum::<f64>()
    };
    (0..space.len()).into_par_iter().map(|i| mean(i).powf(1.0 / exponent)).collect()
}

/// The transport cost between two histograms on the line.
fn line_cost(a: &Histogram, b: &Histogram, exponent: f64) -> f64 {
    let mut total = 0.0;
    monotone_plan(a, b, |x, y, mass| total += mass * power(x - y, exponent));
    total
}

impl GromovProblem {
    /// A lower bound on the distortion of every balanced plan between the two spaces, each scaled to mass 1.
    /// Of the problem's settings it reads only the exponent, which must be at least 1.
    pub fn lower_bound(&self, device: &Device, bound: LowerBound) -> Result<f64> {
        self.check_convex_exponent()?;
        let (exponent, [rows, columns], shares) =
            (self.exponent, self.lens(), self.spaces.each_ref().map(Space::shares));
        let [a, b] = match bound {
            LowerBound::Eccentricities => Side::BOTH.map(|side| {
                histogram(
                    eccentricities(&self.spaces[side], &shares[side], exponent)
                        .into_iter()
                        .zip(shares[side].iter().copied()),
                )
            }),
            LowerBound::GlobalHistogram => Side::try_both(|side| {
                let pairs = shares[side].iter().flat_map(|p| shares[side].iter().map(move |q| p * q));
                Ok::<_, Error>(histogram(
                    self.spaces[side].distances()?.as_slice().iter().copied().zip(pairs),
                ))
            })?,
            LowerBound::LocalHistograms
                if rows.saturating_mul(columns).saturating_mul(rows + columns) > MAX_WORK
                    || rows.max(columns) > Space::MAX_STORED_POINTS =>
            {
                return Err(Error::TooLarge(format!(
                    "local histograms take about 2,048 points a side at most, not {rows} and {columns}; use another bound"
                )));
            }
            LowerBound::LocalHistograms => return self.local_bound(device, &shares),
        };
        Ok(line_cost(&a, &b, exponent))
    }

    fn local_bound(&self, device: &Device, shares: &[Vec<f64>; 2]) -> Result<f64> {
        self.check_histogram_memory()?;
        let [a, b] = Side::BOTH.map(|side| {
            let histogram = |i| local_histogram(&self.spaces[side], &shares[side], i);
            (0..shares[side].len()).into_par_iter().map(histogram).collect::<Vec<_>>()
        });
        let rows = a.par_iter().inspect(|_| checkpoint());
        let costs = rows.flat_map_iter(|a| b.iter().map(move |b| line_cost(a, b, self.exponent)));
        let costs = Matrix::new(a.len(), b.len(), costs.collect());
        let problem = Problem::from_cost_matrix(&costs, &shares[0], &shares[1])?;
        let solution = Sinkhorn::default()
            .solve(device, &problem.clone().epsilon(BOUND_EPSILON * problem.mean_cost()))?;
        // Two c-transforms make the potentials feasible for the dual with no entropy, whose value is a bound.
        let least = |values: &mut dyn Iterator<Item = f64>| values.fold(f64::INFINITY, f64::min);
        let g = solution.potential_b();
        let f: Vec<f64> =
            (0..a.len()).map(|i| least(&mut costs.row(i).iter().zip(g).map(|(cost, g)| cost - g))).collect();
        let g: Vec<f64> =
            (0..b.len()).map(|j| least(&mut f.iter().enumerate().map(|(i, f)| costs[(i, j)] - f))).collect();
        Ok((weighted_sum(&shares[0], &f) + weighted_sum(&shares[1], &g)).max(0.0))
    }
}

/// A loosely solved transport between the points' eccentricities, or else between their local histograms.
pub(super) fn matching(device: &Device, problem: &GromovProblem, bound: LowerBound) -> Result<Solution> {
    let [a, b] = Side::try_both(|side| {
        let (space, shares) = (&problem.spaces[side], problem.inlier_shares(side));
        let summaries = if bound == LowerBound::Eccentricities {
            Matrix::new(space.len(), 1, eccentricities(space, &shares, problem.exponent))
        } else {
            let rows = (0..space.len())
                .into_par_iter()
                .flat_map_iter(|i| quantiles(&local_histogram(space, &shares, i)));
            Matrix::new(space.len(), QUANTILES, rows.collect())
        };
        Measure::new(summaries, shares)
    })?;
    let matching = Problem::new(&a, &b);
    // Where the problem may drop outliers, so may its start.
    let cost = matching.mean_cost();
    let penalty =
        |side: Side| if problem.may_drop_points(side) { Penalty::kl(cost) } else { Penalty::balanced() };
    let matching =
        matching.epsilon(MATCHING_EPSILON * cost).penalty_a(penalty(Side::A)).penalty_b(penalty(Side::B));
    Sinkhorn::default()
        .tolerance(MATCHING_TOLERANCE)
        .max_iterations(MATCHING_ITERATIONS)
        .solve(device, &matching)
}

/// The mean of each of `QUANTILES` equal parts. Squared distances between these are those of 1-D transport.
pub(super) fn quantiles(histogram: &Histogram) -> [f64; QUANTILES] {
    let (mut means, mut from) = ([0.0; QUANTILES], 0.0);
    for (value, share) in histogram {
        let to = from + share * QUANTILES as f64;
        for (part, mean) in means.iter_mut().enumerate().take(to.ceil() as usize).skip(from as usize) {
            *mean += value * (to.min(part as f64 + 1.0) - from.max(part as f64));
        }
        from = to;
    }
    means
}
