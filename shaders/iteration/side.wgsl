// One side's points.

// The sign of the translation in this side's potential.
const SIGN$p = 1.0 - 2.0 * $p;

fn slot_quads$p() -> u32 {
    return select(params.slot_quads_a, params.slot_quads_b, $p == 1);
}

// The quads to visit.
fn quads$p(is_due: bool) -> u32 {
    return select(0u, slot_quads$p(), is_due);
}

fn at$p(section: u32, quad: u32) -> u32 {
    return section * (params.quads_a + params.quads_b) + $pu * params.quads_a + problem * slot_quads$p() + quad;
}

fn entropy_at$p(quad: u32, shift: f32) -> Entropy$p {
    let constants = vec2f(state.first_constant$p, state.second_constant$p);
    return entropy$p(vectors[at$p(FIRST_PARAMETER, quad)], vectors[at$p(SECOND_PARAMETER, quad)], constants, SIGN$p * shift);
}

// Four points. Those with no weight, or no partner, have a log weight of −FAR and a softmin of 0.
struct Points$p {
    is_live: vec4<bool>,
    log_weight: vec4f,
    softmin: vec4f,
}

fn points$p(quad: u32) -> Points$p {
    let log_weight = vectors[at$p(LOG_WEIGHT, quad)];
    let softmin = vectors[at$p(SOFTMIN, quad)];
    let is_live = min(log_weight, -softmin) > vec4f(UNREACHABLE);
    return Points$p(is_live, select(vec4f(-FAR), log_weight, is_live), select(vec4f(0.0), softmin, is_live));
}

// The highest rise and the deepest fall of the bias since the last pass, and then since the last search for tiles.
var<private> drifts$p: vec4f = vec4f(LOWEST);

fn set_potential$p(quad: u32, points: Points$p, potential: vec4f) {
    let kept = select(vec4f(0.0), clamp(potential, vec4f(-1e26), vec4f(1e26)), points.is_live);
    let bias = select(vec4f(-FAR), kept + epsilon() * max(points.log_weight, vec4f(-1e3)), points.is_live);
    let rise = bias - vectors[at$p(BIAS, quad)];
    let listed_rise = bias - vectors[at$p(LISTED_BIAS, quad)];
    // A pass rounds its scores at about the size of the bias.
    let rounding = 16.0 * ROUNDOFF * abs(bias);
    let none = vec4f(LOWEST);
    drifts$p = max(drifts$p, vec4f(
        lane_max(select(none, rounding + rise, points.is_live)),
        lane_max(select(none, rounding - rise, points.is_live)),
        lane_max(select(none, listed_rise, points.is_live)),
        lane_max(select(none, -listed_rise, points.is_live)),
    ));
    vectors[at$p(POTENTIAL, quad)] = kept;
    vectors[at$p(BIAS, quad)] = bias;
}

// Sets up the pass over the other side's rows, once this side's potential is set.
fn request_pass$p(is_due: bool) {
    let drifts = workgroup_max(thread, drifts$p);
    pass_state.side = $ou;
    pass_state.strips = state.strips$p;
    pass_state.sharpness = LOG2_E / epsilon();
    // A row's log-sum-exp has moved by no more than the bias. A pass that the host starts again adds the drift to its own
    // result, so the drift itself must be small too.
    pass_state.drift = drifts.x;
    pass_state.knows_top = u32(state.softmin_stage$o == state.stage && max(drifts.x + drifts.y, abs(drifts.x)) * pass_state.sharpness < MAX_TOP_ERROR);
    // If the bias changes by amounts that span D in log₂ weight, no share grows by more than 2^D.
    let lists_hold = state.listed_stage$o == state.stage && (drifts.z + drifts.w) * pass_state.sharpness <= DRIFT_MARGIN;
    let searches = state.truncation_share > 0.0 && !lists_hold;
    pass_state.searches = u32(searches);
    pass_state.log_tolerance = log2(max(truncation_tolerance(), 1e-30)) - DRIFT_MARGIN;
    state.listed_stage$o = state.stage;
    for (var quad = thread; quad < quads$p(is_due && searches); quad += THREADS) {
        vectors[at$p(LISTED_BIAS, quad)] = vectors[at$p(BIAS, quad)];
    }
}
