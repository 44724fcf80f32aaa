// The piece of `mixed_update.wgsl` that measures one side's residual, and the change in its term of the dual
// objective. It is the GPU version of `Iterate::marginal_error`:
//
//     marginal_i = weight_i · exp((potential_i − softmin_i) / ε)
//     residual   = (Σ_i |marginal_i − target_i| + the mass that truncation may have left out) / Σ_i target_i,
//
// where the target is the marginal that the penalty requires at the current potential.

struct MarginalError_own {
    residual: f32,
    // The log of the plan's total mass, summed from this side's marginal.
    log_mass: f32,
    // The log of the total mass that the penalty's optimality condition requires on this side, at the current
    // potential.
    log_target: f32,
    // The increase of this side's term of the dual objective since the last accepted iterate, divided by the
    // plan's total mass.
    gain: f32,
    // The mean of |softmin| over the points, in kernel units, weighted by the marginal that the penalty
    // requires. It scales the estimate of the dual's rounding error.
    size: f32,
    // An estimate of the relative error that f32 rounding leaves in the marginal, below which the residual is
    // noise.
    rounding: f32,
}

fn marginal_error_own() -> MarginalError_own {
    // Running sums relative to e^top, where `top` is the largest log mass so far. With `target` the marginal
    // that the penalty requires, the columns of `sums` are |marginal − target|, the marginal and the target.
    // Those of `extra_sums` are the dual's gain, target · |softmin| and target · rounding error.
    var top = vec4f(LOWEST);
    var sums = mat3x4f();
    var extra_sums = mat3x4f();
    for (var vec4_index = first_vec4(); vec4_index < walk_end_own(true); vec4_index += vec4_step()) {
        let points = points_own(vec4_index);
        let entropy = entropy_at_own(vec4_index, state.shift);
        let potential = vectors[index_own(POTENTIAL, vec4_index)];
        let log_ratio = (potential - points.softmin) / epsilon();
        let log_marginal = select(vec4f(-FAR), points.log_weight + log_ratio, points.is_live);
        let log_target_ratio = log_target_ratio_own(entropy, potential, points.softmin, epsilon());
        let log_target = select(vec4f(-FAR), points.log_weight + log_target_ratio, points.is_live);
        let previous = top;
        top = max(top, max(log_marginal, log_target));
        let decay = capped_exp(previous - top);
        let marginal = capped_exp(log_marginal - top);
        let target_mass = capped_exp(log_target - top);
        let translation = SIGN_own * (state.shift - state.accepted_shift);
        let step = (potential - vectors[index_own(ACCEPTED_POTENTIAL, vec4_index)]) + translation;
        let gain =
            dual_gain_own(entropy, potential, clamp(step, vec4f(-1e6), vec4f(1e6)), points.log_weight - top);
        let size = min(abs(points.softmin), vec4f(1e15));
        let target_rounding = min(abs(potential) * compliance_own(entropy, potential, 0.0), vec4f(1e15));
        let rounding = abs(points.log_weight) + size / epsilon() + target_rounding;
        sums = mat3x4f(
            decay * sums[0] + abs(marginal - target_mass),
            decay * sums[1] + marginal,
            decay * sums[2] + target_mass,
        );
        extra_sums = mat3x4f(
            decay * extra_sums[0] + select(vec4f(0.0), gain, points.is_live),
            decay * extra_sums[1] + target_mass * size,
            decay * extra_sums[2] + select(vec4f(0.0), target_mass * rounding, points.is_live),
        );
    }
    let local_top = reduction_input(vec4f(lane_max(top)));
    let highest = problem_max(local_top).x;
    let scale = capped_exp(local_top - highest);
    let decay = capped_exp(top - lane_max(top));
    let totals = problem_sum(scale * reduction_input(vec4f(decay * sums, 0.0)));
    let extra_totals = problem_sum(scale * reduction_input(vec4f(decay * extra_sums, 0.0)));
    let mass = max(totals.y, 1e-20);
    let target_mass = max(totals.z, 1e-20);
    let skipped = mass * truncation_tolerance() / (1.0 - truncation_tolerance());
    let gain = clamp(extra_totals.x, -1e15, 1e15) / mass;
    let residual = (totals.x + skipped) / target_mass;
    let size = extra_totals.y / target_mass;
    let rounding = ROUNDOFF * (4.0 + extra_totals.z / target_mass);
    return MarginalError_own(residual, highest + log(mass), highest + log(target_mass), gain, size, rounding);
}
