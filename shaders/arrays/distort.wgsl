// The array kernel for the Gromov-Wasserstein tensor product under a general power loss, summed directly:
//
//     result_ij += factor · Σ_kl |left_ik − right_jl|^exponent · plan_kl.
//
// One thread fills 4 rows by 8 columns. `tile.wgsl` has the entry point.

struct Params {
    @size(16) block: Block,
    // Of the Gromov-Wasserstein sum Σ_kl |left_ik − right_jl|^exponent · plan_kl, this dispatch adds the
    // terms with k in first_k..end_k.
    first_k: u32,
    end_k: u32,
    // The number of columns of `left`, including padding.
    left_lines: u32,
    // The number of columns of `right`, and of `plan`, including padding.
    right_lines: u32,
    // The numbers of rows and columns of the result, excluding padding.
    rows: u32,
    columns: u32,
    factor: f32,
    exponent: f32,
}

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;
@group(0) @binding(5) var<storage, read> plan: array<f32>;

// Returns |difference|^exponent. It uses exp2 and log2, because WGSL's `pow` is unreliable at 0.
fn power(difference: vec4f) -> vec4f {
    let gap = abs(difference);
    let exponent = max(params.exponent * log2(max(gap, vec4f(1e-30))), vec4f(-100.0));
    return select(vec4f(0.0), exp2(exponent), gap > vec4f(1e-30));
}

fn fill(vec4_index: u32, column_tile: u32, at: u32) {
    let right_offset = panel_offset(2u * column_tile, params.right_lines);
    var totals: array<vec4f, TILE_COLUMNS>;
    for (var k = params.first_k; k < params.end_k; k++) {
        let x = left[panel_offset(vec4_index, params.left_lines) + 4u * k];
        let row = 4u * panel_offset(k / 4u, params.right_lines) + k % 4u;
        var sums = array<vec4f, TILE_COLUMNS>();
        for (var l = 0u; l < params.right_lines; l++) {
            let y = mat2x4f(right[right_offset + 4u * l], right[right_offset + 4u * l + 1u]);
            let mass = plan[row + 16u * l];
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                sums[c] += mass * power(x - y[c / 4u][c % 4u]);
            }
        }
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            totals[c] += sums[c];
        }
    }
    let inside = 4u * vec4_index + vec4u(0u, 1u, 2u, 3u) < vec4u(params.rows);
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        if 8u * column_tile + c < params.columns {
            result[at + 4u * c] += select(vec4f(0.0), params.factor * totals[c], inside);
        }
    }
}
