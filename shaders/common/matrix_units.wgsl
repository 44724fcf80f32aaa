// A matrix product on matrix units (cooperative matrices, or tensor cores), which multiply SIDE × SIDE
// fragments of f16 and accumulate in f32. The block reductions and `arrays/matrix_units_product.wgsl` use it.
// A workgroup computes a block of 64 rows by 64 columns, and each thread ends with the same 8 × 8 part of the
// block as in `staged.wgsl`.
//
// `halves.wgsl` has split each coordinate into two f16, high + low. Then, to 22 bits,
//
//     x·y = x_high·y_high + x_high·y_low + x_low·y_high.
//
// A rough product computes only the first term, and is accurate to 11 bits. `shader.rs` defines SIDE and the
// fragment types `Rows`, `Columns` and `Sums`.

// The row points split into f16 halves, in panels of 16 points. A panel holds the high halves of all the
// coordinates and then the low halves, each padded to a multiple of SIDE coordinates. `columns` has the same
// layout.
@group(0) @binding(3) var<storage, read> rows: array<f16>;
@group(0) @binding(4) var<storage, read> columns: array<f16>;

// The inner products of a block of 64 rows by 64 columns, in column-major order. Matrix units store them
// here, and each thread then reads its own part.
var<workgroup> products: array<f32, 64u * 64u>;

// On matrix units, a subgroup computes one square of 2 × 2 fragments (SIDE × SIDE matrices) at a time. This
// is the number of such squares along each edge of the workgroup's 64 × 64 block.
const SQUARES = 32u / SIDE;

// This thread's subgroup index, and the number of subgroups in the workgroup, both set by the entry point.
// The subgroup size cannot be chosen, so the block's squares are distributed over however many subgroups
// there are.
var<private> subgroup: u32;
var<private> subgroups: u32;

// Returns the index, in f16 elements, of the matrix units' operand fragment that starts `offset` points into
// a block of 64. The block's panels of 16 points start at `first_panel` and are `panel_stride` apart, and a
// panel past the operand's end is clamped to `last_panel`. `lines` is the padded number of coordinates per
// point.
fn fragment_at(first_panel: u32, panel_stride: u32, last_panel: u32, offset: u32, lines: u32) -> u32 {
    return min(first_panel + offset / 16u * panel_stride, last_panel) * 32u * lines + offset % 16u;
}

// Computes one square of 2 × 2 fragments of a product on matrix units, and stores it in `products` at index
// `corner`. `row_at` and `column_at` are the start indices of each operand's two fragments. Each number is a
// high plus a low f16: `low` is the offset from one to the other, and `span` is the range of coordinates to
// sum over, both in f16 elements. `is_rough` skips the terms that involve a low part.
fn multiply_square(row_at: vec2u, column_at: vec2u, corner: u32, span: vec2u, low: u32, is_rough: bool) {
    var sums_00: Sums;
    var sums_01: Sums;
    var sums_10: Sums;
    var sums_11: Sums;
    // Each operand is a high plus a low f16. Accumulate the small high × low terms first, because matrix
    // units may round their sums towards 0.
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

// Loads two fragments of rows and two of columns, and adds their four products to the four accumulators.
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

// Sets `tile` to this thread's part of a 64 × 64 block of inner products, still multiplied by the operands'
// f16 scale factors. Every thread of the workgroup must call it.
//
// - `row_panels` is (the block's first panel of 16 rows, the last panel of `rows`).
// - `column_panels` is the same pair for `columns`, then the stride between the block's four panels.
// - `line_range` is the coordinates to sum over, out of `unpadded_lines`. It starts at a multiple of SIDE.
// - `is_rough` selects the 11-bit product of the high halves alone.
fn matrix_product(
    thread: u32,
    row_panels: vec2u,
    column_panels: vec3u,
    unpadded_lines: u32,
    line_range: vec2u,
    is_rough: bool,
) {
    let lines = (unpadded_lines + SIDE - 1u) / SIDE * SIDE;
    for (var square = subgroup; square < SQUARES * SQUARES; square += subgroups) {
        let row = 2u * SIDE * (square % SQUARES);
        let column = 2u * SIDE * (square / SQUARES);
        var row_at: vec2u;
        var column_at: vec2u;
        for (var half = 0u; half < HALVES; half++) {
            row_at[half] = fragment_at(row_panels.x, 1u, row_panels.y, row + half * SIDE, lines);
            column_at[half] =
                fragment_at(column_panels.x, column_panels.z, column_panels.y, column + half * SIDE, lines);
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
