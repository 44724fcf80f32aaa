// The piece of the update kernels that reads and writes one side's per-point vectors, and sets up the next
// pass. It is included once for each side, with `_own` and `_other` replaced by `_a` and `_b`.

// Returns the end index of a loop over this side's points, in vec4s. It is 0, which skips the loop, if
// `is_enabled` is false, if the kernel is idle for this problem, or if another dispatch runs this loop (see
// `spread.wgsl`).
fn walk_end_own(is_enabled: bool) -> u32 {
    return select(0u, params.slot_vec4s_own, is_enabled && is_walking());
}

// Returns the index in `vectors` of four of this side's points in the batch's current problem, within one
// `section`: a per-point quantity such as POTENTIAL or SOFTMIN.
fn index_own(section: u32, vec4_index: u32) -> u32 {
    let side_start = section * (params.vec4s_a + params.vec4s_b) + SIDE_own * params.vec4s_a;
    return side_start + problem * params.slot_vec4s_own + vec4_index;
}

// Returns the marginal penalty of four of this side's points, with the translation `shift` applied to their
// potentials.
fn entropy_at_own(vec4_index: u32, shift: f32) -> Entropy_own {
    let constants = vec2f(state.first_constant_own, state.second_constant_own);
    let first = vectors[index_own(FIRST_PARAMETER, vec4_index)];
    let second = vectors[index_own(SECOND_PARAMETER, vec4_index)];
    return entropy_own(first, second, constants, SIGN_own * shift);
}

// The log weights and softmins of four points. A point is not live if it has no weight, or no partner at a
// finite cost. It then has a log weight of −FAR and a softmin of 0.
struct Points_own {
    is_live: vec4<bool>,
    log_weight: vec4f,
    softmin: vec4f,
}

fn points_own(vec4_index: u32) -> Points_own {
    let log_weight = vectors[index_own(LOG_WEIGHT, vec4_index)];
    let softmin = vectors[index_own(SOFTMIN, vec4_index)];
    let is_live = min(log_weight, -softmin) > vec4f(UNREACHABLE);
    return Points_own(
        is_live,
        select(vec4f(-FAR), log_weight, is_live),
        select(vec4f(0.0), softmin, is_live),
    );
}

// The extreme changes of this side's bias over this thread's points: x and y are the largest increase and
// decrease since the last pass, and z and w those since the tile lists were last built.
var<private> drifts_own: vec4f = vec4f(LOWEST);

// Stores the potentials of four points and their bias, potential + ε·log(weight). It also records how far the
// bias has moved, which decides whether the next pass can reuse its tile lists and its bound on the scores.
fn set_potential_own(vec4_index: u32, points: Points_own, potential: vec4f) {
    let clamped = select(vec4f(0.0), clamp(potential, vec4f(-1e26), vec4f(1e26)), points.is_live);
    let bias = select(vec4f(-FAR), clamped + epsilon() * max(points.log_weight, vec4f(-1e3)), points.is_live);
    let rise = bias - vectors[index_own(BIAS, vec4_index)];
    let listed_rise = bias - vectors[index_own(LISTED_BIAS, vec4_index)];
    // Widen the change of the bias by the rounding error of a pass's scores, which is proportional to |bias|.
    let rounding = 16.0 * ROUNDOFF * abs(bias);
    let none = vec4f(LOWEST);
    drifts_own = max(drifts_own, vec4f(
        lane_max(select(none, rounding + rise, points.is_live)),
        lane_max(select(none, rounding - rise, points.is_live)),
        lane_max(select(none, listed_rise, points.is_live)),
        lane_max(select(none, -listed_rise, points.is_live)),
    ));
    vectors[index_own(POTENTIAL, vec4_index)] = clamped;
    vectors[index_own(BIAS, vec4_index)] = bias;
}

// Fills in `pass_state` for the next pass, over the other side's rows, once this side's potential is set.
// `inexact` is INEXACT for a pass on the sampled kernel, or 0. It ends the walk (loop over the points) that
// set the potential, and runs one more to save the bias if the tile lists are to be rebuilt.
fn request_pass_own(inexact: u32) {
    let drifts = problem_max(reduction_input(drifts_own));
    end_walk();
    pass_state.side = SIDE_other + inexact;
    pass_state.is_rough = u32(state.stage > 0u);
    pass_state.column_tiles = state.column_tiles_own;
    pass_state.inverse_temperature = LOG2_E / epsilon();
    // A row's log-sum-exp has risen by at most `drift`, the largest increase of the bias, so the previous
    // softmin gives an upper bound on its scores. `top_error` is the most by which that overestimates the
    // log-sum-exp. If the host repeats the pass, the drift is added to an up-to-date softmin, so `top_error`
    // also covers |drift| itself.
    pass_state.drift = drifts.x;
    let top_error = max(drifts.x + drifts.y, abs(drifts.x)) * pass_state.inverse_temperature;
    pass_state.has_score_bound = u32(state.softmin_stage_other == state.stage && top_error < MAX_TOP_ERROR);
    // If the changes of the bias span a range of D in log₂ weight, no column's fraction of a row's mass grows
    // by more than 2^D. So the tile lists stay valid while D ≤ DRIFT_MARGIN.
    let drift_span = (drifts.z + drifts.w) * pass_state.inverse_temperature;
    let are_lists_valid = state.listed_stage_other == state.stage && drift_span <= DRIFT_MARGIN;
    let searches = state.truncation_share > 0.0 && !are_lists_valid;
    pass_state.searches = u32(searches);
    pass_state.log_tolerance = log2(max(truncation_tolerance(), 1e-30)) - DRIFT_MARGIN;
    state.listed_stage_other = state.stage;
    for (var vec4_index = first_vec4(); vec4_index < walk_end_own(searches); vec4_index += vec4_step()) {
        vectors[index_own(LISTED_BIAS, vec4_index)] = vectors[index_own(BIAS, vec4_index)];
    }
}
