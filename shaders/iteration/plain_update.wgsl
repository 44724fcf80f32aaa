// One side's half of an iteration, after its pass, with no mixing: a's in a solve, and a member's in a barycenter.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    load_state(group, own_thread);
    has_turn = is_due(pass_state, SIDE_own + params.inexact);
    state.softmin_stage_own = state.stage;
    translate_own(has_turn);
    for (var vec4_index = first_vec4(); vec4_index < vec4s_own(true); vec4_index += vec4_step()) {
        let points = points_own(vec4_index);
        set_potential_own(vec4_index, points, update_own(entropy_at_own(vec4_index, state.shift), points.softmin, epsilon()));
    }
    request_pass_own(params.inexact);
    store_state();
}
