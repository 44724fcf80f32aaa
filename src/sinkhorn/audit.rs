//! Measures the error that the kernels leave in the marginals.
//!
//! f32 iterations can reach an exact fixed point of their own arithmetic, where the residual that they
//! see is 0 and the true one is not. So the reference recomputes a sample of rows in f64.

use rayon::prelude::*;

use super::iterate::Iterate;
use super::setup::Setup;
use crate::backend::reference::Reference;
use crate::backend::{Pass, exponentiate};
use crate::model::statistics::{highest, median, systematic_sample};
use crate::model::{Side, Spread};

/// Rows recomputed on each side, and a factor that covers the error of sampling that many: over three
/// standard deviations for errors of one scale.
const FULL_SAMPLE: (usize, f64) = (32, 1.5);
const QUICK_SAMPLE: (usize, f64) = (8, 5.0);
/// The quick sample serves when the likely error is under this share of the tolerance.
const NEGLIGIBLE: f64 = 1e-3;

/// Σ|marginal − true marginal| / Σ target on one side, where `log_target` is log Σ target.
pub(super) fn kernel_error(
    setup: &Setup,
    iterate: &Iterate,
    spread: Option<&Spread>,
    side: Side,
    log_target: f64,
) -> f64 {
    let (sides, epsilon, softmin) = (&setup.sides, iterate.epsilon, &iterate.softmins[side]);
    let rows: Vec<usize> = sides[side].support().filter(|&i| (softmin[i] / epsilon).is_finite()).collect();
    let log_shares: Vec<f64> =
        rows.iter().map(|&i| iterate.log_marginal(sides, side, i) - log_target).collect();
    let mut shares = log_shares.clone();
    exponentiate(&mut shares, 0.0);
    let mean = |value: &dyn Fn(usize) -> f64| {
        rows.iter().zip(&shares).map(|(&i, share)| share.min(1.0) * value(i)).sum::<f64>()
    };

    // Rows are drawn by the error that is likely of them. Their exponents round at their own size, and
    // their coordinates at their distance from the centre.
    let centre = median(rows.iter().map(|&i| softmin[i]));
    let size = |i: usize| ((softmin[i] - centre).abs() / epsilon).min(1e300);
    let (typical, roundoff) = (1.0 + mean(&size), setup.operators.roundoff());
    let remoteness = |i: usize| {
        spread.map_or(1.0, |spread| {
            (spread.squared_radii[side][i] / spread.typical.max(f64::MIN_POSITIVE)).sqrt().clamp(1.0, 1e12)
        })
    };
    let log_likely = rows.iter().zip(&log_shares).map(|(&i, log_share)| {
        let error = roundoff * (typical * remoteness(i) + size(i));
        // A row that is far off must not hide all the others.
        (log_share + error.ln() + error).min(0.0)
    });
    let mut likely: Vec<f64> = log_likely.collect();
    let top = highest(&likely);
    exponentiate(&mut likely, top);

    let reference = Reference(setup.problem.geometry.clone());
    let bias = sides[side.other()].bias(&iterate.potentials[side.other()], epsilon);
    let error = |&(at, weight): &(usize, f64)| {
        let shift =
            (softmin[rows[at]] - reference.softmin_at(Pass::exact(side, epsilon, &bias), rows[at])) / epsilon;
        weight / likely[at] * ((log_shares[at] + shift).exp() - log_shares[at].exp()).abs()
    };
    let negligible = top.exp() * likely.iter().sum::<f64>() < NEGLIGIBLE * setup.demands.tolerance;
    let (count, margin) = if negligible { QUICK_SAMPLE } else { FULL_SAMPLE };
    let sample = systematic_sample(&likely, count);
    let errors: Vec<f64> = if bias.len() < 512 {
        sample.iter().map(error).collect()
    } else {
        sample.par_iter().map(error).collect()
    };
    let measured = errors.iter().sum::<f64>() * if rows.len() > count { margin } else { 1.0 };

    // The reference rounds too.
    let own = f64::EPSILON * mean(&|i| 1.0 + softmin[i].abs() / epsilon + sides[side].log_weights[i].abs());
    (measured + own).min(f64::MAX)
}
