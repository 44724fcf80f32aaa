// The piece of the register-tiled reduction that multiplies the weights by the columns' features, shared by
// `features.wgsl` and `slopes.wgsl`:
//
//     channel f of row i += Σ_j tile_ij · features_jf.

// The values that the plan is applied to: CHANNELS features for each column, in panels of 16 columns like the
// points' coordinates.
@group(0) @binding(7) var<storage, read> features: array<vec4f>;

fn score_column_tile(column_tile: u32) {
    score(column_tile, column_tile_bias(column_tile));
}

// Adds the features of 8 columns, times the pairs' weights in `tile`, to each row's running sums in
// `channels`. The loop over the two groups of four columns is deliberately not unrolled, so that only one
// group's features occupy registers at a time.
fn add_features(column_tile: u32) {
    var weights: array<mat4x4f, THREAD_VEC4S>;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        weights[r] = mat4x4f(tile[r][0], tile[r][1], tile[r][2], tile[r][3]);
    }
    let first = panel_offset(2u * column_tile, CHANNELS);
    for (var at = first; at < first + 2u; at++) {
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            for (var f = 0u; f < CHANNELS; f++) {
                channels[r][f] += weights[r] * features[at + 4u * f];
            }
            weights[r] = mat4x4f(tile[r][4], tile[r][5], tile[r][6], tile[r][7]);
        }
    }
}
