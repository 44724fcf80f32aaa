// Turns each row's log-sum-exp into its bias for the next pass, without a trip to the host.
//
// A row's softmin is origin + s, where origin is a constant that may dwarf s when ρ ≫ ε. An aprox piece
// gives potential − origin from s and the numbers of `Entropy::aprox_arguments`, worked out in f64.

struct Params {
    // Quads in the chunk of rows.
    quads: u32,
    // Partial sums per row.
    splits: u32,
    // A pair weighs 2^(sharpness · score).
    sharpness: f32,
    // Rows in the chunk. The rest of its last panel is padding.
    rows: u32,
    // The last argument of `aprox`, which all points share.
    aprox_constant: f32,
}

@group(0) @binding(2) var<storage, read_write> next_bias: array<vec4f>;
// Three lines per panel: the base of the bias, and the two arguments of `aprox` that vary by point.
@group(0) @binding(4) var<storage, read> points: array<vec4f>;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    if id.x < params.quads {
        let all = merged(id.x);
        let at = slot(id.x, 3u);
        let row = id.x * 4u + vec4u(0u, 1u, 2u, 3u);
        let live = vec4u(row < vec4u(params.rows)) * vec4u(min(all.top, points[at]) > vec4f(UNREACHABLE)) == vec4u(1u);
        let s = select(vec4f(0.0), -all.top - log2(max(all.sum, vec4f(1.0))) / params.sharpness, live);
        next_bias[id.x] = select(vec4f(-FAR), points[at] + aprox(s, points[at + 4u], points[at + 8u], params.aprox_constant), live);
    }
    finish(thread);
}
