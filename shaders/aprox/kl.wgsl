// KL, and with a softness of 0, balanced.

const HAS_KINKS$p = false;

struct Entropy$p {
    // (origin + shift) / ρ
    offset: vec4f,
    // 1/ρ
    softness: vec4f,
}

fn entropy$p(origin_over_rho: vec4f, softness: vec4f, unused: vec2f, shift: f32) -> Entropy$p {
    return Entropy$p(origin_over_rho + shift * softness, softness);
}

fn update$p(entropy: Entropy$p, softmin: vec4f, epsilon: f32) -> vec4f {
    return (softmin - epsilon * entropy.offset) / (1.0 + epsilon * entropy.softness);
}

fn log_ratio$p(entropy: Entropy$p, f: vec4f) -> vec4f {
    return -(entropy.offset + f * entropy.softness);
}

fn log_target_ratio$p(entropy: Entropy$p, f: vec4f, softmin: vec4f, epsilon: f32) -> vec4f {
    return log_ratio$p(entropy, f);
}

// 1 / (stiffness + extra)
fn compliance$p(entropy: Entropy$p, f: vec4f, extra: f32) -> vec4f {
    return entropy.softness / (1.0 + extra * entropy.softness);
}

fn dual_gain$p(entropy: Entropy$p, f: vec4f, step: vec4f, log_weight: vec4f) -> vec4f {
    let log_mass = log_weight + log_ratio$p(entropy, f);
    return step * logarithmic_mean(log_mass + step * entropy.softness, log_mass);
}

fn lowest_potential$p(entropy: Entropy$p) -> vec4f {
    return vec4f(-FAR);
}

fn confine$p(entropy: Entropy$p, f: vec4f, updated: vec4f) -> vec4f {
    return f;
}
