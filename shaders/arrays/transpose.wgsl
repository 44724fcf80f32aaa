// The array kernel for a transpose, result = sourceᵀ. One thread fills 4 rows by 8 columns, as two 4 × 4
// transposes. `tile.wgsl` has the entry point.

struct Params {
    @size(16) block: Block,
    // The number of columns of the source block, including padding.
    source_lines: u32,
}

@group(0) @binding(3) var<storage, read> source: array<vec4f>;

fn fill(vec4_index: u32, column_tile: u32, at: u32) {
    // Rows of the result beyond the source's last column are padding, and stay 0.
    if 4u * vec4_index < params.source_lines {
        let start = panel_offset(2u * column_tile, params.source_lines) + 16u * vec4_index;
        for (var half = 0u; half < HALVES; half++) {
            let first = start + half;
            let block = transpose(
                mat4x4f(source[first], source[first + 4u], source[first + 8u], source[first + 12u])
            );
            for (var lane = 0u; lane < LANES; lane++) {
                result[at + 16u * half + 4u * lane] = block[lane];
            }
        }
    }
}
