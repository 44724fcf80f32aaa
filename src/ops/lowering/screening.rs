//! Truncation where geometry bounds nothing: in high dimension, and on cost matrices.
//!
//! A *screening pass* is one dense pass that measures the absorbed kernel `G_ij = 2^(inverse_temperature · (s_i + s_j − K_ij))`, and keeps
//! the tiles that have an entry above a threshold θ. The shifts s make each row sum to about 1. A later pass with the
//! bias h is a product of G, or of its transpose, with the factors `v_j = 2^(inverse_temperature · (h_j − s_j))`. So however far h
//! has drifted, the skipped tiles add at most θ Σ v to a row, and each row's sum is checked against that.

use super::mask::TileMask;
use crate::numeric::simd::Float;

/// Below this, in log₂, kernels may round an entry of G or a factor to it or to 0, so that no product is subnormal.
pub(crate) fn log_floor<T: Float>() -> f64 {
    0.6 * T::MIN_EXPONENT
}

/// What a screening pass is to measure.
#[derive(Clone, Copy)]
pub(crate) struct ScreeningRequest<'a> {
    pub inverse_temperature: f64,
    /// log₂ θ
    pub log_threshold: f64,
    /// The shifts of b, which the kernels' precision holds exactly.
    pub shifts: &'a [f64],
}

pub(crate) struct Screening {
    pub inverse_temperature: f64,
    pub log_threshold: f64,
    /// The [`log_floor`] of its kernels.
    pub log_floor: f64,
    /// −[`FAR`](super::kernels::FAR) where a point has no entries.
    pub shifts: [Vec<f64>; 2],
    pub mask: TileMask,
    /// That of the mask.
    pub density: f64,
}
