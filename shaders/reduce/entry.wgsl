// The entry point of the log-sum-exp reductions that use no workgroup memory (`registers.wgsl` and
// `centred.wgsl`). One thread reduces THREAD_VEC4S vec4s of rows over split `group.y` of the columns, and
// stores its partial sums for a merge kernel.

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let vec4_index =
        params.window.first_vec4 + (group.x * params.window.group_stride * WORKGROUP + thread) * THREAD_VEC4S;
    if vec4_index < params.window.end_vec4 && is_due(state_of(vec4_index), params.window.side) {
        inverse_temperature = state_of(vec4_index).inverse_temperature;
        clear_sums();
        reduce(vec4_index, group.y);
        store_sums(vec4_index, group.y);
    }
    finish(thread);
}
