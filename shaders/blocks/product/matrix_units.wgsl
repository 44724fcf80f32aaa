// A block's inner products on matrix units, which multiply square fragments of f16 into f32.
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

var<private> subgroup: u32;
var<private> subgroups: u32;

// Where the fragment starts that is `offset` points into a block. Past an operand's end its last panel is taken again.
fn fragment_at(first_panel: u32, panel_stride: u32, last_panel: u32, offset: u32, lines: u32) -> u32 {
    return min(first_panel + offset / 16u * panel_stride, last_panel) * 32u * lines + offset % 16u;
}

// `row_at` and `column_at` are where the square's two fragments of each operand start, and `corner` is its place in
// `products`.
fn multiply_square(row_at: vec2u, column_at: vec2u, corner: u32, lines: u32, is_rough: bool) {
    var sums_00: Sums;
    var sums_01: Sums;
    var sums_10: Sums;
    var sums_11: Sums;
    let low = 16u * lines;
    // The small terms come first, as matrix units may round their sums towards 0.
    for (var at = select(0u, low, is_rough); at < low; at += 16u * SIDE) {
        add_products(&sums_00, &sums_01, &sums_10, &sums_11, row_at + at + low, column_at + at);
        add_products(&sums_00, &sums_01, &sums_10, &sums_11, row_at + at, column_at + at + low);
    }
    for (var at = 0u; at < low; at += 16u * SIDE) {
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

fn block_product(row_panel: u32, column_panel: u32, panel_stride: u32, is_rough: bool) {
    let lines = (params.window.lines + SIDE - 1u) / SIDE * SIDE;
    let last_panels = vec2u((params.window.end_quad - 1u) / 4u, (params.window.strips - 1u) / 2u);
    for (var square = subgroup; square < SQUARES * SQUARES; square += subgroups) {
        let row = 2u * SIDE * (square % SQUARES);
        let column = 2u * SIDE * (square / SQUARES);
        var row_at: vec2u;
        var column_at: vec2u;
        for (var half = 0u; half < HALVES; half++) {
            row_at[half] = fragment_at(row_panel, 1u, last_panels.x, row + half * SIDE, lines);
            column_at[half] = fragment_at(column_panel, panel_stride, last_panels.y, column + half * SIDE, lines);
        }
        multiply_square(row_at, column_at, 64u * column + row, lines, is_rough);
    }
    workgroupBarrier();
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            let at = 4u * (16u * (8u * (thread / 8u % 8u) + c) + 2u * (thread % 8u) + r);
            let own = vec4f(products[at], products[at + 1u], products[at + 2u], products[at + 3u]);
            tile[r][c] = params.product_scale * own;
        }
    }
    workgroupBarrier();
}

// A subgroup's size cannot be set, so the squares are dealt among as many as there are.
@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) own_thread: u32,
    @builtin(subgroup_id) own_subgroup: u32,
    @builtin(num_subgroups) subgroup_count: u32,
) {
    thread = own_thread;
    subgroup = own_subgroup;
    subgroups = subgroup_count;
    reduce_blocks(group);
}
