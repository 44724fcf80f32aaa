//! Measures the error that the kernels leave in the marginals.
//!
//! f32 iterations can reach an exact fixed point of their own arithmetic, where the residual that they
//! see is 0 and the true one is not. So the reference recomputes a sample of rows in f64.

use rayon::prelude::*;

use crate::backend::reference::Reference;
use crate::device::setup::Setup;
use crate::model::Side;
use crate::numeric::exponentiate;
use crate::numeric::statistics::{highest, systematic_sample, weighted_quantile};
use crate::ops::Pass;
use crate::plan::Iterate;

/// How many rows of a side are recomputed, and the factor on their error that covers sampling so few: over three
/// standard deviations, for errors of one scale.
#[derive(Clone, Copy)]
struct SampleSize {
    rows: usize,
    margin: f64,
}

const FULL_SAMPLE: SampleSize = SampleSize { rows: 32, margin: 1.5 };
const QUICK_SAMPLE: SampleSize = SampleSize { rows: 8, margin: 5.0 };
/// The quick sample is used when the predicted error is under this share of the tolerance, so that its wide margin
/// does not hold up convergence.
const NEGLIGIBLE_SHARE: f64 = 1e-3;
/// Shorter rows are recomputed faster than other threads wake.
const MIN_PARALLEL_COLUMNS: usize = 512;
/// The rows that one thread recomputes together.
const GROUP_ROWS: usize = 16;
/// The rows whose median softmin is the origin of the exponents.
const MEDIAN_SAMPLE: usize = 255;
/// Caps on a row's exponent and on its radius over the median one, which keep its predicted error finite.
const MAX_EXPONENT_SIZE: f64 = 1e300;
const MAX_RELATIVE_RADIUS: f64 = 1e12;

/// A point's error is bounded by its part of this many times the total that was measured,
const MEASURED_MARGIN: f64 = 2.0;
/// plus this many roundings of its exponents, which a small sample can miss.
const MIN_ROUNDINGS: f64 = 2.0;

/// The error of one side's marginal.
pub(super) struct KernelError {
    /// Σ|marginal − true marginal| / Σ target.
    pub total: f64,
    /// A bound for each point, on the log of its marginal.
    pub of_points: Vec<f64>,
}

/// It is an importance-sampling estimate: rows are drawn in proportion to the error that is predicted of them.
/// `log_target` is log Σ target.
pub(super) fn kernel_error(setup: &Setup, iterate: &Iterate, side: Side, log_target: f64) -> KernelError {
    let rows = AuditableRows::new(setup, iterate, side, log_target);
    let likely = rows.likely_errors();
    // Capped at the whole mass, so that one row that is far off does not take the whole sample.
    let log_error = |(error, log_share): (&f64, &f64)| (log_share + error.ln() + error).min(0.0);
    let mut predicted: Vec<f64> = likely.iter().zip(&rows.log_shares).map(log_error).collect();
    let top = highest(&predicted);
    exponentiate(&mut predicted, top);

    let is_negligible =
        top.exp() * predicted.iter().sum::<f64>() < NEGLIGIBLE_SHARE * setup.accuracy.tolerance;
    let measured = rows.sampled_error(&predicted, if is_negligible { QUICK_SAMPLE } else { FULL_SAMPLE });
    KernelError {
        total: (measured + rows.mean(&rows.reference_errors)).min(f64::MAX),
        of_points: rows.bounds(&likely, measured),
    }
}

/// The rows of one side that have weight and a finite softmin.
struct AuditableRows<'a> {
    setup: &'a Setup,
    iterate: &'a Iterate,
    side: Side,
    indices: Vec<usize>,
    /// Each one's marginal over Σ target, and the log of that.
    shares: Vec<f64>,
    log_shares: Vec<f64>,
    /// How far each one's softmin is from the median one, over ε.
    exponent_sizes: Vec<f64>,
    /// The reference's own rounding of each, in f64.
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
        // By mass, as the softmins of points that keep none may be of any size.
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

    /// The mean of a value for each row, under the marginal.
    fn mean(&self, values: &[f64]) -> f64 {
        values.iter().zip(&self.shares).map(|(value, share)| share.min(1.0) * value).sum()
    }

    /// The relative error that rounding is likely to leave in each row. The rounding error of a row's exponents grows
    /// with their size, and that of its coordinates with their distance from the centre.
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

    /// Spreads the measured error over the rows in proportion to their likely ones, with margins.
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

    /// The total error of the shares, from rows that the reference recomputes.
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
