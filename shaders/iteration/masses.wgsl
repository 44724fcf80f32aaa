// Constants and log-domain sums for the search in `translation.wgsl`, which do not depend on the side. The
// constants are those of `solve/translation.rs`, adapted to f32's precision.

// The two sides' total masses count as equal, which ends the search for the translation, if their logs differ
// by less than this.
const EQUAL_MASSES = 2e-6;
// The search for the translation ends when its bracket is narrower than RESOLUTION · ε · min(1, |initial log
// mass ratio|).
const RESOLUTION = 0.01;
// The search for the translation ends when Newton's method has reduced the log mass ratio by this factor.
const NEWTON_REDUCTION = 1e-3;
// The factor by which the search for the translation extends its bracket, until the bracket contains the
// root.
const BRACKET_GROWTH = 8.0;

// Running sums over points, kept separately in each of the four lanes. They are relative to e^top, where
// `top` is the largest log mass so far, because the masses themselves may underflow.
struct Masses {
    top: vec4f,
    total: vec4f,
    // Σ mass · compliance, where a point's compliance is how fast its log mass changes with the translation.
    // So rate / total is the magnitude of the derivative of the log total mass.
    rate: vec4f,
}

// Returns the running sums with four more points added, rescaled to the new largest log mass.
fn add_masses(sums: Masses, log_mass: vec4f, compliance: vec4f) -> Masses {
    let top = max(sums.top, log_mass);
    let decay = capped_exp(sums.top - top);
    let mass = capped_exp(log_mass - top);
    return Masses(top, decay * sums.total + mass, decay * sums.rate + mass * compliance);
}

// Returns (total, rate) summed over the four lanes, relative to e^top.
fn rescaled_sums(sums: Masses, top: f32) -> vec2f {
    let decay = capped_exp(sums.top - top);
    return vec2f(dot(decay, sums.total), dot(decay, sums.rate));
}
