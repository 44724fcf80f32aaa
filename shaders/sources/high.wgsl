// Points in any dimension, tiled like a matrix product: each coordinate that is loaded serves a whole
// row or column of the tile.

var<private> row_slot: u32;

fn load_rows(vec4_index: u32) {
    row_slot = slot(vec4_index, params.window.lines);
}

fn score(column_tile: u32, start: mat2x4f) {
    let column_slot = slot(2u * column_tile, params.window.lines);
    tile = Tile();
    for (var line = 0u; line < 4u * params.window.lines; line += 4u) {
        let y = mat2x4f(columns[column_slot + line], columns[column_slot + line + 1u]);
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            let x = rows[row_slot + line + r];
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
