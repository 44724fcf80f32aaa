// result_ij += sharpness · Σ_kl |left_ik − right_jl|^shape · plan_kl, for k from `first_step` to `end_step`.
// `left` has `count` lines, and `right` and `plan` have `strips`. The result has `quads` rows and `splits`
// columns before its padding.

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;
@group(0) @binding(5) var<storage, read> plan: array<f32>;

// `pow` is unsafe at 0.
fn power(difference: vec4f) -> vec4f {
    let gap = abs(difference);
    return select(vec4f(0.0), exp2(max(params.shape * log2(max(gap, vec4f(1e-30))), vec4f(-100.0))), gap > vec4f(1e-30));
}

fn fill(quad: u32, strip: u32, at: u32) {
    let right_slot = slot(2u * strip, params.strips);
    var total$c = vec4f(0.0);
    for (var k = params.first_step; k < params.end_step; k++) {
        let x = left[slot(quad, params.count) + 4u * k];
        let row = 4u * slot(k / 4u, params.strips) + k % 4u;
        var sum$c = vec4f(0.0);
        for (var l = 0u; l < params.strips; l++) {
            let y = mat2x4f(right[right_slot + 4u * l], right[right_slot + 4u * l + 1u]);
            let mass = plan[row + 16u * l];
            sum$c += mass * power(x - y[$c / 4][$c % 4]);
        }
        total$c += sum$c;
    }
    let inside = 4u * quad + vec4u(0u, 1u, 2u, 3u) < vec4u(params.quads);
    if 8u * strip + $cu < params.splits { result[at + 4u * $cu] += select(vec4f(0.0), params.sharpness * total$c, inside); }
}
