// The kernel of the separable softmin on grids: a log-sum-exp along one axis. With β the inverse temperature,
//
//     result[line][output] = log₂ Σ_input 2^(β · (table[output][input] + data[input][line])) / β.
//
// `input` and `output` index cells along the axis, and `line` indexes the cells of all the other axes. One
// thread computes 4 lines by 4 outputs, with an online log-sum-exp over four inputs at a time.

struct Params {
    first_thread: u32,
    end_thread: u32,
    // In the separable softmin on a grid, the number of independent grid lines along the axis being reduced:
    // the product of the other axes' sizes.
    lines: u32,
    // The number of cells, along the axis being reduced, of the grid that the softmin sums over (the
    // columns').
    inputs: u32,
    // The number of cells, along the axis being reduced, of the grid that the softmin is evaluated on (the
    // rows').
    outputs: u32,
    // The offsets, in f32 elements, of the input in `data` and of the output in `result`.
    data_offset: u32,
    result_offset: u32,
    // The factor on the result: −1 on the last axis of a pass within a GPU iteration, which turns the
    // log-sum-exp into the softmin, and 1 otherwise.
    result_sign: f32,
    side: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<f32>;
@group(0) @binding(3) var<storage, read> data: array<f32>;
// Minus the cost between two grid cells along the axis being reduced. Element group · padded_inputs + input
// holds one input cell against four consecutive output cells. The inputs are padded to a multiple of four
// with −FAR.
@group(0) @binding(4) var<storage, read> table: array<vec4f>;

// Computes and writes the log-sum-exp along one axis of a grid, for 4 grid lines by 4 output cells. `tile` is
// the index of that 4 × 4 part of the result, with lines varying fastest.
fn reduce(tile: u32) {
    let inverse_temperature = pass_state.inverse_temperature;
    let line_groups = (params.lines + 3u) / 4u;
    let first_line = 4u * (tile % line_groups);
    let lines = min(first_line + vec4u(0u, 1u, 2u, 3u), vec4u(params.lines - 1u));
    let group = tile / line_groups;
    let padded = (params.inputs + 3u) / 4u * 4u;
    // The running maximum scores and, relative to them, the sums of weights: one vec4f for each of the four
    // grid lines, with one output in each lane.
    var tops = array(vec4f(LOWEST), vec4f(LOWEST), vec4f(LOWEST), vec4f(LOWEST));
    var sums: array<vec4f, LANES>;
    for (var input = 0u; input < padded; input += 4u) {
        let at = group * padded + input;
        let entries = mat4x4f(table[at], table[at + 1u], table[at + 2u], table[at + 3u]);
        let starts =
            params.data_offset + min(input + vec4u(0u, 1u, 2u, 3u), vec4u(params.inputs - 1u)) * params.lines;
        for (var i = 0u; i < LANES; i++) {
            var scores = entries;
            var top = tops[i];
            for (var j = 0u; j < LANES; j++) {
                scores[j] += data[starts[j] + lines[i]];
                top = max(top, scores[j]);
            }
            sums[i] *= exp2((tops[i] - top) * inverse_temperature);
            for (var j = 0u; j < LANES; j++) {
                sums[i] += exp2((scores[j] - top) * inverse_temperature);
            }
            tops[i] = top;
        }
    }
    for (var i = 0u; i < LANES; i++) {
        let logs =
            select(vec4f(-FAR), tops[i] + log2(sums[i]) / inverse_temperature, tops[i] > vec4f(UNREACHABLE));
        let at = params.result_offset + lines[i] * params.outputs + 4u * group;
        for (var lane = 0u; lane < LANES; lane++) {
            if first_line + i < params.lines && 4u * group + lane < params.outputs {
                result[at + lane] = params.result_sign * logs[lane];
            }
        }
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    if params.first_thread + id.x < params.end_thread && is_due(pass_state, params.side) {
        reduce(params.first_thread + id.x);
    }
    finish(thread);
}
