// One side's points.

// The end of the vec4s that a walk visits, if it is wanted.
fn vec4s_own(is_wanted: bool) -> u32 {
    return select(0u, params.slot_vec4s_own, is_wanted && is_walking());
}

fn at_own(section: u32, vec4_index: u32) -> u32 {
    let side_start = section * (params.vec4s_a + params.vec4s_b) + SIDE_own * params.vec4s_a;
    return side_start + problem * params.slot_vec4s_own + vec4_index;
}

fn entropy_at_own(vec4_index: u32, shift: f32) -> Entropy_own {
    let constants = vec2f(state.first_constant_own, state.second_constant_own);
    let first = vectors[at_own(FIRST_PARAMETER, vec4_index)];
    let second = vectors[at_own(SECOND_PARAMETER, vec4_index)];
    return entropy_own(first, second, constants, SIGN_own * shift);
}

// Four points. Those with no weight, or no partner, have a log weight of −FAR and a softmin of 0.
struct Points_own {
    is_live: vec4<bool>,
    log_weight: vec4f,
    softmin: vec4f,
}

fn points_own(vec4_index: u32) -> Points_own {
    let log_weight = vectors[at_own(LOG_WEIGHT, vec4_index)];
    let softmin = vectors[at_own(SOFTMIN, vec4_index)];
    let is_live = min(log_weight, -softmin) > vec4f(UNREACHABLE);
    return Points_own(is_live, select(vec4f(-FAR), log_weight, is_live), select(vec4f(0.0), softmin, is_live));
}

// The highest rise and the deepest fall of the bias since the last pass, and then since the last search for tiles.
var<private> drifts_own: vec4f = vec4f(LOWEST);

fn set_potential_own(vec4_index: u32, points: Points_own, potential: vec4f) {
    let kept = select(vec4f(0.0), clamp(potential, vec4f(-1e26), vec4f(1e26)), points.is_live);
    let bias = select(vec4f(-FAR), kept + epsilon() * max(points.log_weight, vec4f(-1e3)), points.is_live);
    let rise = bias - vectors[at_own(BIAS, vec4_index)];
    let listed_rise = bias - vectors[at_own(LISTED_BIAS, vec4_index)];
    // A pass rounds its scores at about the size of the bias.
    let rounding = 16.0 * ROUNDOFF * abs(bias);
    let none = vec4f(LOWEST);
    drifts_own = max(drifts_own, vec4f(
        lane_max(select(none, rounding + rise, points.is_live)),
        lane_max(select(none, rounding - rise, points.is_live)),
        lane_max(select(none, listed_rise, points.is_live)),
        lane_max(select(none, -listed_rise, points.is_live)),
    ));
    vectors[at_own(POTENTIAL, vec4_index)] = kept;
    vectors[at_own(BIAS, vec4_index)] = bias;
}

// Sets up the pass over the other side's rows, once this side's potential is set. `inexact` is INEXACT or 0. It ends the
// walk that set the potential, and takes one more.
fn request_pass_own(inexact: u32) {
    let drifts = problem_max(part_of(drifts_own));
    end_walk();
    pass_state.side = SIDE_other + inexact;
    pass_state.is_rough = u32(state.stage > 0u);
    pass_state.column_tiles = state.column_tiles_own;
    pass_state.inverse_temperature = LOG2_E / epsilon();
    // A row's log-sum-exp has moved by no more than the bias. A pass that the host starts again adds the drift to its
    // own result, so the drift itself must be small too.
    pass_state.drift = drifts.x;
    let top_error = max(drifts.x + drifts.y, abs(drifts.x)) * pass_state.inverse_temperature;
    pass_state.knows_top = u32(state.softmin_stage_other == state.stage && top_error < MAX_TOP_ERROR);
    // If the bias changes by amounts that span D in log₂ weight, no share grows by more than 2^D.
    let drift_span = (drifts.z + drifts.w) * pass_state.inverse_temperature;
    let lists_hold = state.listed_stage_other == state.stage && drift_span <= DRIFT_MARGIN;
    let searches = state.truncation_share > 0.0 && !lists_hold;
    pass_state.searches = u32(searches);
    pass_state.log_tolerance = log2(max(truncation_tolerance(), 1e-30)) - DRIFT_MARGIN;
    state.listed_stage_other = state.stage;
    for (var vec4_index = first_vec4(); vec4_index < vec4s_own(searches); vec4_index += vec4_step()) {
        vectors[at_own(LISTED_BIAS, vec4_index)] = vectors[at_own(BIAS, vec4_index)];
    }
}
