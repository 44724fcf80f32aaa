// The cost matrices of a batch. Each has a slot of `lines` rows and columns, and a row's coordinates are its
// costs within its own slot.

var<private> row_slot: u32;

fn load_rows(quad: u32) {
    row_slot = slot(quad, params.window.lines);
}

fn score(strip: u32, start: mat2x4f) {
    let first = (params.window.first_column + 8u * strip) % params.window.lines;
    t$r_$c = start[$c / 4][$c % 4] - rows[row_slot + 4u * (first + $cu) + $ru];
}
