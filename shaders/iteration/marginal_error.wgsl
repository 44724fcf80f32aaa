// The twin of `Iterate::marginal_error`, with this side's part of the dual.

struct MarginalError$p {
    residual: f32,
    // The logs of Σ marginal and of Σ target.
    log_mass: f32,
    log_target: f32,
    // How much this side's term of the dual has risen since the last accepted iterate, over Σ marginal.
    gain: f32,
    // The mean size of a softmin, and the relative error that rounding at that size leaves in the marginal.
    size: f32,
    rounding: f32,
}

fn marginal_error$p(is_due: bool) -> MarginalError$p {
    // Sums relative to e^top: the difference, the marginal, the target, the gain, the size and the rounding.
    var top = vec4f(LOWEST);
    var sums = mat3x4f();
    var others = mat3x4f();
    for (var quad = thread; quad < quads$p(is_due); quad += THREADS) {
        let points = points$p(quad);
        let entropy = entropy_at$p(quad, state.shift);
        let potential = vectors[at$p(POTENTIAL, quad)];
        let log_marginal = select(vec4f(-FAR), points.log_weight + (potential - points.softmin) / epsilon(), points.is_live);
        let log_target = select(vec4f(-FAR), points.log_weight + log_target_ratio$p(entropy, potential, points.softmin, epsilon()), points.is_live);
        let previous = top;
        top = max(top, max(log_marginal, log_target));
        let decay = capped_exp(previous - top);
        let marginal = capped_exp(log_marginal - top);
        let wanted = capped_exp(log_target - top);
        let step = (potential - vectors[at$p(ACCEPTED_POTENTIAL, quad)]) + SIGN$p * (state.shift - state.accepted_shift);
        let gain = select(vec4f(0.0), dual_gain$p(entropy, potential, clamp(step, vec4f(-1e6), vec4f(1e6)), points.log_weight - top), points.is_live);
        let size = min(abs(points.softmin), vec4f(1e15));
        let rounding = abs(points.log_weight) + size / epsilon() + min(abs(potential) * compliance$p(entropy, potential, 0.0), vec4f(1e15));
        sums = mat3x4f(decay * sums[0] + abs(marginal - wanted), decay * sums[1] + marginal, decay * sums[2] + wanted);
        others = mat3x4f(decay * others[0] + gain, decay * others[1] + wanted * size, decay * others[2] + select(vec4f(0.0), wanted * rounding, points.is_live));
    }
    let highest = lane_max(workgroup_max(thread, top));
    let decay = capped_exp(top - highest);
    let totals = workgroup_sum(thread, vec4f(decay * sums, 0.0));
    let other_totals = workgroup_sum(thread, vec4f(decay * others, 0.0));
    let mass = max(totals.y, 1e-20);
    let wanted = max(totals.z, 1e-20);
    let skipped = mass * truncation_tolerance() / (1.0 - truncation_tolerance());
    let gain = clamp(other_totals.x, -1e15, 1e15) / mass;
    return MarginalError$p((totals.x + skipped) / wanted, highest + log(mass), highest + log(wanted), gain, other_totals.y / wanted, ROUNDOFF * (4.0 + other_totals.z / wanted));
}
