// A block of a cost matrix, in which a row's coordinates are its costs.

fn block_product(row_panel: u32, column_panel: u32, panel_stride: u32, is_rough: bool) {
    let window = params.window;
    let quad = min(4u * row_panel + 2u * (thread % 8u), window.end_quad - 2u);
    let strip = min(2u * (column_panel + panel_stride * (thread / 16u)) + thread / 8u % 2u, window.strips - 1u);
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            tile[r][c] = -rows[slot(quad, window.lines) + 4u * (8u * strip + c) + r];
        }
    }
}
