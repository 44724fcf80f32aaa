// The entry point of the reductions whose threads share nothing.

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let quad = params.window.first_quad + (group.x * params.window.group_stride * WORKGROUP + thread) * QUADS;
    if quad < params.window.end_quad && is_due(state_of(quad), params.window.side) {
        sharpness = state_of(quad).sharpness;
        clear_sums();
        reduce(quad, group.y);
        store_sums(quad, group.y);
    }
    finish(thread);
}
