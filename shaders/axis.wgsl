// The log-sum-exp along one axis of a grid:
// result[line][output] = log₂ Σ_input 2^(sharpness · (table[output][input] + data[input][line])) / sharpness.
// A thread takes four lines by four outputs, four inputs at a time.

struct Params {
    first_thread: u32,
    end_thread: u32,
    // Independent sums: the cells of the other axes.
    lines: u32,
    // Cells along this axis, in the columns' grid and in the rows'.
    inputs: u32,
    outputs: u32,
    // Where the data and the result start in their buffers.
    data_offset: u32,
    result_offset: u32,
    // The last axis of an iteration's pass has −1, which makes its result the softmin.
    result_sign: f32,
    side: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<f32>;
@group(0) @binding(3) var<storage, read> data: array<f32>;
// By group of four outputs, then by input, padded to a multiple of four inputs with −FAR.
@group(0) @binding(4) var<storage, read> table: array<vec4f>;

fn reduce(tile: u32) {
    let sharpness = pass_state.sharpness;
    let line_groups = (params.lines + 3u) / 4u;
    let first_line = 4u * (tile % line_groups);
    let group = tile / line_groups;
    let padded = (params.inputs + 3u) / 4u * 4u;
    let line$r = min(first_line + $ru, params.lines - 1u);
    var top$r = vec4f(LOWEST);
    var sum$r = vec4f(0.0);
    for (var input = 0u; input < padded; input += 4u) {
        let entries$k = table[group * padded + input + $ku];
        let t$r_$k = entries$k + data[params.data_offset + min(input + $ku, params.inputs - 1u) * params.lines + line$r];
        let previous$r = top$r;
        top$r = max(top$r, t$r_$k);
        sum$r *= exp2((previous$r - top$r) * sharpness);
        sum$r += exp2((t$r_$k - top$r) * sharpness);
    }
    let logs$r = params.result_sign * select(vec4f(-FAR), top$r + log2(sum$r) / sharpness, top$r > vec4f(UNREACHABLE));
    if first_line + $ru < params.lines && 4u * group + $ku < params.outputs { result[params.result_offset + line$r * params.outputs + 4u * group + $ku] = logs$r[$k]; }
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    if params.first_thread + id.x < params.end_thread && is_due(pass_state, params.side) {
        reduce(params.first_thread + id.x);
    }
    finish(thread);
}
