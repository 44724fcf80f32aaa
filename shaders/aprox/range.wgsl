// The range constraint.

const HAS_KINKS$p = true;
// The logs of a bound of 0 or ∞ are past this.
const UNBOUNDED$p = 1e10;

struct Entropy$p {
    // Where the potential is 0.
    zero: vec4f,
    log_low: f32,
    log_high: f32,
}

fn entropy$p(zero: vec4f, unused: vec4f, log_bounds: vec2f, shift: f32) -> Entropy$p {
    return Entropy$p(zero - shift, log_bounds.x, log_bounds.y);
}

fn update$p(entropy: Entropy$p, softmin: vec4f, epsilon: f32) -> vec4f {
    return min(max(entropy.zero, softmin + epsilon * entropy.log_low), softmin + epsilon * entropy.log_high);
}

fn log_ratio$p(entropy: Entropy$p, f: vec4f) -> vec4f {
    return select(vec4f(entropy.log_low), vec4f(entropy.log_high), f < entropy.zero);
}

fn log_target_ratio$p(entropy: Entropy$p, f: vec4f, softmin: vec4f, epsilon: f32) -> vec4f {
    return (update$p(entropy, softmin, epsilon) - softmin) / epsilon;
}

fn compliance$p(entropy: Entropy$p, f: vec4f, extra: f32) -> vec4f {
    return vec4f(0.0);
}

fn dual_gain$p(entropy: Entropy$p, f: vec4f, step: vec4f, log_weight: vec4f) -> vec4f {
    let end = f - entropy.zero;
    let below = select(vec4f(0.0), min(end, vec4f(0.0)) - min(end - step, vec4f(0.0)), entropy.log_high < UNBOUNDED$p);
    return capped_exp(log_weight + entropy.log_high) * below + capped_exp(log_weight + entropy.log_low) * (step - below);
}

fn lowest_potential$p(entropy: Entropy$p) -> vec4f {
    return select(entropy.zero, vec4f(-FAR), entropy.log_high < UNBOUNDED$p);
}

fn confine$p(entropy: Entropy$p, f: vec4f, updated: vec4f) -> vec4f {
    let highest = select(entropy.zero, vec4f(FAR), entropy.log_low > -UNBOUNDED$p);
    return clamp(f, lowest_potential$p(entropy), highest);
}
