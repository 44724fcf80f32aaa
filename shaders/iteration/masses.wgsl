// Constants and log-domain sums for the search for the optimal translation (f + λ, g − λ) of the potentials,
// in `translation.wgsl`. They do not depend on the side. The constants are those of `solve/translation.rs`,
// adapted to f32's precision.

// The search for the optimal translation of the potentials ends once the logs of the total masses that the
// two penalties require differ by less than this.
const EQUAL_MASSES = 2e-6;
// The search for the optimal translation of the potentials ends when its bracket is narrower than
// RESOLUTION · ε · min(1, |initial log ratio of the two sides' masses|).
const RESOLUTION = 0.01;
// For smooth penalties, Newton's search for the optimal translation of the potentials ends once the log ratio
// of the two sides' masses is under this fraction of its initial size, taken as at most 1.
const NEWTON_REDUCTION = 1e-3;
// The factor by which the search for the optimal translation of the potentials extends its bracket, until the
// bracket contains the root.
const BRACKET_GROWTH = 8.0;

// Running sums of one side's masses, for the search for the optimal translation of the potentials. They are
// kept separately in each of the four lanes, and relative to e^top, where `top` is the largest log mass so
// far, because the masses themselves may underflow.
struct Masses {
    top: vec4f,
    total: vec4f,
    // Σ mass · compliance, where a point's compliance is how fast its log mass changes as the potentials are
    // translated. So rate / total is the magnitude of the derivative of the log total mass.
    rate: vec4f,
}

// Returns the running sums of mass and of mass · `compliance` (the rate at which a log mass changes as the
// potentials are translated) with four more points added, rescaled to the new largest log mass.
fn add_masses(sums: Masses, log_mass: vec4f, compliance: vec4f) -> Masses {
    let top = max(sums.top, log_mass);
    let decay = capped_exp(sums.top - top);
    let mass = capped_exp(log_mass - top);
    return Masses(top, decay * sums.total + mass, decay * sums.rate + mass * compliance);
}

// Returns the total mass and the magnitude of its derivative in the potentials' translation, each summed over
// the four lanes and relative to e^top.
fn rescaled_sums(sums: Masses, top: f32) -> vec2f {
    let decay = capped_exp(sums.top - top);
    return vec2f(dot(decay, sums.total), dot(decay, sums.rate));
}
