// The entry point of the array kernels that use no workgroup memory. One thread handles THREAD_VEC4S vec4s of
// rows by one column tile (8 columns). The kernel defines `fill(vec4_index, column_tile, at)`, where `at` is
// the index in `result` of the thread's first entry.

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    if THREAD_VEC4S * id.x < params.block.vec4s {
        let column_tile = params.block.first_column_tile + group.y;
        fill(
            THREAD_VEC4S * id.x,
            column_tile,
            panel_offset(THREAD_VEC4S * id.x, params.block.lines) + 32u * column_tile,
        );
    }
    finish(thread);
}
