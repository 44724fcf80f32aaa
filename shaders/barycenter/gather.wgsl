// The barycenter kernel that ends the part of an iteration done by one term (transport problem), after its
// pass over the support's rows (side `_own`). It copies the term's softmins into the buffer that all terms
// share, as offset + softmin / ε, and counts the term as done. The threads stride over the support's points.
// `progress.wgsl` describes the method.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread_index: u32) {
    load_state(group, thread_index);
    is_active = is_due(pass_state, SIDE_own);
    state.softmin_stage_own = state.stage;
    for (var vec4_index = first_vec4(); vec4_index < walk_end_own(true); vec4_index += vec4_step()) {
        let at = links[vec4_index].at;
        let softmin = links[vec4_index].offset + points_own(vec4_index).softmin / epsilon();
        for (var lane = 0u; lane < LANES; lane++) {
            if at[lane] != NO_LINK {
                shared_numbers[at[lane]] = softmin[lane];
            }
        }
    }
    if is_state_writer() {
        shared_progress.gathered++;
    }
    pass_state.side = NO_SIDE;
    store_state();
}
