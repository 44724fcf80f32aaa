// One side's half of an iteration, after its pass, with no mixing: a's in a solve, and a member's in a barycenter.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    load_state(group.x, own_thread);
    let has_turn = is_due(pass_state, SIDE_own);
    state.softmin_stage_own = state.stage;
    translate_own(has_turn);
    for (var quad = thread; quad < quads_own(has_turn); quad += THREADS) {
        let points = points_own(quad);
        set_potential_own(quad, points, update_own(entropy_at_own(quad, state.shift), points.softmin, epsilon()));
    }
    request_pass_own(has_turn);
    store_state(has_turn);
}
