// The stored costs of just the tiles that are listed. It takes the walk of `columns/listed.wgsl`.

var<private> row_quad: u32;

fn load_rows(quad: u32) {
    row_quad = quad;
}

fn score(strip: u32, start: mat2x4f) {
    let at = stored_tile(row_quad, strip);
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            tile[r][c] = start[c / 4u][c % 4u] - rows[at + 4u * c + r];
        }
    }
}
