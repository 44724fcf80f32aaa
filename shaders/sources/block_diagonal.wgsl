// The cost matrices of a batch. Each has a slot of `lines` rows and columns, and a row's coordinates are its
// costs within its own slot.

var<private> row_slot: u32;

fn load_rows(quad: u32) {
    row_slot = slot(quad, params.window.lines);
}

fn score(strip: u32, start: mat2x4f) {
    let first = (params.window.first_column + 8u * strip) % params.window.lines;
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            tile[r][c] = start[c / 4u][c % 4u] - rows[row_slot + 4u * (first + c) + r];
        }
    }
}
