// Ends a term's iteration, after its pass over this side: its softmin on the support.

@compute @workgroup_size(THREADS)
fn main(@builtin(local_invocation_index) own_thread: u32) {
    load_state(0u, own_thread);
    let is_own = is_due(pass_state, $pu);
    state.softmin_stage$p = state.stage;
    for (var quad = thread; quad < quads$p(is_own); quad += THREADS) {
        let at = links[quad].at;
        let softmin = links[quad].offset + points$p(quad).softmin / epsilon();
        if at[$a] != NOWHERE { shared_numbers[at[$a]] = softmin[$a]; }
    }
    if is_own && thread == 0u {
        shared_progress.gathered++;
    }
    pass_state.side = NO_SIDE;
    store_state(is_own);
}
