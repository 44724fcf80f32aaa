// The array kernel for a matrix product on matrix units (see `common/matrix_units.wgsl`):
//
//     result += factor · rows · columnsᵀ.
//
// One workgroup fills 64 rows by 64 columns.

// For each row of the left operand, the factor that undoes its scaling into f16's range. `column_units` has
// the same for the right operand.
@group(0) @binding(5) var<storage, read> row_units: array<vec4f>;
@group(0) @binding(6) var<storage, read> column_units: array<vec4f>;

var<private> tile: Tile;

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
    @builtin(subgroup_id) subgroup_index: u32,
    @builtin(num_subgroups) subgroup_count: u32,
) {
    subgroup = subgroup_index;
    subgroups = subgroup_count;
    let block = params.block;
    let first_column_tile = block.first_column_tile + 8u * group.y;
    let row_panels = vec2u(4u * group.x, (block.vec4s - 1u) / 4u);
    let column_panels = vec3u(first_column_tile / 2u, (block.end_column_tile - 1u) / 2u, 1u);
    matrix_product(
        thread,
        row_panels,
        column_panels,
        params.operand_lines,
        vec2u(params.first_line, params.end_line),
        false,
    );
    let vec4_index = 16u * group.x + 2u * (thread % 8u);
    let column_tile = first_column_tile + thread / 8u;
    if vec4_index < block.vec4s && column_tile < block.end_column_tile {
        let at = panel_offset(vec4_index, block.lines) + 32u * column_tile;
        let units = mat2x4f(column_units[2u * column_tile], column_units[2u * column_tile + 1u]);
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                result[at + 4u * c + r] +=
                    (tile[r][c] * row_units[vec4_index + r]) * (params.factor * units[c / 4u][c % 4u]);
            }
        }
    }
    finish(thread);
}
