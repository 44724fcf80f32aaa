//! Truncation where geometry bounds nothing: in high dimension, and on cost matrices.
//!
//! A *survey* is one dense pass that measures the absorbed kernel `G_ij = 2^(sharpness · (s_i + s_j − K_ij))`, and keeps
//! the tiles that have an entry above a threshold θ. The shifts s make each row sum to about 1. A later pass with the
//! bias h is a product of G, or of its transpose, with the factors `v_j = 2^(sharpness · (h_j − s_j))`. So however far h
//! has drifted, the skipped tiles add at most θ Σ v to a row, and each row's sum is checked against that.

use super::kernels::{FAR, KernelPass, UNREACHABLE};
use super::mask::TileMask;
use crate::model::Side;
use crate::numeric::exponentiate;
use crate::numeric::simd::Float;

/// A kernel may use factors that are off by this share of the truncation tolerance.
pub(crate) const MISMATCH_SHARE: f64 = 1.0 / 64.0;

/// Below this, in log₂, kernels may round an entry of G or a factor to it or to 0, so that no product is subnormal.
pub(crate) fn log_floor<T: Float>() -> f64 {
    0.6 * T::MIN_EXPONENT
}

/// What a survey is to measure.
#[derive(Clone, Copy)]
pub(crate) struct SurveyRequest<'a> {
    pub sharpness: f64,
    /// log₂ θ
    pub log_threshold: f64,
    /// The shifts of b, which the kernels' precision holds exactly.
    pub shifts: &'a [f64],
}

pub(crate) struct Survey {
    pub sharpness: f64,
    pub log_threshold: f64,
    /// The [`log_floor`] of its kernels.
    pub log_floor: f64,
    /// −[`FAR`] where a point has no entries.
    pub shifts: [Vec<f64>; 2],
    pub mask: TileMask,
    /// That of the mask.
    pub density: f64,
}

impl Survey {
    /// Whether its bound holds for a pass.
    pub fn covers(&self, pass: KernelPass) -> bool {
        // A point of a has no entries only if it is out of reach, but one of b may have had no mass.
        let is_measured = |(&bias, &shift): (&f64, &f64)| bias < UNREACHABLE || shift > UNREACHABLE;
        self.sharpness == pass.sharpness
            && (pass.side == Side::B || pass.bias.iter().zip(&self.shifts[Side::B]).all(is_measured))
    }

    /// h − s for each column of a pass.
    pub fn excesses(&self, pass: KernelPass) -> Vec<f64> {
        let excess =
            |(&bias, &shift): (&f64, &f64)| if bias.min(shift) < UNREACHABLE { -FAR } else { bias - shift };
        pass.bias.iter().zip(&self.shifts[pass.side.other()]).map(excess).collect()
    }

    /// The highest of the [`excesses`](Self::excesses), and the factors v over their largest.
    pub fn factors(&self, pass: KernelPass) -> (f64, Vec<f64>) {
        let mut factors = self.excesses(pass);
        let top = factors.iter().copied().fold(-FAR, f64::max);
        let rate = self.sharpness * std::f64::consts::LN_2;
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
            let scale =
                if row[0] == top - shift { 1.0 } else { (self.sharpness * (row[0] + shift - top)).exp2() };
            row[0].min(shift).min(top) > UNREACHABLE && row[1] * scale >= least
        };
        reduction
            .chunks_exact(width)
            .zip(&self.shifts[pass.side])
            .map(|(row, &shift)| !holds(row, shift))
            .collect()
    }
}
