// The main loop of the register-tiled reduction kernel, in which each thread loads its own rows and columns.
// `online.wgsl` accumulates the log-sum-exp, and a piece from `channels/` accumulates any weighted sums.

// Accumulates the online log-sum-exp (`top` and `sum`), and any weighted sums of costs or features
// (`channels`), for this thread's rows from `vec4_index` on, over one split (subset) of the columns.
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
