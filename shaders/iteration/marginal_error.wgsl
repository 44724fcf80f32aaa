// The twin of `Iterate::marginal_error`, with this side's part of the dual.

struct MarginalError_own {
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

fn marginal_error_own() -> MarginalError_own {
    // Sums relative to e^top: the difference, the marginal, the target, the gain, the size and the rounding.
    var top = vec4f(LOWEST);
    var sums = mat3x4f();
    var others = mat3x4f();
    for (var vec4_index = first_vec4(); vec4_index < vec4s_own(true); vec4_index += vec4_step()) {
        let points = points_own(vec4_index);
        let entropy = entropy_at_own(vec4_index, state.shift);
        let potential = vectors[at_own(POTENTIAL, vec4_index)];
        let log_ratio = (potential - points.softmin) / epsilon();
        let log_marginal = select(vec4f(-FAR), points.log_weight + log_ratio, points.is_live);
        let log_target_ratio = log_target_ratio_own(entropy, potential, points.softmin, epsilon());
        let log_target = select(vec4f(-FAR), points.log_weight + log_target_ratio, points.is_live);
        let previous = top;
        top = max(top, max(log_marginal, log_target));
        let decay = capped_exp(previous - top);
        let marginal = capped_exp(log_marginal - top);
        let wanted = capped_exp(log_target - top);
        let translation = SIGN_own * (state.shift - state.accepted_shift);
        let step = (potential - vectors[at_own(ACCEPTED_POTENTIAL, vec4_index)]) + translation;
        let gain = dual_gain_own(entropy, potential, clamp(step, vec4f(-1e6), vec4f(1e6)), points.log_weight - top);
        let size = min(abs(points.softmin), vec4f(1e15));
        let target_rounding = min(abs(potential) * compliance_own(entropy, potential, 0.0), vec4f(1e15));
        let rounding = abs(points.log_weight) + size / epsilon() + target_rounding;
        sums = mat3x4f(decay * sums[0] + abs(marginal - wanted), decay * sums[1] + marginal, decay * sums[2] + wanted);
        others = mat3x4f(
            decay * others[0] + select(vec4f(0.0), gain, points.is_live),
            decay * others[1] + wanted * size,
            decay * others[2] + select(vec4f(0.0), wanted * rounding, points.is_live),
        );
    }
    let own_top = part_of(vec4f(lane_max(top)));
    let highest = problem_max(own_top).x;
    let scale = capped_exp(own_top - highest);
    let decay = capped_exp(top - lane_max(top));
    let totals = problem_sum(scale * part_of(vec4f(decay * sums, 0.0)));
    let other_totals = problem_sum(scale * part_of(vec4f(decay * others, 0.0)));
    let mass = max(totals.y, 1e-20);
    let wanted = max(totals.z, 1e-20);
    let skipped = mass * truncation_tolerance() / (1.0 - truncation_tolerance());
    let gain = clamp(other_totals.x, -1e15, 1e15) / mass;
    let residual = (totals.x + skipped) / wanted;
    let size = other_totals.y / wanted;
    let rounding = ROUNDOFF * (4.0 + other_totals.z / wanted);
    return MarginalError_own(residual, highest + log(mass), highest + log(wanted), gain, size, rounding);
}
