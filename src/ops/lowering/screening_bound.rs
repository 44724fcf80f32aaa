//! Bounds the mass that a pass skips when it visits only the tiles of a [screening pass](super::screening),
//! and finds the rows for which that bound exceeds the truncation tolerance.
//!
//! With G the absorbed kernel, θ the screening threshold and v the columns' scaling factors, row `i` is
//! accurate enough if, apart from small allowances for rounding,
//!
//! ```text
//! θ · Σ_j v_j  ≤  truncation_tolerance · Σ_{j kept} G_ij v_j
//! ```

use super::kernels::{FAR, KernelPass, UNREACHABLE};
use super::screening::Screening;
use crate::model::Side;
use crate::numeric::exponentiate;

/// The fraction of the truncation tolerance that is set aside for inexact scaling factors. It lets a product
/// with the absorbed kernel reuse sums that were computed in advance, with predicted factors whose relative
/// error is within that allowance.
pub(crate) const FACTOR_MISMATCH_FRACTION: f64 = 1.0 / 64.0;

impl Screening {
    /// Returns whether `pass` may use the tiles that this screening pass kept, and its bound on the skipped
    /// mass. The inverse temperature must be the same, and every column with mass must have been included in
    /// the screening.
    pub fn covers(&self, pass: KernelPass) -> bool {
        // A point of a has no absorbed-kernel entries only if none of its pairs has a finite score. A point
        // of b may have none because it had no mass when screened, so only b's points are checked.
        let is_measured = |(&bias, &shift): (&f64, &f64)| bias < UNREACHABLE || shift > UNREACHABLE;
        self.inverse_temperature == pass.inverse_temperature
            && (pass.side == Side::B || pass.bias.iter().zip(&self.shifts[Side::B]).all(is_measured))
    }

    /// Returns each column's bias in `pass` minus its shift (the potential absorbed into the kernel), in
    /// kernel units, or −[`FAR`] where either stands for −∞.
    fn excesses(&self, pass: KernelPass) -> Vec<f64> {
        let excess =
            |(&bias, &shift): (&f64, &f64)| if bias.min(shift) < UNREACHABLE { -FAR } else { bias - shift };
        pass.bias.iter().zip(&self.shifts[pass.side.other()]).map(excess).collect()
    }

    /// For a product with the absorbed kernel, returns `top = max_j (bias_j − shift_j)`, and each column's
    /// scaling factor `v_j = 2^(inverse_temperature · (bias_j − shift_j − top))`, of which the largest is 1.
    /// A shift is a column's absorbed potential.
    pub fn factors(&self, pass: KernelPass) -> (f64, Vec<f64>) {
        let mut factors = self.excesses(pass);
        let top = factors.iter().copied().fold(-FAR, f64::max);
        let rate = self.inverse_temperature * std::f64::consts::LN_2;
        factors.iter_mut().for_each(|excess| *excess = rate * (*excess - top));
        exponentiate(&mut factors, 0.0);
        (top, factors)
    }

    /// Returns the smallest row sum `Σ_j G_ij v_j` over the kept tiles for which the skipped mass is certain
    /// to be within the truncation `tolerance`. G is the absorbed kernel, and v is `factors`.
    pub fn least_sum(&self, factors: &[f64], tolerance: f64) -> f64 {
        let skipped = self.log_threshold.exp2() * factors.iter().sum::<f64>();
        let flushed = 2.0 * self.log_floor.exp2() * factors.len() as f64;
        (skipped + flushed) / ((1.0 - FACTOR_MISMATCH_FRACTION) * tolerance)
    }

    /// Returns, for each row, whether the skipped tiles may hold more than the pass's truncation tolerance,
    /// so that the row must be recomputed. `reduction` is the result over the kept tiles, with `width` values
    /// per row.
    pub fn failed_rows(&self, pass: KernelPass, reduction: &[f64], width: usize) -> Vec<bool> {
        let (top, factors) = self.factors(pass);
        let least = self.least_sum(&factors, pass.truncation_tolerance);
        let holds = |row: &[f64], shift: f64| {
            // `scale` converts the row's sum of weights to Σ_j G_ij v_j. Kernels that sum G directly report
            // exactly `top − shift` as the row's maximum score, and need no exponential.
            let scale = if row[0] == top - shift {
                1.0
            } else {
                (self.inverse_temperature * (row[0] + shift - top)).exp2()
            };
            row[0].min(shift).min(top) > UNREACHABLE && row[1] * scale >= least
        };
        reduction
            .chunks_exact(width)
            .zip(&self.shifts[pass.side])
            .map(|(row, &shift)| !holds(row, shift))
            .collect()
    }
}
