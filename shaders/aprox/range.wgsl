// The range constraint, low · weight ≤ marginal ≤ high · weight, for the iteration kernels. `common.wgsl`
// describes the functions. In terms of absolute potentials, the update is
//
//     f = clamp(0, softmin + ε log(low), softmin + ε log(high)).

// Whether the penalty's conjugate φ* has kinks, which rules out Newton's method in the search for the optimal
// translation (f + λ, g − λ) of the potentials.
const HAS_KINKS_own = true;
// A bound of the range constraint whose log exceeds this in magnitude is absent: low = 0 or high = ∞. The
// host sends such logs as ±10¹⁵.
const UNBOUNDED_own = 1e10;

struct Entropy_own {
    // The stored potential that corresponds to an absolute potential of 0, where the range constraint has its
    // kink.
    zero: vec4f,
    log_low: f32,
    log_high: f32,
}

fn entropy_own(zero: vec4f, unused: vec4f, log_bounds: vec2f, shift: f32) -> Entropy_own {
    return Entropy_own(zero - shift, log_bounds.x, log_bounds.y);
}

fn update_own(entropy: Entropy_own, softmin: vec4f, epsilon: f32) -> vec4f {
    return min(max(entropy.zero, softmin + epsilon * entropy.log_low), softmin + epsilon * entropy.log_high);
}

fn log_ratio_own(entropy: Entropy_own, f: vec4f) -> vec4f {
    return select(vec4f(entropy.log_low), vec4f(entropy.log_high), f < entropy.zero);
}

fn log_target_ratio_own(entropy: Entropy_own, f: vec4f, softmin: vec4f, epsilon: f32) -> vec4f {
    return (update_own(entropy, softmin, epsilon) - softmin) / epsilon;
}

fn compliance_own(entropy: Entropy_own, f: vec4f, extra: f32) -> vec4f {
    return vec4f(0.0);
}

fn dual_gain_own(entropy: Entropy_own, f: vec4f, step: vec4f, log_weight: vec4f) -> vec4f {
    let end = f - entropy.zero;
    let is_capped = entropy.log_high < UNBOUNDED_own;
    let below = select(vec4f(0.0), min(end, vec4f(0.0)) - min(end - step, vec4f(0.0)), is_capped);
    let above = step - below;
    return capped_exp(log_weight + entropy.log_high) * below
        + capped_exp(log_weight + entropy.log_low) * above;
}

fn lowest_potential_own(entropy: Entropy_own) -> vec4f {
    return select(entropy.zero, vec4f(-FAR), entropy.log_high < UNBOUNDED_own);
}

fn confine_own(entropy: Entropy_own, f: vec4f, updated: vec4f) -> vec4f {
    let highest = select(entropy.zero, vec4f(FAR), entropy.log_low > -UNBOUNDED_own);
    return clamp(f, lowest_potential_own(entropy), highest);
}
