// The inexact softmin kernel: a stratified importance-sampling estimate of the softmin, from the columns that
// the last full pass drew (`blocks/sums/draw.wgsl`).
//
// That pass ran at a bias h⁰. For each row and each split (subset) s of the columns, it left the sum W_s of
// their weights, and one column j(s) drawn in proportion to its weight. At a new bias h, an unbiased estimate
// of the row's sum of weights is
//
//     Σ_s W_s · 2^(inverse_temperature · (h − h⁰)_j(s)),
//
// which is exact at h = h⁰. Eight threads share the splits of one vec4 of rows.

struct Params {
    @size(64) window: Window,
    // The number of rows in the pass, in vec4s (4 rows each).
    vec4s: u32,
    // The offset in `vectors`, counted in groups of four f32, at which the rows' softmins are written.
    result_offset: u32,
}

// The buffer of the Sinkhorn iteration's per-point vectors, which hold the columns' bias (read) and the rows'
// softmins (written). They are bound as single f32, so that any sampled column can be gathered.
@group(0) @binding(2) var<storage, read_write> vectors: array<f32>;
@group(0) @binding(3) var<storage, read> partials: array<vec4f>;
@group(0) @binding(4) var<storage, read> screen: array<f32>;

// Each thread's partial log-sum-exp for four rows: the maximum scores in column 0, and the sums of weights in
// column 1.
var<workgroup> parts: array<mat2x4f, WORKGROUP>;

// Returns how much the bias of each of four columns has risen since the full pass that drew the sample.
fn drifts_at(columns: vec4u) -> vec4f {
    var drifts: vec4f;
    for (var lane = 0u; lane < LANES; lane++) {
        drifts[lane] = vectors[4u * params.window.bias_offset + columns[lane]]
            - screen[4u * last_bias_at() + columns[lane]];
    }
    return drifts;
}

// Merges two partial log-sum-exps, each given as (maximum scores, sums of weights relative to them).
fn joined(first: mat2x4f, second: mat2x4f) -> mat2x4f {
    let top = max(first[0], second[0]);
    return mat2x4f(top, first[1] * weight(first[0], top) + second[1] * weight(second[0], top));
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let vec4_index = params.window.first_vec4 + 8u * group.x + thread % 8u;
    let is_active = is_due(pass_state, params.window.side + INEXACT) && vec4_index < params.window.end_vec4;
    inverse_temperature = pass_state.inverse_temperature;
    var all = mat2x4f(vec4f(LOWEST), vec4f(0.0));
    for (var split = thread / 8u; split < select(0u, params.window.splits, is_active); split += 8u) {
        let at = partial_offset(split, vec4_index);
        // A split (subset) of the columns with no weight has not drawn a valid column, so it is left out of
        // the estimate of the softmin.
        let has_weight = min(partials[at] - UNREACHABLE, partials[at + 1u]) > vec4f(0.0);
        let top = select(vec4f(LOWEST), partials[at] + drifts_at(vec4u(partials[at + 2u])), has_weight);
        all = joined(all, mat2x4f(top, partials[at + 1u]));
    }
    parts[thread] = all;
    workgroupBarrier();
    if is_active && thread < 8u {
        for (var other = 1u; other < 8u; other++) {
            all = joined(all, parts[thread + 8u * other]);
        }
        let softmin = -all[0] - log2(max(all[1], vec4f(SMALLEST_SUM))) / inverse_temperature;
        for (var lane = 0u; lane < LANES; lane++) {
            vectors[4u * (params.result_offset + vec4_index) + lane] =
                select(FAR, softmin[lane], all[0][lane] > UNREACHABLE);
        }
    }
    finish(thread);
}
