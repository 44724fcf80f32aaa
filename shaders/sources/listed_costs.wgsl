// The stored costs of just the tiles that are listed. It takes the walk of `columns/listed.wgsl`.

var<private> row_quad: u32;

fn load_rows(quad: u32) {
    row_quad = quad;
}

fn score(strip: u32, start: mat2x4f) {
    let at = stored_tile(row_quad, strip);
    t$r_$c = start[$c / 4][$c % 4] - rows[at + 4u * $cu + $ru];
}
