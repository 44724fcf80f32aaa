//! Counter-based pseudo-random numbers. Each depends only on its index, so results do not vary with the
//! number of threads or the order of evaluation.

/// Returns a pseudo-random number, uniform in (0, 1), by hashing `position` with the SplitMix64 finaliser.
pub(crate) fn uniform_at(position: u64) -> f64 {
    let mut bits = position.wrapping_add(1).wrapping_mul(0x9e3779b97f4a7c15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58476d1ce4e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d049bb133111eb);
    (((bits ^ bits >> 31) >> 12) as f64 + 0.5) * f64::EPSILON
}
