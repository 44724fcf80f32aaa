// Writes each quad's merged sums for the host, which takes the logarithm in f64.

struct Params {
    // Quads in the chunk of rows.
    quads: u32,
    // Partial sums per row.
    splits: u32,
    // A pair weighs 2^(sharpness · score).
    sharpness: f32,
}

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    if id.x < params.quads {
        let all = merged(id.x);
        let at = partial_slot(0u, id.x);
        result[at] = all.top;
        result[at + 1u] = all.sum;
        result[at + 2u + $fu] = all.channel$f;
    }
    finish(thread);
}
