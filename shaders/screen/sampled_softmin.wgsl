// A *inexact step* of the softmin, from the sample that the last true pass drew.
//
// That pass, at the bias h⁰, left for each row and each split s of its columns the sum W_s of their weights, and one column
// j(s), drawn in proportion to its weight. At a bias h the row's sum is then estimated, without bias, as
//
//     Σ_s W_s · 2^(inverse temperature · (h − h⁰)_j(s)),
//
// which is exact at h⁰. Eight threads share a vec4 of rows.

struct Params {
    @size(64) window: Window,
    // Vec4s of rows.
    vec4s: u32,
    // Where their softmins start in `vectors`, in vec4s.
    result_offset: u32,
}

// The bias and the softmins, number by number.
@group(0) @binding(2) var<storage, read_write> vectors: array<f32>;
@group(0) @binding(3) var<storage, read> partials: array<vec4f>;
@group(0) @binding(4) var<storage, read> screen: array<f32>;

// Each thread's top and sum.
var<workgroup> parts: array<mat2x4f, WORKGROUP>;

fn drifts_at(columns: vec4u) -> vec4f {
    var drifts: vec4f;
    for (var lane = 0u; lane < LANES; lane++) {
        drifts[lane] = vectors[4u * params.window.bias_offset + columns[lane]] - screen[4u * last_bias_at() + columns[lane]];
    }
    return drifts;
}

fn joined(first: mat2x4f, second: mat2x4f) -> mat2x4f {
    let top = max(first[0], second[0]);
    return mat2x4f(top, first[1] * weight(first[0], top) + second[1] * weight(second[0], top));
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let vec4_index = params.window.first_vec4 + 8u * group.x + thread % 8u;
    let has_turn = is_due(pass_state, params.window.side + INEXACT) && vec4_index < params.window.end_vec4;
    inverse_temperature = pass_state.inverse_temperature;
    var all = mat2x4f(vec4f(LOWEST), vec4f(0.0));
    for (var split = thread / 8u; split < select(0u, params.window.splits, has_turn); split += 8u) {
        let at = partial_slot(split, vec4_index);
        // A split that has no weight has drawn no column.
        let has_weight = min(partials[at] - UNREACHABLE, partials[at + 1u]) > vec4f(0.0);
        let top = select(vec4f(LOWEST), partials[at] + drifts_at(vec4u(partials[at + 2u])), has_weight);
        all = joined(all, mat2x4f(top, partials[at + 1u]));
    }
    parts[thread] = all;
    workgroupBarrier();
    if has_turn && thread < 8u {
        for (var other = 1u; other < 8u; other++) {
            all = joined(all, parts[thread + 8u * other]);
        }
        let softmin = -all[0] - log2(max(all[1], vec4f(SMALLEST_SUM))) / inverse_temperature;
        for (var lane = 0u; lane < LANES; lane++) {
            vectors[4u * (params.result_offset + vec4_index) + lane] = select(FAR, softmin[lane], all[0][lane] > UNREACHABLE);
        }
    }
    finish(thread);
}
