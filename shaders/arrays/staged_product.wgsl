// The array kernel for a matrix product tiled through workgroup memory (see `common/staged.wgsl`):
//
//     result += factor · rows · columnsᵀ.
//
// One workgroup fills 64 rows by 64 columns.

@group(0) @binding(3) var<storage, read> rows: array<vec4f>;
@group(0) @binding(4) var<storage, read> columns: array<vec4f>;

var<private> tile: Tile;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let block = params.block;
    let first_column_tile = block.first_column_tile + 8u * group.y;
    let row_vec4s = vec2u(16u * group.x, block.vec4s);
    let column_vec4s = vec3u(2u * first_column_tile, 2u * block.end_column_tile, 1u);
    staged_product(
        thread,
        row_vec4s,
        column_vec4s,
        params.operand_lines,
        vec2u(params.first_line, params.end_line),
    );
    let vec4_index = 16u * group.x + 2u * (thread % 8u);
    let column_tile = first_column_tile + thread / 8u;
    if vec4_index < block.vec4s && column_tile < block.end_column_tile {
        let at = panel_offset(vec4_index, block.lines) + 32u * column_tile;
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                result[at + 4u * c + r] += params.factor * tile[r][c];
            }
        }
    }
    finish(thread);
}
