// Passes in wide numbers, for a certificate that f32 is too coarse for. A thread takes a vec4 of rows, one after another,
// against one split of the columns. The kernel defines `start_row`, `visit` and `end_row`, and the host merges the splits.

struct Params {
    @size(64) window: Window,
    // The rows and the columns, with their padding.
    rows: u32,
    columns: u32,
    // 1 if `results` holds nothing yet.
    starts: u32,
    // A pair weighs 2^(inverse temperature · score), where the inverse temperature is the sum of these two.
    inverse_temperature_high: f32,
    inverse_temperature_low: f32,
}

@group(0) @binding(2) var<storage, read_write> results: array<Wide>;
// Coordinate after coordinate.
@group(0) @binding(3) var<storage, read> rows: array<Wide>;
@group(0) @binding(4) var<storage, read> columns: array<Wide>;
@group(0) @binding(5) var<storage, read> bias: array<Wide>;

var<private> costs: array<Wide, TILE_COLUMNS>;

fn widened(x: f32) -> Wide {
    return wide(x, 0.0);
}

fn minus(x: Wide, y: Wide) -> Wide {
    return plus(x, -y);
}

// `result` numbers the row among those of all the splits.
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
