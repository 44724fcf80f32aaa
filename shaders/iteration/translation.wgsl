// The twin of `solve/translation.rs`, for the update of this side while the other is held.

// log(held side's mass / updated side's mass) if the held potential rose by `rise`; minus the slope of that; and how
// far the held potential can fall.
fn excess_own(rise: f32, is_due: bool) -> vec3f {
    let shift = state.shift + SIGN_other * rise;
    var held = Masses(vec4f(LOWEST), vec4f(0.0), vec4f(0.0));
    var room = vec4f(FAR);
    for (var vec4_index = first_vec4(); vec4_index < vec4s_other(is_due); vec4_index += vec4_step()) {
        let log_weight = vectors[at_other(LOG_WEIGHT, vec4_index)];
        let entropy = entropy_at_other(vec4_index, shift);
        let potential = max(vectors[at_other(POTENTIAL, vec4_index)], lowest_potential_other(entropy));
        let is_live = log_weight > vec4f(UNREACHABLE);
        let log_mass = select(vec4f(-FAR), log_weight + log_ratio_other(entropy, potential), is_live);
        held = with_masses(held, log_mass, compliance_other(entropy, potential, 0.0));
        room = min(room, select(vec4f(FAR), potential - lowest_potential_other(entropy), is_live));
    }
    var updated = Masses(vec4f(LOWEST), vec4f(0.0), vec4f(0.0));
    for (var vec4_index = first_vec4(); vec4_index < vec4s_own(is_due); vec4_index += vec4_step()) {
        let points = points_own(vec4_index);
        let entropy = entropy_at_own(vec4_index, shift);
        let potential = update_own(entropy, points.softmin, epsilon());
        let log_mass = points.log_weight + log_target_ratio_own(entropy, potential, points.softmin, epsilon());
        let compliance = compliance_own(entropy, potential, epsilon());
        updated = with_masses(updated, select(vec4f(-FAR), log_mass, points.is_live), compliance);
    }
    let own_tops = part_of(vec4f(lane_max(held.top), lane_max(updated.top), lane_max(-room), 0.0));
    let tops = problem_max(own_tops);
    let own_sums = part_of(vec4f(relative_to(held, own_tops.x), relative_to(updated, own_tops.y)));
    let sums = problem_sum(capped_exp(own_tops.xxyy - tops.xxyy) * own_sums);
    end_walk();
    let masses = max(sums.xz, vec2f(1.0));
    return vec3f((tops.x - tops.y) + log(masses.x / masses.y), sums.y / masses.x + sums.w / masses.y, -tops.z);
}

// Moves `state.shift` to its best value, or part of the way there: Newton's method inside a bracket. Each step is a walk.
fn translate_own(is_due: bool) {
    var is_searching = is_due;
    var direction = 0.0;
    var first = 0.0;
    var limit = FAR;
    // Distances uphill: the last that was tried, and the nearest to the root on each side of it.
    var distance = 0.0;
    var near = 0.0;
    var far = FAR;
    // The steps after this dispatch's walk would give nothing.
    for (var step = 0u; step < min(params.translation_steps, params.spread.walk + 1u); step++) {
        let found = excess_own(direction * distance, is_searching);
        if is_searching {
            if step == 0u {
                direction = sign(found.x);
                first = min(abs(found.x), 1.0);
                limit = select(found.z, FAR, direction > 0.0);
            }
            let excess = min(direction * found.x, 1e10);
            let has_slope = !(HAS_KINKS_a || HAS_KINKS_b) && found.y > 1e-20;
            let is_root = abs(excess) < EQUAL_MASSES || (has_slope && abs(excess) < NEWTON_REDUCTION * first);
            if excess > 0.0 || is_root { near = distance; } else { far = distance; }
            let resolution = RESOLUTION * epsilon() * first;
            let newton = distance + excess / max(found.y, 1e-20);
            is_searching = !is_root && near < limit && far - near > resolution;
            if has_slope && newton > near && newton < far {
                distance = min(newton, limit);
                if is_searching && params.translation_steps == 1u { near = distance; }
            } else {
                let next = select(max(resolution, BRACKET_GROWTH * near), 0.5 * (near + far), far < FAR);
                distance = min(next, min(limit, 1e20));
            }
        }
    }
    state.shift += SIGN_other * direction * near;
}
