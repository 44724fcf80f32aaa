// Points in any dimension, tiled like a matrix product: each coordinate that is loaded serves a whole
// row or column of the tile.

var<private> row_slot: u32;

fn load_rows(quad: u32) {
    row_slot = slot(quad, params.window.lines);
}

fn score(strip: u32, start: mat2x4f) {
    let column_slot = slot(2u * strip, params.window.lines);
    t$r_$c = vec4f(0.0);
    for (var line = 0u; line < 4u * params.window.lines; line += 4u) {
        let x$r = rows[row_slot + line + $ru];
        let y = mat2x4f(columns[column_slot + line], columns[column_slot + line + 1u]);
        t$r_$c = add_term(t$r_$c, x$r, y[$c / 4][$c % 4]);
    }
    q$r_$c = -t$r_$c;
    t$r_$c = start[$c / 4][$c % 4] - cost(q$r_$c);
}
