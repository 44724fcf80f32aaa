// Starts a term's iteration, once the shared state is new: its bias on the support.

@compute @workgroup_size(THREADS)
fn main(@builtin(local_invocation_index) own_thread: u32) {
    load_state(0u, own_thread);
    let is_own = shared_progress.stop == RUNNING && state.iterations == shared_progress.iterations;
    if state.iterations == 0u {
        state.listed_stage0 = NO_STAGE;
    }
    state.iterations++;
    for (var quad = thread; quad < quads0(is_own); quad += THREADS) {
        let at = select(links[quad].at, vec4u(0u), links[quad].at == vec4u(NOWHERE));
        let bias = vec4f(shared_numbers[at.x], shared_numbers[at.y], shared_numbers[at.z], shared_numbers[at.w]);
        set_potential0(quad, points0(quad), epsilon() * (bias - links[quad].offset));
    }
    request_pass0(is_own);
    store_state(is_own);
}
