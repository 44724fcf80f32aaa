// A tile of 64 rows by 64 columns of a matrix product on matrix units, which multiply square fragments of f16 into f32.
// Each thread ends with the part that it has in `staged.wgsl`.
//
// `halves.wgsl` has split each coordinate as high + low, so x·y = high·high + high·low + low·high to 22 bits. A rough
// product takes the first term alone, and has 11. `shader.rs` defines SIDE, and the fragments' types Rows, Columns and Sums.

// For each panel of 16 points: the lines of its high halves and then of its low ones, each padded to a multiple of SIDE.
@group(0) @binding(3) var<storage, read> rows: array<f16>;
@group(0) @binding(4) var<storage, read> columns: array<f16>;

// Column after column.
var<workgroup> products: array<f32, 64u * 64u>;

// A subgroup takes a square of two fragments by two at a time. A block has this many along each edge.
const SQUARES = 32u / SIDE;

// A subgroup's size cannot be set, so the squares are dealt among as many as there are. The entry point sets these.
var<private> subgroup: u32;
var<private> subgroups: u32;

// Where the fragment starts that is `offset` points into a block. Past an operand's end its last panel is taken again.
fn fragment_at(first_panel: u32, panel_stride: u32, last_panel: u32, offset: u32, lines: u32) -> u32 {
    return min(first_panel + offset / 16u * panel_stride, last_panel) * 32u * lines + offset % 16u;
}

// `row_at` and `column_at` are where the square's two fragments of each operand start, and `corner` is its place in
// `products`. `span` is the lines to sum over, and `low` the step to the low halves, both in numbers.
fn multiply_square(row_at: vec2u, column_at: vec2u, corner: u32, span: vec2u, low: u32, is_rough: bool) {
    var sums_00: Sums;
    var sums_01: Sums;
    var sums_10: Sums;
    var sums_11: Sums;
    // The small terms come first, as matrix units may round their sums towards 0.
    for (var at = select(span.x, span.y, is_rough); at < span.y; at += 16u * SIDE) {
        add_products(&sums_00, &sums_01, &sums_10, &sums_11, row_at + at + low, column_at + at);
        add_products(&sums_00, &sums_01, &sums_10, &sums_11, row_at + at, column_at + at + low);
    }
    for (var at = span.x; at < span.y; at += 16u * SIDE) {
        add_products(&sums_00, &sums_01, &sums_10, &sums_11, row_at + at, column_at + at);
    }
    coopStore(sums_00, &products[corner], 64u);
    coopStore(sums_10, &products[corner + SIDE], 64u);
    coopStore(sums_01, &products[corner + 64u * SIDE], 64u);
    coopStore(sums_11, &products[corner + 65u * SIDE], 64u);
}

fn add_products(
    sums_00: ptr<function, Sums>,
    sums_01: ptr<function, Sums>,
    sums_10: ptr<function, Sums>,
    sums_11: ptr<function, Sums>,
    row_at: vec2u,
    column_at: vec2u,
) {
    let rows_0 = coopLoad<Rows>(&rows[row_at.x], 16u);
    let rows_1 = coopLoad<Rows>(&rows[row_at.y], 16u);
    let columns_0 = coopLoadT<Columns>(&columns[column_at.x], 16u);
    let columns_1 = coopLoadT<Columns>(&columns[column_at.y], 16u);
    *sums_00 = coopMultiplyAdd(rows_0, columns_0, *sums_00);
    *sums_01 = coopMultiplyAdd(rows_0, columns_1, *sums_01);
    *sums_10 = coopMultiplyAdd(rows_1, columns_0, *sums_10);
    *sums_11 = coopMultiplyAdd(rows_1, columns_1, *sums_11);
}

// Leaves in `tile` the products of the scaled halves, over a `line_range` that starts at a multiple of SIDE. Each operand has
// `unpadded_lines` lines, and is given as the tile's first panel and the operand's last. The columns also have the step from
// one of the tile's four panels to the next.
fn matrix_product(thread: u32, row_panels: vec2u, column_panels: vec3u, unpadded_lines: u32, line_range: vec2u, is_rough: bool) {
    let lines = (unpadded_lines + SIDE - 1u) / SIDE * SIDE;
    for (var square = subgroup; square < SQUARES * SQUARES; square += subgroups) {
        let row = 2u * SIDE * (square % SQUARES);
        let column = 2u * SIDE * (square / SQUARES);
        var row_at: vec2u;
        var column_at: vec2u;
        for (var half = 0u; half < HALVES; half++) {
            row_at[half] = fragment_at(row_panels.x, 1u, row_panels.y, row + half * SIDE, lines);
            column_at[half] = fragment_at(column_panels.x, column_panels.z, column_panels.y, column + half * SIDE, lines);
        }
        multiply_square(row_at, column_at, 64u * column + row, 16u * line_range, 16u * lines, is_rough);
    }
    workgroupBarrier();
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            let at = 4u * (16u * (8u * (thread / 8u % 8u) + c) + 2u * (thread % 8u) + r);
            tile[r][c] = vec4f(products[at], products[at + 1u], products[at + 2u], products[at + 3u]);
        }
    }
    workgroupBarrier();
}
