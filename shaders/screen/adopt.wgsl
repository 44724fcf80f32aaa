// After a reset, makes the pass's bias the reference. It has the workgroups of `drift`.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let has_turn = is_due(pass_state, params.window.side) && atomicLoad(&mask[IS_RESET]) == 1u;
    let vec4s = select(0u, 2u * params.window.column_tiles, has_turn);
    for (var vec4_index = group.x * THREADS + thread; vec4_index < vec4s; vec4_index += params.drift_groups * THREADS) {
        screen[REFERENCE + vec4_index] = screen[last_bias_at() + vec4_index];
    }
    finish(thread);
}
