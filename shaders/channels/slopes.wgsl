// One channel for each feature of the columns, times the cost's derivative in the squared distance.

fn add_channels(column_tile: u32) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            // A cost with a corner has the subgradient 0 where two points meet.
            let square = squared_distances[r][c];
            tile[r][c] *= select(vec4f(0.0), slope(max(square, vec4f(1e-20))), square > vec4f(1e-20));
        }
    }
    add_features(column_tile);
}
