// The entry point of the array kernels whose threads share nothing. A thread takes THREAD_VEC4S vec4s of rows by one column tile.

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    if THREAD_VEC4S * id.x < params.block.vec4s {
        let column_tile = params.block.first_column_tile + group.y;
        fill(THREAD_VEC4S * id.x, column_tile, slot(THREAD_VEC4S * id.x, params.block.lines) + 32u * column_tile);
    }
    finish(thread);
}
