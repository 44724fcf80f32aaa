// The piece of the block reduction that loads a 64 × 64 block of a stored cost matrix instead of computing
// it. `rows` holds the matrix in panels of 16 rows, with K_ij where a point would store its coordinate j.

// Sets `tile` to this thread's part of minus the stored costs of 64 rows and 64 columns, which start at the
// given panels of 16 points. The four column panels are `panel_stride` apart. `is_rough`, which allows low
// accuracy on matrix units, is ignored.
fn block_product(row_panel: u32, column_panel: u32, panel_stride: u32, is_rough: bool) {
    let window = params.window;
    let vec4_index = min(4u * row_panel + 2u * (thread % 8u), window.end_vec4 - 2u);
    let column_tile =
        min(2u * (column_panel + panel_stride * (thread / 16u)) + thread / 8u % 2u, window.column_tiles - 1u);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] = -rows[panel_offset(vec4_index, window.lines) + 4u * (8u * column_tile + c) + r];
        }
    }
}
