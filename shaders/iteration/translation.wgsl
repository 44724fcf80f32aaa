// Translation-invariant Sinkhorn, for the update kernels: the GPU version of `solve/translation.rs`.
//
// Adding λ to one side's potential and subtracting it from the other's leaves the plan unchanged. Before this
// side (`_own`) is updated, the other side's potential, which is held, is translated by the λ that maximises
// the dual. That λ is the root of the decreasing function
//
//     excess(λ) = log(total target mass of the held side / total target mass of the updated side).

// Evaluates the function whose root is the optimal translation of the potentials, with the other side's
// potential, which is held while this side is updated, raised by `rise`. With each side's mass the total that
// its penalty requires, it returns x = log(held side's mass / updated side's mass), y = minus the derivative
// of x in `rise`, and z = how far the held potential can fall before it leaves its domain. If `is_enabled` is
// false, it visits no points.
fn excess_own(rise: f32, is_enabled: bool) -> vec3f {
    let shift = state.shift + SIGN_other * rise;
    var held = Masses(vec4f(LOWEST), vec4f(0.0), vec4f(0.0));
    var max_fall = vec4f(FAR);
    for (var vec4_index = first_vec4(); vec4_index < walk_end_other(is_enabled); vec4_index += vec4_step()) {
        let log_weight = vectors[index_other(LOG_WEIGHT, vec4_index)];
        let entropy = entropy_at_other(vec4_index, shift);
        let potential = max(vectors[index_other(POTENTIAL, vec4_index)], lowest_potential_other(entropy));
        let is_live = log_weight > vec4f(UNREACHABLE);
        let log_mass = select(vec4f(-FAR), log_weight + log_ratio_other(entropy, potential), is_live);
        held = add_masses(held, log_mass, compliance_other(entropy, potential, 0.0));
        max_fall = min(max_fall, select(vec4f(FAR), potential - lowest_potential_other(entropy), is_live));
    }
    var updated = Masses(vec4f(LOWEST), vec4f(0.0), vec4f(0.0));
    for (var vec4_index = first_vec4(); vec4_index < walk_end_own(is_enabled); vec4_index += vec4_step()) {
        let points = points_own(vec4_index);
        let entropy = entropy_at_own(vec4_index, shift);
        let potential = update_own(entropy, points.softmin, epsilon());
        let log_mass =
            points.log_weight + log_target_ratio_own(entropy, potential, points.softmin, epsilon());
        let compliance = compliance_own(entropy, potential, epsilon());
        updated = add_masses(updated, select(vec4f(-FAR), log_mass, points.is_live), compliance);
    }
    let local_tops =
        reduction_input(vec4f(lane_max(held.top), lane_max(updated.top), lane_max(-max_fall), 0.0));
    let tops = problem_max(local_tops);
    let local_sums =
        reduction_input(vec4f(rescaled_sums(held, local_tops.x), rescaled_sums(updated, local_tops.y)));
    let sums = problem_sum(capped_exp(local_tops.xxyy - tops.xxyy) * local_sums);
    end_walk();
    let masses = max(sums.xz, vec2f(1.0));
    return vec3f(
        (tops.x - tops.y) + log(masses.x / masses.y),
        sums.y / masses.x + sums.w / masses.y,
        -tops.z,
    );
}

// Moves `state.shift` to the translation that maximises the dual, or part of the way there, by Newton's
// method safeguarded with bisection. Each evaluation is one walk (loop over the points). If `is_enabled` is
// false, the shift is unchanged.
fn translate_own(is_enabled: bool) {
    var is_searching = is_enabled;
    var direction = 0.0;
    var first_excess = 0.0;
    var limit = FAR;
    // The search variable is the size of the potentials' translation, in the direction that increases the
    // dual. `distance` is the next value to try, and `lower` and `upper` bracket the optimum.
    var distance = 0.0;
    var lower = 0.0;
    var upper = FAR;
    // Each step of the search is one walk (loop over the points), and a large problem has a dispatch for each
    // walk. Steps beyond this dispatch's walk would visit no points, so the loop stops there.
    for (var step = 0u; step < min(params.translation_steps, params.spread.walk + 1u); step++) {
        let evaluated = excess_own(direction * distance, is_searching);
        if is_searching {
            if step == 0u {
                direction = sign(evaluated.x);
                first_excess = min(abs(evaluated.x), 1.0);
                limit = select(evaluated.z, FAR, direction > 0.0);
            }
            let excess = min(direction * evaluated.x, 1e10);
            let has_slope = !(HAS_KINKS_a || HAS_KINKS_b) && evaluated.y > 1e-20;
            let is_root =
                abs(excess) < EQUAL_MASSES || (has_slope && abs(excess) < NEWTON_REDUCTION * first_excess);
            if excess > 0.0 || is_root { lower = distance; } else { upper = distance; }
            let resolution = RESOLUTION * epsilon() * first_excess;
            let newton = distance + excess / max(evaluated.y, 1e-20);
            is_searching = !is_root && lower < limit && upper - lower > resolution;
            if has_slope && newton > lower && newton < upper {
                distance = min(newton, limit);
                if is_searching && params.translation_steps == 1u { lower = distance; }
            } else {
                let next =
                    select(max(resolution, BRACKET_GROWTH * lower), 0.5 * (lower + upper), upper < FAR);
                distance = min(next, min(limit, 1e20));
            }
        }
    }
    state.shift += SIGN_other * direction * lower;
}
