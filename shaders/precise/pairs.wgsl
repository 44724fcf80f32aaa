// Passes in wide numbers, for a certificate that f32 is too coarse for. A thread takes a quad of rows, one after another,
// against one split of the columns. The kernel defines `start_row`, `visit` and `end_row`, and the host merges the splits.

struct Params {
    @size(64) window: Window,
    // The rows and the columns, with their padding.
    rows: u32,
    columns: u32,
    // 1 if `results` holds nothing yet.
    starts: u32,
    // A pair weighs 2^(sharpness · score), where the sharpness is the sum of these two.
    sharpness_high: f32,
    sharpness_low: f32,
}

@group(0) @binding(2) var<storage, read_write> results: array<Wide>;
// Coordinate after coordinate.
@group(0) @binding(3) var<storage, read> rows: array<Wide>;
@group(0) @binding(4) var<storage, read> columns: array<Wide>;
@group(0) @binding(5) var<storage, read> bias: array<Wide>;

var<private> costs: array<Wide, STRIP>;

fn widened(x: f32) -> Wide {
    return wide(x, 0.0);
}

fn minus(x: Wide, y: Wide) -> Wide {
    return plus(x, -y);
}

// `result` numbers the row among those of all the splits.
fn scan_row(row: u32, split: u32, result: u32) {
    start_walk(row / 4u, split);
    if params.starts == 0u && !has_strip() {
        return;
    }
    start_row(result);
    while has_strip() {
        let first = 8u * next_strip();
        costs = array<Wide, STRIP>();
        for (var line = 0u; line < params.window.lines; line++) {
            let x = rows[line * params.rows + row];
            for (var c = 0u; c < STRIP; c++) {
                costs[c] = plus(costs[c], wide_term(x, columns[line * params.columns + first + c]));
            }
        }
        for (var column = first; column < first + 8u; column++) {
            var total = costs[0];
            for (var c = 0u; c < STRIP; c++) {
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
    let quad = params.window.first_quad + id.x;
    for (var row = 4u * quad; row < 4u * min(quad + 1u, params.window.end_quad); row++) {
        scan_row(row, group.y, group.y * params.rows + row);
    }
    finish(thread);
}
