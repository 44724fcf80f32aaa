// A naive 3-D softmin, as a baseline: an online log-sum-exp with one thread per row, which rescales its
// running sum at every column.
//
//     log_sums[i] = log₂ Σ_j 2^(columns[j].w − |rows[i].xyz − columns[j].xyz|²)

// The points. xyz holds the coordinates times √(log₂e / ε). In `columns`, w holds log₂ of the point's weight.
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
    var row_max = -1e30;
    var sum = 0.0;
    for (var j = 0u; j < len; j++) {
        let y = columns[j];
        let score = y.w - dot(x - y.xyz, x - y.xyz);
        let new_max = max(row_max, score);
        sum = sum * exp2(row_max - new_max) + exp2(score - new_max);
        row_max = new_max;
    }
    log_sums[id.x] = row_max + log2(sum);
}
