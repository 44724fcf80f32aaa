// Power entropies, with Hellinger and Berg. With t = 1/(1 − exponent), a potential f asks for the ratio b^−t, where
// b = 1 + f/ρt.

const HAS_KINKS_own = false;
// f32 does not resolve a smaller b.
const SMALLEST_BASE_own = 1e-6;

struct Entropy_own {
    // (origin + shift) / ρt
    offset: vec4f,
    // 1/ρt
    slope: vec4f,
    t: f32,
}

fn entropy_own(origin_over_rho_t: vec4f, slope: vec4f, constants: vec2f, shift: f32) -> Entropy_own {
    return Entropy_own(origin_over_rho_t + shift * slope, slope, constants.x);
}

fn newton_step_own(y: vec4f, kappa: vec4f, c: vec4f) -> vec4f {
    let growth = exp_m1(y);
    return y - clamp((kappa * growth + y - c) / (kappa * (growth + 1.0) + 1.0), vec4f(-1.0), vec4f(1.0));
}

// log b after an exact update: the root y of κ(e^y − 1) + y = softmin/εt, where κ = ρ/ε.
fn log_omega_ratio_own(entropy: Entropy_own, softmin: vec4f, epsilon: f32) -> vec4f {
    let kappa = 1.0 / clamp(epsilon * entropy.t * entropy.slope, vec4f(1e-20), vec4f(1e20));
    let c = clamp(entropy.offset + softmin * entropy.slope, vec4f(-1e15), vec4f(1e15)) * kappa;
    let z = log(kappa) + kappa + c;
    let large = max(z, vec4f(1.0));
    let small = exp(clamp(z, vec4f(-80.0), vec4f(1.0)));
    var y = select(kappa + c - small / (1.0 + small), log(large - log(large)) - log(kappa), z > vec4f(1.0));
    y = select(y, c / (1.0 + kappa), abs(c) < 0.5 * kappa);
    // The start is within 0.35 of the root, and each Newton step at least squares the error.
    let after_two = newton_step_own(newton_step_own(y, kappa, c), kappa, c);
    return newton_step_own(newton_step_own(after_two, kappa, c), kappa, c);
}

fn update_own(entropy: Entropy_own, softmin: vec4f, epsilon: f32) -> vec4f {
    return softmin - epsilon * entropy.t * log_omega_ratio_own(entropy, softmin, epsilon);
}

fn base_own(entropy: Entropy_own, f: vec4f) -> vec4f {
    return max(1.0 + (entropy.offset + f * entropy.slope), vec4f(SMALLEST_BASE_own));
}

fn log_ratio_own(entropy: Entropy_own, f: vec4f) -> vec4f {
    let base = base_own(entropy, f);
    // An exponent above 1 drops a point altogether at b = 0.
    return select(vec4f(-FAR), -entropy.t * log(base), max(base - SMALLEST_BASE_own, vec4f(entropy.t)) > vec4f(0.0));
}

// The marginal after an exact update, as f32 loses the ratio where b is near 0. The two agree at the optimum.
fn log_target_ratio_own(entropy: Entropy_own, f: vec4f, softmin: vec4f, epsilon: f32) -> vec4f {
    return -entropy.t * log_omega_ratio_own(entropy, softmin, epsilon);
}

// 1 / (stiffness + extra)
fn compliance_own(entropy: Entropy_own, f: vec4f, extra: f32) -> vec4f {
    let softness = entropy.t * entropy.slope;
    return softness / (base_own(entropy, f) + extra * softness);
}

// Exact to second order in the step.
fn dual_gain_own(entropy: Entropy_own, f: vec4f, step: vec4f, log_weight: vec4f) -> vec4f {
    let log_mass_before = log_weight + log_ratio_own(entropy, f - step);
    return step * logarithmic_mean(log_mass_before, log_weight + log_ratio_own(entropy, f));
}

// Where b = 0.
fn edge_own(entropy: Entropy_own) -> vec4f {
    return -(1.0 + entropy.offset) * sign(entropy.t) / max(abs(entropy.slope), vec4f(1e-20));
}

fn lowest_potential_own(entropy: Entropy_own) -> vec4f {
    return select(vec4f(-FAR), edge_own(entropy), entropy.t > 0.0);
}

fn confine_own(entropy: Entropy_own, f: vec4f, updated: vec4f) -> vec4f {
    // Below an exponent of 1, the dual is infinitely steep at the edge.
    return select(min(f, edge_own(entropy)), max(f, 0.9 * edge_own(entropy) + 0.1 * updated), entropy.t > 0.0);
}
