// Starts a term's iteration, once the shared state is new: its bias on the support.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    load_state(group, own_thread);
    has_turn = shared_progress.stop == RUNNING && state.iterations == shared_progress.iterations;
    if state.iterations == 0u {
        state.listed_stage_a = NO_STAGE;
    }
    state.iterations++;
    for (var vec4_index = first_vec4(); vec4_index < vec4s_a(true); vec4_index += vec4_step()) {
        let at = select(links[vec4_index].at, vec4u(0u), links[vec4_index].at == vec4u(NOWHERE));
        let bias = vec4f(shared_numbers[at.x], shared_numbers[at.y], shared_numbers[at.z], shared_numbers[at.w]);
        set_potential_a(vec4_index, points_a(vec4_index), epsilon() * (bias - links[vec4_index].offset));
    }
    request_pass_a(0u);
    store_state();
}
