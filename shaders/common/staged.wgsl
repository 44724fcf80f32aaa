// A tile of 64 rows by 64 columns of a matrix product, staged in workgroup memory. Each number that is loaded from
// global memory serves 64 multiply-adds: an eighth of a byte each.
//
// Thread t holds the vec4s 2(t mod 8) and the next, against the column tile t / 8.

// Leaves the sums of `add_term` over `line_range` in `tile`. Each operand has `lines` lines in a panel, and is given as
// the tile's first vec4 and the operand's number of vec4s. The columns also have the step from one of the tile's four
// panels to the next.
fn staged_product(thread: u32, row_vec4s: vec2u, column_vec4s: vec3u, lines: u32, line_range: vec2u) {
    // Past an operand's end, its last vec4 is loaded again and the result is not used.
    let row_at = slot(min(row_vec4s.x + thread % 16u, row_vec4s.y - 1u), lines);
    let column_vec4 = column_vec4s.x + 4u * column_vec4s.z * (thread % 16u / 4u) + thread % 4u;
    let column_at = slot(min(column_vec4, column_vec4s.y - 1u), lines);
    tile = Tile();
    for (var first = line_range.x; first < line_range.y; first += STAGED_LINES) {
        for (var half = 0u; half < HALVES; half++) {
            let line = first + thread / 16u + 4u * half;
            let offset = 4u * min(line, line_range.y - 1u);
            staged_rows[thread + 64u * half] = select(vec4f(0.0), rows[row_at + offset], line < line_range.y);
            staged_columns[thread + 64u * half] = select(vec4f(0.0), columns[column_at + offset], line < line_range.y);
        }
        workgroupBarrier();
        for (var line = 0u; line < STAGED_LINES; line++) {
            add_staged_line(thread, line);
        }
        workgroupBarrier();
    }
}

fn add_staged_line(thread: u32, line: u32) {
    let at = 16u * line + 2u * (thread / 8u);
    let y = mat2x4f(staged_columns[at], staged_columns[at + 1u]);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let x = staged_rows[16u * line + 2u * (thread % 8u) + r];
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] = add_term(tile[r][c], x, y[c / 4u][c % 4u]);
        }
    }
}
