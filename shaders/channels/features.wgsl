// One channel for each feature of the columns.

fn add_channels(column_tile: u32) {
    add_features(column_tile);
}
