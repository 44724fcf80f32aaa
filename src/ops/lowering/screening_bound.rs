//! The bound that a [screening pass](super::screening) gives on what a later pass skips, and the rows for which it is too loose.

use super::kernels::{FAR, KernelPass, UNREACHABLE};
use super::screening::Screening;
use crate::model::Side;
use crate::numeric::exponentiate;

/// A kernel may use factors that are off by this share of the truncation tolerance.
pub(crate) const MISMATCH_SHARE: f64 = 1.0 / 64.0;

impl Screening {
    /// Whether its bound holds for a pass.
    pub fn covers(&self, pass: KernelPass) -> bool {
        // A point of a has no entries only if it is out of reach, but one of b may have had no mass.
        let is_measured = |(&bias, &shift): (&f64, &f64)| bias < UNREACHABLE || shift > UNREACHABLE;
        self.inverse_temperature == pass.inverse_temperature
            && (pass.side == Side::B || pass.bias.iter().zip(&self.shifts[Side::B]).all(is_measured))
    }

    /// h − s for each column of a pass.
    fn excesses(&self, pass: KernelPass) -> Vec<f64> {
        let excess =
            |(&bias, &shift): (&f64, &f64)| if bias.min(shift) < UNREACHABLE { -FAR } else { bias - shift };
        pass.bias.iter().zip(&self.shifts[pass.side.other()]).map(excess).collect()
    }

    /// The highest of the [`excesses`](Self::excesses), and the factors v over their largest.
    pub fn factors(&self, pass: KernelPass) -> (f64, Vec<f64>) {
        let mut factors = self.excesses(pass);
        let top = factors.iter().copied().fold(-FAR, f64::max);
        let rate = self.inverse_temperature * std::f64::consts::LN_2;
        factors.iter_mut().for_each(|excess| *excess = rate * (*excess - top));
        exponentiate(&mut factors, 0.0);
        (top, factors)
    }

    /// The least Σ_j G_ij v_j over the kept tiles that leaves a row within a truncation tolerance.
    pub fn least_sum(&self, factors: &[f64], tolerance: f64) -> f64 {
        let skipped = self.log_threshold.exp2() * factors.iter().sum::<f64>();
        let flushed = 2.0 * self.log_floor.exp2() * factors.len() as f64;
        (skipped + flushed) / ((1.0 - MISMATCH_SHARE) * tolerance)
    }

    /// Which rows of a reduction over the kept tiles may be outside the pass's tolerance.
    pub fn failed_rows(&self, pass: KernelPass, reduction: &[f64], width: usize) -> Vec<bool> {
        let (top, factors) = self.factors(pass);
        let least = self.least_sum(&factors, pass.truncation_tolerance);
        let holds = |row: &[f64], shift: f64| {
            // Kernels that sum G itself give this very top.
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
