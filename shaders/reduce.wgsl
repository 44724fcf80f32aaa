// The fused cost and online log-sum-exp: Σ_j 2^(sharpness · (bias_j − K_ij)), and beside it the same sum
// weighted by each channel's value v. A thread takes QUADS quads of rows and one split of the columns,
// a strip at a time, and rescales its sums once per strip.

struct Params {
    @size(48) window: Window,
    // Quads in the chunk of rows.
    quads: u32,
    // A pair weighs 2^(sharpness · score).
    sharpness: f32,
    // 1 if `partials` holds nothing yet.
    starts_sums: u32,
}

@group(0) @binding(2) var<storage, read_write> partials: array<vec4f>;

fn reduce(quad: u32, split: u32) {
    load_rows(quad);
    var top$r = vec4f(LOWEST);
    var sum$r = vec4f(0.0);
    var channel$r_$f = vec4f(0.0);

    let walk = list_of(quad);
    let end = min(params.window.end_step * params.window.splits, walk.y);
    for (var step = params.window.first_step * params.window.splits + split; step < end; step += params.window.splits) {
        let strip = strip_at(walk.x + step);
        prepare(strip);
        let previous$r = top$r;
        top$r = max(top$r, t$r_$c);
        let decay$r = weight(previous$r, top$r);
        t$r_$c = weight(t$r_$c, top$r);
        sum$r = sum$r * decay$r + (((t$r_0 + t$r_1) + (t$r_2 + t$r_3)) + ((t$r_4 + t$r_5) + (t$r_6 + t$r_7)));
        channel$r_$f *= decay$r;
        channel$r_$f += t$r_$c * v$r_$c_$f;
    }

    // Earlier dispatches covered other columns.
    let at$r = partial_slot(split, quad + $ru);
    if params.starts_sums == 0u {
        let own$r = top$r;
        top$r = max(own$r, partials[at$r]);
        let kept$r = weight(own$r, top$r);
        let earlier$r = weight(partials[at$r], top$r);
        sum$r = sum$r * kept$r + partials[at$r + 1u] * earlier$r;
        channel$r_$f = channel$r_$f * kept$r + partials[at$r + 2u + $fu] * earlier$r;
    }
    partials[at$r] = top$r;
    partials[at$r + 1u] = sum$r;
    partials[at$r + 2u + $fu] = channel$r_$f;
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let quad = params.window.first_quad + id.x * QUADS;
    if quad < params.window.end_quad {
        reduce(quad, group.y);
    }
    finish(thread);
}
