// A block of a cost matrix, in which a row's coordinates are its costs.

var<private> row_slot: u32;

fn load_rows(vec4_index: u32) {
    row_slot = slot(vec4_index, params.window.lines);
}

fn score(column_tile: u32, start: mat2x4f) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] = start[c / 4u][c % 4u] - rows[row_slot + 4u * (8u * column_tile + c) + r];
        }
    }
}
