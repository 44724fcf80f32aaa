// result = exp(row's log + column's log − cost). The logs of the padding are −FAR.

struct Params {
    @size(16) block: Block,
}

@group(0) @binding(3) var<storage, read> costs: array<vec4f>;
@group(0) @binding(4) var<storage, read> row_logs: array<vec4f>;
@group(0) @binding(5) var<storage, read> column_logs: array<f32>;

// Smaller entries are 0, so that no product with one is subnormal.
const LEAST_LOG = -69.0;

fn fill(vec4_index: u32, column_tile: u32, at: u32) {
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        let logs = column_logs[8u * column_tile + c] - costs[at + 4u * c] + row_logs[vec4_index];
        let entries = exp(clamp(logs, vec4f(LEAST_LOG), vec4f(-LEAST_LOG)));
        result[at + 4u * c] = select(vec4f(0.0), entries, logs > vec4f(LEAST_LOG));
    }
}
