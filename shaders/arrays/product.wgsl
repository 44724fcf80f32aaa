// result += factor · left · rightᵀ
// The tile stays in registers, and the threads of a workgroup read the same eight rows of `right`.

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(vec4_index: u32, column_tile: u32, at: u32) {
    let left_slot = slot(vec4_index, params.operand_lines);
    let right_slot = slot(2u * column_tile, params.operand_lines);
    var sums: Tile;
    for (var k = 4u * params.first_line; k < 4u * params.end_line; k += 4u) {
        let y = mat2x4f(right[right_slot + k], right[right_slot + k + 1u]);
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            let x = left[left_slot + k + r];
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
