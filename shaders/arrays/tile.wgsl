// The entry point of the array kernels whose threads share nothing. A thread takes QUADS quads of rows by one strip.

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    if QUADS * id.x < params.block.quads {
        let strip = params.block.first_strip + group.y;
        fill(QUADS * id.x, strip, slot(QUADS * id.x, params.block.lines) + 32u * strip);
    }
    finish(thread);
}
