// The piece of the register-tiled reduction that applies the plan to the columns' features, with one channel
// for each feature f:
//
//     channel f of row i = Σ_j weight_ij · features_jf.

fn add_channels(column_tile: u32) {
    add_features(column_tile);
}
