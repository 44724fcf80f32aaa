// A shared-memory tiled matrix product, used by the block reductions and by `arrays/staged_product.wgsl`. A
// workgroup computes a block of 64 rows by 64 columns from operands that it stages in workgroup memory. Each
// number loaded from global memory serves 64 multiply-adds, so a multiply-add costs 1/8 byte of traffic.
//
// Thread t accumulates 8 rows (vec4s 2(t mod 8) and 2(t mod 8) + 1) against 8 columns (column tile t / 8).

// Sets `tile` to this thread's part of a product of 64 rows by 64 columns, tiled through workgroup memory:
// each pair's sum of `add_term` over the coordinates in `line_range`, out of `lines` per point. Every thread
// of the workgroup must call it.
//
// - `row_vec4s` is (the block's first vec4 of rows, the number of vec4s in `rows`).
// - `column_vec4s` is the same pair for `columns`, then the stride between the block's four panels of 16
//   columns, which is 1 unless the pass samples the columns.
fn staged_product(thread: u32, row_vec4s: vec2u, column_vec4s: vec3u, lines: u32, line_range: vec2u) {
    // Indices past the end of an operand are clamped to its last vec4. The caller discards those results.
    let row_at = panel_offset(min(row_vec4s.x + thread % 16u, row_vec4s.y - 1u), lines);
    let column_vec4 = column_vec4s.x + 4u * column_vec4s.z * (thread % 16u / 4u) + thread % 4u;
    let column_at = panel_offset(min(column_vec4, column_vec4s.y - 1u), lines);
    tile = Tile();
    for (var first = line_range.x; first < line_range.y; first += STAGED_LINES) {
        for (var half = 0u; half < HALVES; half++) {
            let line = first + thread / 16u + 4u * half;
            let offset = 4u * min(line, line_range.y - 1u);
            staged_rows[thread + 64u * half] = select(vec4f(0.0), rows[row_at + offset], line < line_range.y);
            staged_columns[thread + 64u * half] =
                select(vec4f(0.0), columns[column_at + offset], line < line_range.y);
        }
        workgroupBarrier();
        for (var line = 0u; line < STAGED_LINES; line++) {
            add_staged_line(thread, line);
        }
        workgroupBarrier();
    }
}

// Adds the term of one coordinate, number `line` of those staged in workgroup memory, to each of this
// thread's 8 × 8 pairs in `tile`.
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
