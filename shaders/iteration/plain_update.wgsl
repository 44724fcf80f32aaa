// The update kernel for one side without Anderson mixing: side a in a Sinkhorn solve, or a member's side in a
// barycenter. It runs after the pass over that side's rows. It translates the potentials, sets
//
//     potential = −aprox(−softmin),
//
// and requests the pass over the other side's rows. The threads stride over the problem's points.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread_index: u32) {
    load_state(group, thread_index);
    is_active = is_due(pass_state, SIDE_own + params.inexact);
    state.softmin_stage_own = state.stage;
    translate_own(is_active);
    for (var vec4_index = first_vec4(); vec4_index < walk_end_own(true); vec4_index += vec4_step()) {
        let points = points_own(vec4_index);
        set_potential_own(
            vec4_index,
            points,
            update_own(entropy_at_own(vec4_index, state.shift), points.softmin, epsilon()),
        );
    }
    request_pass_own(params.inexact);
    store_state();
}
