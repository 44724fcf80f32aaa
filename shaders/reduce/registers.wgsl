// The main loop of the register-tiled reduction kernel, in which each thread loads its own rows and columns.
// `online.wgsl` accumulates the log-sum-exp, and a piece from `channels/` accumulates any weighted sums.

// Accumulates `top`, `sum` and `channels` for the rows from `vec4_index` on, over one split of the columns.
fn reduce(vec4_index: u32, split: u32) {
    load_rows(vec4_index);
    start_walk(vec4_index, split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        score_column_tile(column_tile);
        add_tile();
        add_channels(column_tile);
    }
}
