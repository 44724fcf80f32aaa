// After a reset, makes the pass's bias the reference. It has the workgroups of `drift`.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let has_turn = is_due(pass_state, params.window.side) && atomicLoad(&mask[IS_RESET]) == 1u;
    let quads = select(0u, 2u * params.window.strips, has_turn);
    for (var quad = group.x * THREADS + thread; quad < quads; quad += params.drift_groups * THREADS) {
        screen[REFERENCE + quad] = screen[last_bias_at() + quad];
    }
    finish(thread);
}
