// The source of scores for points in more than four dimensions, in the kernels that visit pairs. The loop is
// register-tiled like a matrix product: each coordinate that a thread loads serves a whole row or column of
// its tile.

// The index in `rows` of the first coordinate of this thread's rows.
var<private> row_offset: u32;

fn load_rows(vec4_index: u32) {
    row_offset = panel_offset(vec4_index, params.window.lines);
}

// Sets `tile` to start_j − K_ij, for this thread's rows i and the 8 columns j of `column_tile`.
fn score(column_tile: u32, start: mat2x4f) {
    let column_offset = panel_offset(2u * column_tile, params.window.lines);
    tile = Tile();
    for (var line = 0u; line < 4u * params.window.lines; line += 4u) {
        let y = mat2x4f(columns[column_offset + line], columns[column_offset + line + 1u]);
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            let x = rows[row_offset + line + r];
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                tile[r][c] = add_term(tile[r][c], x, y[c / 4u][c % 4u]);
            }
        }
    }
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            squared_distances[r][c] = -tile[r][c];
            tile[r][c] = start[c / 4u][c % 4u] - cost(squared_distances[r][c]);
        }
    }
}
