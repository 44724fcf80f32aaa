// The source of scores for a stored cost matrix, in the kernels that visit pairs. `rows` holds a block of the
// matrix in panels of 16 rows, with K_ij where a point would store its coordinate j.

// The index in `rows` of the first cost of this thread's rows.
var<private> row_offset: u32;

fn load_rows(vec4_index: u32) {
    row_offset = panel_offset(vec4_index, params.window.lines);
}

// Sets `tile` to start_j − K_ij, for this thread's rows i and the 8 columns j of `column_tile`.
fn score(column_tile: u32, start: mat2x4f) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] = start[c / 4u][c % 4u] - rows[row_offset + 4u * (8u * column_tile + c) + r];
        }
    }
}
