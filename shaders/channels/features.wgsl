// One channel for each feature of the columns.

fn add_channels(strip: u32) {
    add_features(strip);
}
