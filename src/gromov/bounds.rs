//! Mémoli's lower bounds on the Gromov-Wasserstein distortion (Mémoli, 2011), and initial plans derived from
//! them.
//!
//! Each bound summarises a space by quantities that an isometry preserves, and solves a transport problem
//! between the summaries. With `W` the 1-D transport cost under `|s − t|^p`:
//!
//! ```text
//! eccentricities:    W(law of e_i, law of e′_j),   e_i = (Σ_k α_k |d(x_i, x_k)|^p)^(1/p)
//! global histogram:  W(law of d under α⊗α, law of d′ under β⊗β)
//! local histograms:  min_π Σ_ij π_ij W(law of d(x_i, ·), law of d′(y_j, ·))
//! ```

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

/// The number of quantiles that summarise a histogram of distances. It is the dimension of the points in
/// [`matching`], which computes a Gromov-Wasserstein start. More quantiles resolve a histogram better but
/// slow each pass.
const QUANTILES: usize = 32;
/// The largest N·M·(N + M) that Mémoli's local lower bound accepts. That is the work to compare the histogram
/// of distances of every point of a with that of every point of b. It is reached at 2,048 points a side.
const MAX_WORK: usize = 1 << 34;
/// ε as a fraction of the mean cost, in the transport problem that gives Mémoli's local-histogram lower bound
/// on Gromov-Wasserstein. The bound is valid at any ε. A smaller one makes it tighter, but needs more
/// iterations.
const BOUND_EPSILON: f64 = 1e-3;
/// ε as a fraction of the mean cost, in the Sinkhorn solve that matches points with similar distances to the
/// rest of their space ([`matching`]). That plan is only a Gromov-Wasserstein start, so speed matters more
/// than a sharp plan.
const MATCHING_EPSILON: f64 = 3e-3;
/// The tolerance of the Sinkhorn solve that matches points with similar distances to the rest of their space
/// ([`matching`]). It is loose because that plan is only a Gromov-Wasserstein start.
const MATCHING_TOLERANCE: f64 = 1e-2;
/// The most iterations of the Sinkhorn solve that matches points with similar distances to the rest of their
/// space ([`matching`]). Its plan becomes a Gromov-Wasserstein start whether or not it has converged.
const MATCHING_ITERATIONS: usize = 200;

/// Selects one of Mémoli's lower bounds for [`GromovProblem::lower_bound`]. Each summarises the two spaces in
/// such a way that transport between the summaries costs no more than the distortion of any balanced plan.
///
/// ```
/// use ferrot::{Device, GromovProblem, LowerBound, Space};
///
/// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
/// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
/// let problem = GromovProblem::new(&a, &b);
///
/// // The least distortion is (3 − 1)² / 2, and on spaces this simple every bound attains it.
/// for bound in [LowerBound::Eccentricities, LowerBound::GlobalHistogram, LowerBound::LocalHistograms] {
///     assert!((problem.lower_bound(&Device::auto(), bound)? - 2.0).abs() < 1e-3);
/// }
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LowerBound {
    /// Bounds the distortion from below by 1-D transport between the distributions of the points'
    /// eccentricities, `(Σ_k α_k |d(x_i, x_k)|^p)^(1/p)`.
    Eccentricities,
    /// Bounds the distortion from below by 1-D transport between the two spaces' histograms of all pairwise
    /// distances.
    GlobalHistogram,
    /// Compares points by their histograms of distances to the rest of their space, and solves transport on
    /// that cost. Up to that solve's error, it is the tightest of the three lower bounds on the distortion.
    /// It takes O(N·M·(N + M)) time.
    LocalHistograms,
}

/// A discrete distribution on the real line, as `(value, mass)` pairs in ascending order of value.
pub(super) type Histogram = Vec<(f64, f64)>;

/// Sorts `(value, mass)` pairs into a [`Histogram`], dropping those without mass.
pub(super) fn histogram(values: impl Iterator<Item = (f64, f64)>) -> Histogram {
    let mut histogram: Histogram = values.filter(|bin| bin.1 > 0.0).collect();
    histogram.sort_unstable_by(|x, y| x.0.total_cmp(&y.0));
    histogram
}

/// Returns the distribution of the distances from point `i` to points drawn by `probabilities`.
fn local_histogram(space: &Space, probabilities: &[f64], i: usize) -> Histogram {
    let from = space.distances_from(i);
    histogram(probabilities.iter().enumerate().map(|(k, &share)| (from.to(k), share)))
}

/// Returns each point's eccentricity, `(Σ_k probabilities[k] · |d_ik|^p)^(1/p)` with p = `exponent`.
fn eccentricities(space: &Space, probabilities: &[f64], exponent: f64) -> Vec<f64> {
    let mean = |i| {
        let from = space.distances_from(i);
        probabilities.iter().enumerate().map(|(k, share)| share * power(from.to(k), exponent)).sum::<f64>()
    };
    (0..space.len()).into_par_iter().map(|i| mean(i).powf(1.0 / exponent)).collect()
}

/// Returns the optimal transport cost between two 1-D histograms under `|x − y|^exponent`. The monotone plan
/// is optimal because the exponent is at least 1.
fn line_cost(a: &Histogram, b: &Histogram, exponent: f64) -> f64 {
    let mut total = 0.0;
    monotone_plan(a, b, |x, y, mass| total += mass * power(x - y, exponent));
    total
}

impl GromovProblem {
    /// Returns a lower bound on the distortion of every balanced plan between the two spaces, each scaled to
    /// mass 1. ε, the penalties and any features are ignored.
    ///
    /// It is an error if the exponent is outside `[1, 4]`, if the loss is KL, or if the spaces are too large:
    /// over about 2,048 points a side for local histograms, or 10,000 for the global histogram.
    ///
    /// ```
    /// use ferrot::{Device, GromovProblem, LowerBound, Space};
    ///
    /// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
    /// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
    /// let bound = GromovProblem::new(&a, &b).lower_bound(&Device::auto(), LowerBound::GlobalHistogram)?;
    ///
    /// // Half of each histogram is at 0, and the other half moves from 1 to 3.
    /// assert_eq!(bound, 2.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn lower_bound(&self, device: &Device, bound: LowerBound) -> Result<f64> {
        self.check_convex_exponent()?;
        let (exponent, [rows, columns], probabilities) =
            (self.exponent, self.lens(), self.spaces.each_ref().map(Space::probabilities));
        let [a, b] = match bound {
            LowerBound::Eccentricities => Side::BOTH.map(|side| {
                histogram(
                    eccentricities(&self.spaces[side], &probabilities[side], exponent)
                        .into_iter()
                        .zip(probabilities[side].iter().copied()),
                )
            }),
            LowerBound::GlobalHistogram => Side::try_both(|side| {
                let pairs =
                    probabilities[side].iter().flat_map(|p| probabilities[side].iter().map(move |q| p * q));
                Ok::<_, Error>(histogram(
                    self.spaces[side].distances()?.as_slice().iter().copied().zip(pairs),
                ))
            })?,
            LowerBound::LocalHistograms
                if rows.saturating_mul(columns).saturating_mul(rows + columns) > MAX_WORK
                    || rows.max(columns) > Space::MAX_STORED_POINTS =>
            {
                return Err(Error::TooLarge(format!(
                    "local histograms take about 2,048 points a side at most, not {rows} and {columns}; \
                     subsample them, or use another bound"
                )));
            }
            LowerBound::LocalHistograms => return self.local_bound(device, &probabilities),
        };
        Ok(line_cost(&a, &b, exponent))
    }

    /// Returns the local-histogram bound: a dual value of the transport problem whose cost is the 1-D
    /// transport cost between two points' histograms of distances.
    fn local_bound(&self, device: &Device, probabilities: &[Vec<f64>; 2]) -> Result<f64> {
        self.check_histogram_memory()?;
        let [a, b] = Side::BOTH.map(|side| {
            let histogram = |i| local_histogram(&self.spaces[side], &probabilities[side], i);
            (0..probabilities[side].len()).into_par_iter().map(histogram).collect::<Vec<_>>()
        });
        let rows = a.par_iter().inspect(|_| checkpoint());
        let costs = rows.flat_map_iter(|a| b.iter().map(move |b| line_cost(a, b, self.exponent)));
        let costs = Matrix::new(a.len(), b.len(), costs.collect());
        let problem = Problem::from_cost_matrix(&costs, &probabilities[0], &probabilities[1])?;
        let solution = Sinkhorn::default()
            .solve(device, &problem.clone().epsilon(BOUND_EPSILON * problem.mean_cost()))?;
        // Two c-transforms make the entropic potentials feasible for the unregularised dual
        // (f_i + g_j ≤ C_ij), so by weak duality their value is a lower bound.
        let least = |values: &mut dyn Iterator<Item = f64>| values.fold(f64::INFINITY, f64::min);
        let g = solution.potential_b();
        let f: Vec<f64> =
            (0..a.len()).map(|i| least(&mut costs.row(i).iter().zip(g).map(|(cost, g)| cost - g))).collect();
        let g: Vec<f64> =
            (0..b.len()).map(|j| least(&mut f.iter().enumerate().map(|(i, f)| costs[(i, j)] - f))).collect();
        Ok((weighted_sum(&probabilities[0], &f) + weighted_sum(&probabilities[1], &g)).max(0.0))
    }
}

/// Returns a rough transport plan between per-point summaries of the two spaces, to initialise a
/// Gromov-Wasserstein solve. The summaries are eccentricities for `LowerBound::Eccentricities`, and quantiles
/// of each point's distances for any other `bound`.
pub(super) fn matching(device: &Device, problem: &GromovProblem, bound: LowerBound) -> Result<Solution> {
    let [a, b] = Side::try_both(|side| {
        let (space, probabilities) = (&problem.spaces[side], problem.inlier_probabilities(side));
        let summaries = if bound == LowerBound::Eccentricities {
            Matrix::new(space.len(), 1, eccentricities(space, &probabilities, problem.exponent))
        } else {
            let rows = (0..space.len())
                .into_par_iter()
                .flat_map_iter(|i| quantiles(&local_histogram(space, &probabilities, i)));
            Matrix::new(space.len(), QUANTILES, rows.collect())
        };
        Measure::new(summaries, probabilities)
    })?;
    let matching = Problem::new(&a, &b);
    // A side that is unbalanced in the problem is unbalanced here too, so the start can drop outliers.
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

/// Splits a histogram of mass 1 into `QUANTILES` consecutive parts of equal mass, and returns the mean of
/// each. The mean squared difference between two such vectors approximates the squared 2-Wasserstein distance
/// between their histograms.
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
