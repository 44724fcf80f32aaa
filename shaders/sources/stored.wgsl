// A block of a cost matrix, in which a row's coordinates are its costs.

var<private> row_slot: u32;

fn load_rows(quad: u32) {
    row_slot = slot(quad, params.window.lines);
}

fn score(strip: u32, start: mat2x4f) {
    t$r_$c = start[$c / 4][$c % 4] - rows[row_slot + 4u * (8u * strip + $cu) + $ru];
}
