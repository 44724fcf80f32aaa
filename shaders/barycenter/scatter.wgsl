// The barycenter kernel that starts the part of an iteration done by one term (transport problem), once
// `combine.wgsl` has written a new iterate to the buffer that all terms share. It sets the term's bias on the
// support to ε · (shared − offset), and requests the pass over the term's other side. The threads stride over
// the support's points. `progress.wgsl` describes the method.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread_index: u32) {
    load_state(group, thread_index);
    is_active = shared_progress.stop == RUNNING && state.iterations == shared_progress.iterations;
    if state.iterations == 0u {
        state.listed_stage_a = NO_STAGE;
    }
    state.iterations++;
    for (var vec4_index = first_vec4(); vec4_index < walk_end_a(true); vec4_index += vec4_step()) {
        let at = select(links[vec4_index].at, vec4u(0u), links[vec4_index].at == vec4u(NO_LINK));
        let bias =
            vec4f(shared_numbers[at.x], shared_numbers[at.y], shared_numbers[at.z], shared_numbers[at.w]);
        set_potential_a(vec4_index, points_a(vec4_index), epsilon() * (bias - links[vec4_index].offset));
    }
    request_pass_a(0u);
    store_state();
}
