//! The audit: estimates, by importance sampling, the rounding error that the kernels leave in the marginals.
//!
//! f32 iterations can reach an exact fixed point of their own arithmetic, where the residual that they
//! compute is 0 and the true one is not. So the reference backend recomputes a sample of rows in f64, drawn
//! in proportion to their predicted error. With `w_i` the predicted error that sampled row `i` represents,
//!
//! ```text
//! error ≈ margin · Σ_sample (w_i / predicted_i) |marginal_i − true marginal_i| / Σ target
//! ```

use rayon::prelude::*;

use crate::backend::reference::Reference;
use crate::device::setup::Setup;
use crate::model::Side;
use crate::numeric::exponentiate;
use crate::numeric::statistics::{highest, systematic_sample, weighted_quantile};
use crate::ops::Pass;
use crate::plan::Iterate;

/// The size of the sample of rows from which the audit estimates the kernels' rounding error, with the safety
/// factor that this size needs.
#[derive(Clone, Copy)]
struct SampleSize {
    /// The number of rows of one side that are recomputed in f64 to measure the kernels' rounding error.
    rows: usize,
    /// The factor on the kernels' estimated rounding error that covers its sampling variance. It is over
    /// three standard deviations if the rows' errors are of similar size.
    margin: f64,
}

/// The default number of rows that the audit recomputes in f64 to measure the kernels' rounding error, with
/// its safety factor.
const FULL_SAMPLE: SampleSize = SampleSize { rows: 32, margin: 1.5 };
/// A smaller sample of rows to recompute in f64 when measuring the kernels' rounding error, with a larger
/// safety factor, used when the predicted rounding error is negligible.
const QUICK_SAMPLE: SampleSize = SampleSize { rows: 8, margin: 5.0 };
/// The audit of the kernels' rounding recomputes fewer rows in f64 ([`QUICK_SAMPLE`]) only when the predicted
/// error is below this fraction of the tolerance, so that the smaller sample's larger safety factor does not
/// delay convergence.
const NEGLIGIBLE_FRACTION: f64 = 1e-3;
/// The fewest columns for which the audit of the kernels' rounding recomputes its sampled rows in parallel.
/// Shorter rows are recomputed in less time than it takes to wake other threads.
const MIN_PARALLEL_COLUMNS: usize = 512;
/// The number of sampled rows that one thread recomputes together in f64, to measure the kernels' rounding
/// error.
const GROUP_ROWS: usize = 16;
/// The number of rows sampled to estimate the median softmin. A row's predicted rounding error grows with its
/// softmin's distance from that median.
const MEDIAN_SAMPLE: usize = 255;
/// The cap on a row's `|softmin − median softmin| / ε`, which keeps its predicted rounding error finite.
const MAX_EXPONENT_SIZE: f64 = 1e300;
/// The cap on a point's distance from the centre divided by the median distance, which keeps its predicted
/// rounding error finite.
const MAX_RELATIVE_RADIUS: f64 = 1e12;

/// The safety factor on the measured rounding error of a whole marginal, when that total is divided among the
/// points to give an error bound for each.
const MEASURED_MARGIN: f64 = 2.0;
/// The bound on the rounding error of each point's log marginal includes this many roundings of its own
/// exponent, because the small sample of rows recomputed in f64 can miss that error.
const MIN_ROUNDINGS: f64 = 2.0;

/// The estimated rounding error that the kernels leave in one side's marginal.
pub(super) struct KernelError {
    /// The relative L1 rounding error `Σ|marginal − true marginal| / Σ target`, where `target` is the
    /// marginal that the penalty's optimality condition requires.
    pub total: f64,
    /// For each point, a bound on the absolute rounding error of the log of its marginal.
    pub per_point: Vec<f64>,
}

/// Estimates the rounding error in the marginal of `side` by importance sampling: rows are drawn in
/// proportion to their predicted error, and recomputed in f64. `log_target` is the log of the total mass that
/// the penalty's optimality condition requires on this side, to which the error is relative.
pub(super) fn kernel_error(setup: &Setup, iterate: &Iterate, side: Side, log_target: f64) -> KernelError {
    let rows = AuditableRows::new(setup, iterate, side, log_target);
    let likely = rows.likely_errors();
    // Each row's predicted error is capped at the total mass, so that one very inaccurate row does not take
    // up the whole sample.
    let log_error = |(error, log_share): (&f64, &f64)| (log_share + error.ln() + error).min(0.0);
    let mut predicted: Vec<f64> = likely.iter().zip(&rows.log_shares).map(log_error).collect();
    let top = highest(&predicted);
    exponentiate(&mut predicted, top);

    let is_negligible =
        top.exp() * predicted.iter().sum::<f64>() < NEGLIGIBLE_FRACTION * setup.accuracy.tolerance;
    let measured = rows.sampled_error(&predicted, if is_negligible { QUICK_SAMPLE } else { FULL_SAMPLE });
    KernelError {
        total: (measured + rows.mean(&rows.reference_errors)).min(f64::MAX),
        per_point: rows.bounds(&likely, measured),
    }
}

/// The rows of one side that the audit can recompute in f64 to measure the kernels' rounding error: those
/// with positive weight and a finite softmin.
struct AuditableRows<'a> {
    setup: &'a Setup,
    iterate: &'a Iterate,
    side: Side,
    /// For each row that the audit of rounding error can sample, its index among the side's points. The other
    /// vectors are in this order.
    indices: Vec<usize>,
    /// Each row's marginal, as a fraction of the total mass that the penalty's optimality condition requires
    /// on this side.
    shares: Vec<f64>,
    /// The log of each row's marginal as a fraction of the total mass that the penalty's optimality condition
    /// requires on this side.
    log_shares: Vec<f64>,
    /// For each row, `|softmin − median softmin| / ε`. The kernels' rounding error grows with it.
    exponent_sizes: Vec<f64>,
    /// For each row, the relative rounding error of the f64 reference computation itself.
    reference_errors: Vec<f64>,
}

impl<'a> AuditableRows<'a> {
    fn new(setup: &'a Setup, iterate: &'a Iterate, side: Side, log_target: f64) -> Self {
        let is_finite = |&i: &usize| (iterate.softmins[side][i] / iterate.epsilon).is_finite();
        let indices: Vec<usize> = setup.sides[side].support().filter(is_finite).collect();
        let log_shares: Vec<f64> =
            indices.iter().map(|&i| iterate.log_marginal(&setup.sides, side, i) - log_target).collect();
        let mut shares = log_shares.clone();
        exponentiate(&mut shares, 0.0);
        // The median is weighted by mass, because the softmin of a point with no mass can be of any size.
        let (softmins, masses): (Vec<f64>, Vec<f64>) = systematic_sample(&shares, MEDIAN_SAMPLE)
            .into_iter()
            .map(|(at, mass)| (iterate.softmins[side][indices[at]], mass))
            .unzip();
        let median_softmin = weighted_quantile(&softmins, &masses, masses.iter().sum::<f64>() / 2.0);
        let (softmins, log_weights, rate) =
            (&iterate.softmins[side], &setup.sides[side].log_weights, iterate.epsilon.recip());
        let exponent_size = |&i: &usize| ((softmins[i] - median_softmin).abs() * rate).min(MAX_EXPONENT_SIZE);
        let reference_error =
            |&i: &usize| f64::EPSILON * (1.0 + softmins[i].abs() * rate + log_weights[i].abs());
        let (exponent_sizes, reference_errors) =
            (indices.iter().map(exponent_size).collect(), indices.iter().map(reference_error).collect());
        Self { setup, iterate, side, indices, shares, log_shares, exponent_sizes, reference_errors }
    }

    /// Returns the mean of `values`, one for each row, weighted by the rows' fractions of the total mass.
    fn mean(&self, values: &[f64]) -> f64 {
        values.iter().zip(&self.shares).map(|(value, share)| share.min(1.0) * value).sum()
    }

    /// Predicts the relative rounding error of each row's marginal. The error of a row's exponents grows with
    /// their size, and the error of its coordinates with their distance from the centre.
    fn likely_errors(&self) -> Vec<f64> {
        let relative_radius = |i: usize| {
            self.setup.prepared.clouds.as_ref().map_or(1.0, |clouds| {
                (clouds.sides[self.side].squared_radii[i]
                    / clouds.spread.median_squared_radius.max(f64::MIN_POSITIVE))
                .sqrt()
                .clamp(1.0, MAX_RELATIVE_RADIUS)
            })
        };
        let (mean_size, roundoff) = (1.0 + self.mean(&self.exponent_sizes), self.setup.operators.roundoff());
        self.indices
            .iter()
            .zip(&self.exponent_sizes)
            .map(|(&i, size)| roundoff * (mean_size * relative_radius(i) + size))
            .collect()
    }

    /// Returns a bound on the rounding error of the log marginal of each of the side's points. The `measured`
    /// total error is divided among the rows in proportion to their predicted (`likely`) errors, and safety
    /// margins are added.
    fn bounds(&self, likely: &[f64], measured: f64) -> Vec<f64> {
        let total: f64 = likely.iter().zip(&self.shares).map(|(error, share)| error.min(1.0) * share).sum();
        let factor = MEASURED_MARGIN * measured / total.max(f64::MIN_POSITIVE);
        let (roundoff, mut bounds) =
            (self.setup.operators.roundoff(), vec![0.0; self.setup.sides[self.side].len()]);
        for (at, (&i, likely)) in self.indices.iter().zip(likely).enumerate() {
            let own = roundoff * (2.0 + self.exponent_sizes[at]) + self.reference_errors[at];
            bounds[i] = (factor * likely.min(1.0) + MIN_ROUNDINGS * own).min(f64::MAX);
        }
        bounds
    }

    /// Estimates the marginal's relative L1 rounding error from a sample of rows, drawn in proportion to
    /// `predicted` and recomputed in f64. The safety margin is applied unless the sample includes every row.
    fn sampled_error(&self, predicted: &[f64], size: SampleSize) -> f64 {
        let (Iterate { epsilon, potentials, softmins }, side) = (self.iterate, self.side);
        let reference = Reference::new(self.setup.problem.geometry.clone());
        let bias = self.setup.sides[side.other()].bias(&potentials[side.other()], *epsilon);
        let error = |(&(at, weight), exact): (&(usize, f64), f64)| {
            let (row, log_share) = (self.indices[at], self.log_shares[at]);
            let true_log_share = log_share + (softmins[side][row] - exact) / epsilon;
            weight / predicted[at] * (true_log_share.exp() - log_share.exp()).abs()
        };
        let sample = systematic_sample(predicted, size.rows);
        self.setup
            .record("audit of one side's rounding, on a sample of its points", sample.len() * bias.len());
        let errors_of = |group: &[(usize, f64)]| {
            let rows: Vec<usize> = group.iter().map(|&(at, _)| self.indices[at]).collect();
            group
                .iter()
                .zip(reference.softmins_at(Pass::exact(side, *epsilon, &bias), &rows))
                .map(error)
                .sum::<f64>()
        };
        let errors: Vec<f64> = if bias.len() < MIN_PARALLEL_COLUMNS {
            sample.chunks(GROUP_ROWS).map(errors_of).collect()
        } else {
            sample.par_chunks(GROUP_ROWS).map(errors_of).collect()
        };
        errors.iter().sum::<f64>() * if self.indices.len() > size.rows { size.margin } else { 1.0 }
    }
}
