//! Kernel truncation by screening, for geometries where bounding boxes rule out no pairs: high dimension, and
//! cost matrices.
//!
//! A *screening pass* is one dense pass that evaluates the absorbed kernel G, and keeps the tiles that have
//! an entry above a threshold θ. With t the inverse temperature, and shifts s that make each row sum to about
//! 1:
//!
//! ```text
//! G_ij = 2^(t · (s_i + s_j − K_ij))        v_j = 2^(t · (h_j − s_j))
//! ```
//!
//! A later pass with the bias h is a product of G, or of its transpose, with the factors v. So however far h
//! has drifted, the skipped tiles add at most `θ Σ_j v_j` to a row, and each row's sum is checked against
//! that bound.

use super::mask::TileMask;
use crate::numeric::simd::Float;

/// Returns log₂ of the smallest absorbed-kernel entry or scaling factor that kernels in `T` must represent.
/// They may round smaller values up to this floor or down to 0, so that no product is subnormal.
pub(crate) fn log_floor<T: Float>() -> f64 {
    0.6 * T::MIN_EXPONENT
}

/// The inputs of a screening pass, the dense pass that finds which tiles of the absorbed kernel hold mass.
#[derive(Clone, Copy)]
pub(crate) struct ScreeningRequest<'a> {
    pub inverse_temperature: f64,
    /// log₂ of the truncation threshold θ. Later passes visit a tile only if one of its absorbed-kernel
    /// entries exceeds θ.
    pub log_threshold: f64,
    /// The shift (absorbed potential) of each point of b, in kernel units. Each must be exactly representable
    /// in the kernels' precision.
    pub shifts: &'a [f64],
}

/// The result of a screening pass, which finds the tiles that later passes visit: those in which the absorbed
/// kernel `G_ij = 2^(inverse_temperature · (s_i + s_j − K_ij))` has an entry above a threshold θ, and the
/// shifts s.
pub(crate) struct Screening {
    pub inverse_temperature: f64,
    /// log₂ of the threshold θ, which bounds every absorbed-kernel entry in the skipped tiles.
    pub log_threshold: f64,
    /// log₂ of the size below which the kernels may round an absorbed-kernel entry or a scaling factor up to
    /// it or down to 0, to avoid subnormals. See [`log_floor`].
    pub log_floor: f64,
    /// The shift (absorbed potential) of each point, in kernel units, indexed by side. It is
    /// −[`FAR`](super::kernels::FAR) for a point whose absorbed-kernel entries are all 0.
    pub shifts: [Vec<f64>; 2],
    pub mask: TileMask,
    /// The fraction of all tiles that `mask` keeps for truncated passes to visit.
    pub density: f64,
}
