// One channel for each feature of the columns, times the cost's derivative in the squared distance.

fn add_channels(strip: u32) {
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            // A cost with a corner has the subgradient 0 where two points meet.
            let square = squared_distances[r][c];
            tile[r][c] *= select(vec4f(0.0), slope(max(square, vec4f(1e-20))), square > vec4f(1e-20));
        }
    }
    add_features(strip);
}
