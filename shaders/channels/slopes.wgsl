// The piece of the register-tiled reduction for gradients in the points' positions, with one channel for each
// feature f. With K′ the derivative of the cost in the squared distance,
//
//     channel f of row i = Σ_j weight_ij · K′(|x_i − y_j|²) · features_jf.

fn add_channels(column_tile: u32) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            // Where two points coincide the cost may not be differentiable, so use the subgradient 0.
            let square = squared_distances[r][c];
            tile[r][c] *= select(vec4f(0.0), slope(max(square, vec4f(1e-20))), square > vec4f(1e-20));
        }
    }
    add_features(column_tile);
}
