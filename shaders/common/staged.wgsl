// A tile of 64 rows by 64 columns of a matrix product, staged in workgroup memory. Each number that is loaded from
// global memory serves 64 multiply-adds: an eighth of a byte each.
//
// Thread t holds the quads 2(t mod 8) and the next, against the strip t / 8.

const STAGED_LINES = 8u;

var<workgroup> staged_rows: array<vec4f, 16u * STAGED_LINES>;
var<workgroup> staged_columns: array<vec4f, 16u * STAGED_LINES>;

// Leaves the sums of `add_term` over `line_range` in t. Each operand has `lines` lines in a panel, and is given as the
// tile's first quad and the operand's number of quads.
fn staged_product(thread: u32, row_quads: vec2u, column_quads: vec2u, lines: u32, line_range: vec2u) {
    // Past an operand's end, its last quad is loaded again and the result is not used.
    let row_at = slot(min(row_quads.x + thread % 16u, row_quads.y - 1u), lines);
    let column_at = slot(min(column_quads.x + thread % 16u, column_quads.y - 1u), lines);
    t$r_$c = vec4f(0.0);
    for (var first = line_range.x; first < line_range.y; first += STAGED_LINES) {
        let line$h = first + thread / 16u + 4u * $hu;
        let offset$h = 4u * min(line$h, line_range.y - 1u);
        staged_rows[thread + 64u * $hu] = select(vec4f(0.0), rows[row_at + offset$h], line$h < line_range.y);
        staged_columns[thread + 64u * $hu] = select(vec4f(0.0), columns[column_at + offset$h], line$h < line_range.y);
        workgroupBarrier();
        add_staged_line(thread, $cu);
        workgroupBarrier();
    }
}

fn add_staged_line(thread: u32, line: u32) {
    let x$r = staged_rows[16u * line + 2u * (thread % 8u) + $ru];
    let at = 16u * line + 2u * (thread / 8u);
    let y = mat2x4f(staged_columns[at], staged_columns[at + 1u]);
    t$r_$c = add_term(t$r_$c, x$r, y[$c / 4][$c % 4]);
}
