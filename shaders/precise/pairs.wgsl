// The entry point and main loop of the precise kernels, which compute the scores bias_j − K_ij in extended
// precision (`Wide`: f64, or a pair of f32). They are used when f32 is too coarse for a certificate, or for
// the exact solver's pricing.
//
// One thread scans four rows, one after another, against one split (subset) of the columns, and the host
// merges the splits. `softmin.wgsl` or `best.wgsl` defines `start_row`, `visit` and `end_row`.

struct Params {
    @size(64) window: Window,
    // The numbers of rows and of columns, including padding.
    rows: u32,
    columns: u32,
    // 1 if this is the pass's first dispatch over these rows, and so initialises `results`. 0 if it continues
    // from them.
    starts: u32,
    // The inverse temperature β as the sum of two f32, high + low, for extra precision. A pair's weight is
    // 2^(β · score).
    inverse_temperature_high: f32,
    inverse_temperature_low: f32,
}

@group(0) @binding(2) var<storage, read_write> results: array<Wide>;
// The row points, with coordinate k of row i at index k · params.rows + i. `columns` is laid out likewise.
@group(0) @binding(3) var<storage, read> rows: array<Wide>;
@group(0) @binding(4) var<storage, read> columns: array<Wide>;
@group(0) @binding(5) var<storage, read> bias: array<Wide>;

// The sums of the cost's per-coordinate terms, for the current row against the 8 columns of a column tile.
var<private> costs: array<Wide, TILE_COLUMNS>;

fn widened(x: f32) -> Wide {
    return wide(x, 0.0);
}

fn minus(x: Wide, y: Wide) -> Wide {
    return plus(x, -y);
}

// Calls `visit` with the extended-precision score of `row` against each column in one split (subset) of the
// columns. `result` is the index of this (split, row) pair's record in `results`.
fn scan_row(row: u32, split: u32, result: u32) {
    start_walk(row / 4u, split);
    if params.starts == 0u && !has_column_tile() {
        return;
    }
    start_row(result);
    while has_column_tile() {
        let first = 8u * next_column_tile();
        costs = array<Wide, TILE_COLUMNS>();
        for (var line = 0u; line < params.window.lines; line++) {
            let x = rows[line * params.rows + row];
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                costs[c] = plus(costs[c], wide_term(x, columns[line * params.columns + first + c]));
            }
        }
        for (var column = first; column < first + 8u; column++) {
            var total = costs[0];
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                total = select(total, costs[c], column == first + c);
            }
            visit(column, minus(bias[column], wide_cost(total)));
        }
    }
    end_row(result);
}

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    let vec4_index = params.window.first_vec4 + id.x;
    for (var row = 4u * vec4_index; row < 4u * min(vec4_index + 1u, params.window.end_vec4); row++) {
        scan_row(row, group.y, group.y * params.rows + row);
    }
    finish(thread);
}
