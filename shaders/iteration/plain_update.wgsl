// One side's half of an iteration, after its pass, with no mixing: a's in a solve, and a member's in a barycenter.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    load_state(group.x, own_thread);
    let is_own = is_due(pass_state, $pu);
    state.softmin_stage$p = state.stage;
    translate$p(is_own);
    for (var quad = thread; quad < quads$p(is_own); quad += THREADS) {
        let points = points$p(quad);
        set_potential$p(quad, points, update$p(entropy_at$p(quad, state.shift), points.softmin, epsilon()));
    }
    request_pass$p(is_own);
    store_state(is_own);
}
