// Ends a term's iteration, after its pass over this side: its softmin on the support.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    load_state(group, own_thread);
    has_turn = is_due(pass_state, SIDE_own);
    state.softmin_stage_own = state.stage;
    for (var vec4_index = first_vec4(); vec4_index < vec4s_own(true); vec4_index += vec4_step()) {
        let at = links[vec4_index].at;
        let softmin = links[vec4_index].offset + points_own(vec4_index).softmin / epsilon();
        for (var lane = 0u; lane < LANES; lane++) {
            if at[lane] != NOWHERE {
                shared_numbers[at[lane]] = softmin[lane];
            }
        }
    }
    if keeps_state() {
        shared_progress.gathered++;
    }
    pass_state.side = NO_SIDE;
    store_state();
}
