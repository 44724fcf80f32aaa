// Helpers for the marginal penalties, in the kernels of `iteration/` and `barycenter/`. Each other file in
// this folder is the GPU version of one kind of entropy φ in `model/penalty/entropy.rs`. It defines these
// functions, each on four points at a time and with the suffix `_own`:
//
// - `entropy` builds the penalty from `Entropy::shader_parameters`, `shader_constants` and the translation.
// - `update` is the Sinkhorn update of the potential, f = −aprox(−softmin).
// - `log_ratio` is log φ*′(−f), the log of the ratio marginal / weight that is optimal at the potential f.
// - `log_target_ratio` is log(target / weight), for the target marginal that the residual is measured
//   against.
// - `compliance` is 1 / (stiffness + extra), where 1 / stiffness is minus the derivative of `log_ratio` in f.
// - `dual_gain` is the increase of a point's dual term, weight · −φ*(−f), as its potential moved by `step` to
//   f.
// - `lowest_potential` is the lowest f at which φ*(−f) is finite.
// - `confine` brings an extrapolated potential back into the range that `update` can return.
//
// A potential may contain a constant far larger than ε, which f32 could not carry. So potentials and softmins
// are stored relative to an origin, which the host folds into each penalty's parameters in f64. The
// translation accumulated so far is also kept separately, as `shift`.

// The cap on the argument of `capped_exp`, so that sums of exponentials over millions of points stay finite
// in f32.
const LARGEST_EXPONENT = 60.0;

// Returns e^x, with x capped at LARGEST_EXPONENT so that sums cannot overflow, and exactly 0 for x ≤ −80.
fn capped_exp(x: vec4f) -> vec4f {
    return select(vec4f(0.0), exp(clamp(x, vec4f(-80.0), vec4f(LARGEST_EXPONENT))), x > vec4f(-80.0));
}

// Returns e^y − 1. It uses a Taylor series for |y| < 0.5, to avoid cancellation near 0.
fn exp_m1(y: vec4f) -> vec4f {
    let x = clamp(y, vec4f(-0.5), vec4f(0.5));
    let tail = 1.0 / 24 + x * (1.0 / 120 + x * (1.0 / 720 + x * (1.0 / 5040 + x / 40320)));
    let series = x * (1.0 + x * (0.5 + x * (1.0 / 6 + x * tail)));
    return select(exp(clamp(y, vec4f(-80.0), vec4f(80.0))) - 1.0, series, abs(y) < vec4f(0.5));
}

// Returns the logarithmic mean of the masses e^log_start and e^log_end: the average of a mass whose logarithm
// moves linearly from one to the other.
fn logarithmic_mean(log_start: vec4f, log_end: vec4f) -> vec4f {
    let gap = clamp(abs(log_start - log_end), vec4f(1e-10), vec4f(1e10));
    return capped_exp(max(log_start, log_end)) * (-exp_m1(-gap) / gap);
}
