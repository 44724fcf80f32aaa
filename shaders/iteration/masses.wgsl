// What the two translations share. The constants are those of `solve/translation.rs`, at f32's precision.

const EQUAL_MASSES = 2e-6;
const RESOLUTION = 0.01;
const NEWTON_REDUCTION = 1e-3;
const BRACKET_GROWTH = 8.0;

// Sums of masses relative to e^top, lane by lane, as the masses may underflow.
struct Masses {
    top: vec4f,
    total: vec4f,
    // Each mass times its compliance.
    rate: vec4f,
}

fn with_masses(sums: Masses, log_mass: vec4f, compliance: vec4f) -> Masses {
    let top = max(sums.top, log_mass);
    let decay = capped_exp(sums.top - top);
    let mass = capped_exp(log_mass - top);
    return Masses(top, decay * sums.total + mass, decay * sums.rate + mass * compliance);
}

fn relative_to(sums: Masses, top: f32) -> vec2f {
    let decay = capped_exp(sums.top - top);
    return vec2f(dot(decay, sums.total), dot(decay, sums.rate));
}
