// What the penalties share. Each file here is the twin of one kind in `model/penalty/entropy.rs`, and defines the
// functions of the same names, on four points at a time.
//
// A potential may hold a constant that dwarfs ε. So potentials and softmins are measured from an origin, which the host
// folds into each penalty's parameters in f64, and the translation so far is kept apart, as `shift`.
//
// `dual_gain` is how much a point's term of the dual, e^log_weight · −φ*(−f), rose as its potential took `step` to f.

// Exponents are capped here, so that sums over millions of points stay finite.
const LARGEST_EXPONENT = 60.0;

fn capped_exp(x: vec4f) -> vec4f {
    return select(vec4f(0.0), exp(clamp(x, vec4f(-80.0), vec4f(LARGEST_EXPONENT))), x > vec4f(-80.0));
}

// e^y − 1, without cancellation near 0.
fn exp_m1(y: vec4f) -> vec4f {
    let x = clamp(y, vec4f(-0.5), vec4f(0.5));
    let tail = 1.0 / 24 + x * (1.0 / 120 + x * (1.0 / 720 + x * (1.0 / 5040 + x / 40320)));
    let series = x * (1.0 + x * (0.5 + x * (1.0 / 6 + x * tail)));
    return select(exp(clamp(y, vec4f(-80.0), vec4f(80.0))) - 1.0, series, abs(y) < vec4f(0.5));
}

// The mean of a mass whose log goes linearly from one value to another.
fn logarithmic_mean(log_start: vec4f, log_end: vec4f) -> vec4f {
    let gap = clamp(abs(log_start - log_end), vec4f(1e-10), vec4f(1e10));
    return capped_exp(max(log_start, log_end)) * (-exp_m1(-gap) / gap);
}
