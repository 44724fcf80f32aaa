// The online reduction, with each thread loading its own rows and columns into registers.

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
