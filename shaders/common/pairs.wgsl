// What the kernels that visit pairs share. A source defines `load_rows(quad)` and `score(strip, start)`,
// which leaves start_j − K_ij in the tile.

// The pairs of one dispatch, within a chunk of rows and a chunk of columns.
struct Window {
    first_quad: u32,
    end_quad: u32,
    // Strips in the chunk of columns.
    strips: u32,
    // This many threads share a row's columns: at each step, each takes one strip.
    splits: u32,
    first_step: u32,
    end_step: u32,
    // Lines in a panel of `rows`.
    lines: u32,
    // Where the chunk of columns starts among all the columns.
    first_column: u32,
    // Of the squared distance, for `costs/power.wgsl`.
    cost_exponent: f32,
}

@group(0) @binding(3) var<storage, read> rows: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;
@group(0) @binding(5) var<storage, read> bias: array<vec4f>;

// The tile: four rows by one column in each register.
var<private> t$r_$c: vec4f;

fn strip_bias(strip: u32) -> mat2x4f {
    return mat2x4f(bias[2u * strip], bias[2u * strip + 1u]);
}

// Its squared distances, if the cost is a function of them.
var<private> q$r_$c: vec4f;
