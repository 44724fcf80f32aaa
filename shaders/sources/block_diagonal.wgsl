// The source of scores for a batch of stored cost matrices, in the kernels that visit pairs. Each problem
// owns `window.lines` consecutive rows and as many columns. A row stores only its costs to its own problem's
// columns, where a point would store its coordinates.

// The index in `rows` of the first cost of this thread's rows.
var<private> row_offset: u32;

fn load_rows(vec4_index: u32) {
    row_offset = panel_offset(vec4_index, params.window.lines);
}

// Sets `tile` to start_j − K_ij, for this thread's rows i and the 8 columns j of `column_tile`.
fn score(column_tile: u32, start: mat2x4f) {
    let first = (params.window.first_column + 8u * column_tile) % params.window.lines;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] = start[c / 4u][c % 4u] - rows[row_offset + 4u * (first + c) + r];
        }
    }
}
