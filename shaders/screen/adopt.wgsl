// The screening kernel that copies the current bias h into the reference bias h⁰, for which the mask of
// blocks to visit is built. It acts only after a reset, which discards the old mask. It is dispatched with as
// many workgroups as `drift.wgsl`, which stride over the columns. `layout.wgsl` describes the method.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let is_active = is_due(pass_state, params.window.side) && atomicLoad(&mask[IS_RESET]) == 1u;
    let vec4s = select(0u, 2u * params.window.column_tiles, is_active);
    for (
        var vec4_index = group.x * THREADS + thread;
        vec4_index < vec4s;
        vec4_index += params.drift_groups * THREADS
    ) {
        screen[REFERENCE + vec4_index] = screen[last_bias_at() + vec4_index];
    }
    finish(thread);
}
