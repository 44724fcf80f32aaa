// The sums of a thread's QUADS quads of rows, over one split of the columns.

struct Params {
    @size(64) window: Window,
    // Quads in the chunk of rows.
    quads: u32,
    // 1 if `partials` holds nothing yet.
    starts_sums: u32,
    // Where the rows' last softmins start in the bias's buffer, in quads.
    softmin_offset: u32,
}

@group(0) @binding(2) var<storage, read_write> partials: array<vec4f>;

var<private> top$r: vec4f;
var<private> sum$r: vec4f;
var<private> channel$r_$f: vec4f;

fn clear_sums() {
    top$r = vec4f(LOWEST);
    sum$r = vec4f(0.0);
    channel$r_$f = vec4f(0.0);
}

fn store_sums(quad: u32, split: u32) {
    let at$r = partial_slot(split, quad + $ru);
    // Earlier dispatches covered other columns.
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
