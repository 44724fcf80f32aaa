// The softmin alone. Each piece in this folder scores a column tile, and then adds the weights in `tile` to the channels.

fn score_column_tile(column_tile: u32) {
    score(column_tile, column_tile_bias(column_tile));
}

fn add_channels(column_tile: u32) {}
