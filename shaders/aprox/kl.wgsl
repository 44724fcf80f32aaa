// The Kullback-Leibler penalty of strength ρ, for the iteration kernels. The balanced constraint is its limit
// 1/ρ = 0. `common.wgsl` describes the functions. In terms of absolute potentials, the update is
//
//     f = softmin · ρ / (ρ + ε).

// Whether the penalty's conjugate φ* has kinks, which rules out Newton's method in the search for the optimal
// translation (f + λ, g − λ) of the potentials.
const HAS_KINKS_own = false;

struct Entropy_own {
    // The constant that the stored potential is measured from (the host's origin plus the translation so
    // far), divided by the KL penalty's strength ρ.
    offset: vec4f,
    // 1/ρ, the reciprocal of the penalty's strength. It is 0 for a balanced marginal.
    softness: vec4f,
}

fn entropy_own(origin_over_rho: vec4f, softness: vec4f, unused: vec2f, shift: f32) -> Entropy_own {
    return Entropy_own(origin_over_rho + shift * softness, softness);
}

fn update_own(entropy: Entropy_own, softmin: vec4f, epsilon: f32) -> vec4f {
    return (softmin - epsilon * entropy.offset) / (1.0 + epsilon * entropy.softness);
}

fn log_ratio_own(entropy: Entropy_own, f: vec4f) -> vec4f {
    return -(entropy.offset + f * entropy.softness);
}

fn log_target_ratio_own(entropy: Entropy_own, f: vec4f, softmin: vec4f, epsilon: f32) -> vec4f {
    return log_ratio_own(entropy, f);
}

// Returns 1 / (ρ + extra): how fast the log of a point's mass falls as its potential rises (`extra` = 0), or
// as its softmin rises before an update (`extra` = ε).
fn compliance_own(entropy: Entropy_own, f: vec4f, extra: f32) -> vec4f {
    return entropy.softness / (1.0 + extra * entropy.softness);
}

fn dual_gain_own(entropy: Entropy_own, f: vec4f, step: vec4f, log_weight: vec4f) -> vec4f {
    let log_mass = log_weight + log_ratio_own(entropy, f);
    return step * logarithmic_mean(log_mass + step * entropy.softness, log_mass);
}

fn lowest_potential_own(entropy: Entropy_own) -> vec4f {
    return vec4f(-FAR);
}

fn confine_own(entropy: Entropy_own, f: vec4f, updated: vec4f) -> vec4f {
    return f;
}
