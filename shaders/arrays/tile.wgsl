// The entry point of the kernels that fill a block of an array. A block is in panels with a line per column, padded
// with zeros to whole strips. A thread takes QUADS quads of rows by one strip.

// The part of the result that one dispatch fills.
struct Block {
    quads: u32,
    // Lines in a panel.
    lines: u32,
    first_strip: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    if QUADS * id.x < params.block.quads {
        let strip = params.block.first_strip + group.y;
        fill(QUADS * id.x, strip, slot(QUADS * id.x, params.block.lines) + 32u * strip);
    }
    finish(thread);
}
