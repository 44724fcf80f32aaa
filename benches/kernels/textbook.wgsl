// The softmin as a first attempt would write it: a row per thread, and a rescale at every column.

// Coordinates scaled by √(log₂e / ε). A column's w is its log₂ weight.
@group(0) @binding(0) var<storage, read> rows: array<vec4f>;
@group(0) @binding(1) var<storage, read> columns: array<vec4f>;
@group(0) @binding(2) var<storage, read_write> log_sums: array<f32>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if id.x >= arrayLength(&rows) {
        return;
    }
    let x = rows[id.x].xyz;
    let len = arrayLength(&columns);
    var top = -1e30;
    var sum = 0.0;
    for (var j = 0u; j < len; j++) {
        let y = columns[j];
        let score = y.w - dot(x - y.xyz, x - y.xyz);
        let higher = max(top, score);
        sum = sum * exp2(top - higher) + exp2(score - higher);
        top = higher;
    }
    log_sums[id.x] = top + log2(sum);
}
