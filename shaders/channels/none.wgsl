// The piece of the register-tiled reduction for a plain softmin, which has no channels (extra weighted sums).
//
// Every choice of channels defines `score_column_tile`, which sets `tile` to the scores, and `add_channels`,
// which is called once `tile` holds the weights.

fn score_column_tile(column_tile: u32) {
    score(column_tile, column_tile_bias(column_tile));
}

fn add_channels(column_tile: u32) {}
