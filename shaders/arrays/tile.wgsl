// A kernel that fills a block of an array, which is in panels of `lines` lines: one per column, padded with
// zeros to whole strips. A thread takes QUADS quads of rows by one strip. The dispatch covers the quads up to
// `end_quad`, and the strips from `origin` on.

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    if QUADS * id.x < params.end_quad {
        let strip = params.origin + group.y;
        fill(QUADS * id.x, strip, slot(QUADS * id.x, params.lines) + 32u * strip);
    }
    finish(thread);
}
