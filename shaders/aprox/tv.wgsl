// The total variation penalty of strength ρ, for the iteration kernels. `common.wgsl` describes the
// functions. In terms of absolute potentials, the update is
//
//     f = clamp(softmin, −ρ, ρ).

// Whether the penalty's conjugate φ* has kinks, which rules out Newton's method in the search for the optimal
// translation (f + λ, g − λ) of the potentials.
const HAS_KINKS_own = true;

struct Entropy_own {
    // The bounds to which the total variation penalty clamps the potential, −ρ (`lowest`) and ρ (`highest`),
    // each minus the constant that stored potentials are measured from.
    lowest: vec4f,
    highest: vec4f,
}

fn entropy_own(lowest: vec4f, highest: vec4f, unused: vec2f, shift: f32) -> Entropy_own {
    return Entropy_own(lowest - shift, highest - shift);
}

fn update_own(entropy: Entropy_own, softmin: vec4f, epsilon: f32) -> vec4f {
    return clamp(softmin, entropy.lowest, entropy.highest);
}

fn log_ratio_own(entropy: Entropy_own, f: vec4f) -> vec4f {
    return select(vec4f(-FAR), vec4f(0.0), f < entropy.highest);
}

fn log_target_ratio_own(entropy: Entropy_own, f: vec4f, softmin: vec4f, epsilon: f32) -> vec4f {
    return (update_own(entropy, softmin, epsilon) - softmin) / epsilon;
}

fn compliance_own(entropy: Entropy_own, f: vec4f, extra: f32) -> vec4f {
    return vec4f(0.0);
}

fn dual_gain_own(entropy: Entropy_own, f: vec4f, step: vec4f, log_weight: vec4f) -> vec4f {
    let excess = f - entropy.highest;
    return capped_exp(log_weight) * (step - max(excess, vec4f(0.0)) + max(excess - step, vec4f(0.0)));
}

fn lowest_potential_own(entropy: Entropy_own) -> vec4f {
    return entropy.lowest;
}

fn confine_own(entropy: Entropy_own, f: vec4f, updated: vec4f) -> vec4f {
    return clamp(f, entropy.lowest, entropy.highest);
}
