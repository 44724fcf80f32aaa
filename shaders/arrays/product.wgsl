// The array kernel for a register-tiled matrix product:
//
//     result += factor · left · rightᵀ.
//
// One thread accumulates THREAD_VEC4S vec4s of rows by 8 columns in registers, and all the threads of a
// workgroup read the same eight rows of `right`. `tile.wgsl` has the entry point.

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(vec4_index: u32, column_tile: u32, at: u32) {
    let left_offset = panel_offset(vec4_index, params.operand_lines);
    let right_offset = panel_offset(2u * column_tile, params.operand_lines);
    var sums: Tile;
    for (var k = 4u * params.first_line; k < 4u * params.end_line; k += 4u) {
        let y = mat2x4f(right[right_offset + k], right[right_offset + k + 1u]);
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            let x = left[left_offset + k + r];
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                sums[r][c] += x * y[c / 4u][c % 4u];
            }
        }
    }
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            result[at + 4u * c + r] += params.factor * sums[r][c];
        }
    }
}
