// A block of a cost matrix, in which a row's coordinates are its costs.

var<private> row_slot: u32;

fn load_rows(quad: u32) {
    row_slot = slot(quad, params.window.lines);
}

fn score(strip: u32, start: mat2x4f) {
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            tile[r][c] = start[c / 4u][c % 4u] - rows[row_slot + 4u * (8u * strip + c) + r];
        }
    }
}
