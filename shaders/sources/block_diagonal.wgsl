// The cost matrices of a batch. Each has a slot of `lines` rows and columns, and a row's coordinates are its
// costs within its own slot.

var<private> row_slot: u32;

fn load_rows(vec4_index: u32) {
    row_slot = slot(vec4_index, params.window.lines);
}

fn score(column_tile: u32, start: mat2x4f) {
    let first = (params.window.first_column + 8u * column_tile) % params.window.lines;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] = start[c / 4u][c % 4u] - rows[row_slot + 4u * (first + c) + r];
        }
    }
}
