// The array kernel that forms a dense plan by scaling the rows and columns of a Gibbs kernel:
//
//     result_ij = exp(row_logs_i + column_logs_j − costs_ij).
//
// Padding rows and columns have the log −FAR, and so come out as 0. One thread fills 4 rows by 8 columns.
// `tile.wgsl` has the entry point.

struct Params {
    @size(16) block: Block,
}

@group(0) @binding(3) var<storage, read> costs: array<vec4f>;
@group(0) @binding(4) var<storage, read> row_logs: array<vec4f>;
@group(0) @binding(5) var<storage, read> column_logs: array<f32>;

// Entries of the dense plan whose natural log is under this (about 10⁻³⁰) are flushed to 0, to keep subnormal
// numbers out of later products. Logs above −MIN_LOG are clamped to it.
const MIN_LOG = -69.0;

fn fill(vec4_index: u32, column_tile: u32, at: u32) {
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        let logs = column_logs[8u * column_tile + c] - costs[at + 4u * c] + row_logs[vec4_index];
        let entries = exp(clamp(logs, vec4f(MIN_LOG), vec4f(-MIN_LOG)));
        result[at + 4u * c] = select(vec4f(0.0), entries, logs > vec4f(MIN_LOG));
    }
}
