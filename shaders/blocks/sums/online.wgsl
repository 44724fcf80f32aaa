// The online log-sum-exp (online softmax) of the block reduction, with each thread keeping its own sums. For
// each column tile of 8 columns, with β the inverse temperature,
//
//     new_top = max(top, max_j score_j)
//     sum     = sum · 2^(β (top − new_top)) + Σ_j 2^(β (score_j − new_top)).
//
// `none.wgsl`, `cost.wgsl` or `draw.wgsl` defines `updated_channels`, which accumulates anything else.

// The costs and weights of four rows against the 8 columns of one column tile, as passed to
// `updated_channels`.
struct TileTerms {
    vec4_index: u32,
    column_tile: u32,
    minus_costs: array<vec4f, TILE_COLUMNS>,
    weights: array<vec4f, TILE_COLUMNS>,
    // Each row's sum of the 8 `weights`.
    total: vec4f,
    // The factor that rescales a row's earlier sums to its new maximum score.
    decay: vec4f,
    // Each row's sum of weights before this column tile, already rescaled to the new maximum score by
    // `decay`.
    earlier: vec4f,
}

// Adds 8 columns to the online log-sum-exp of this thread's rows, and to their channels (a cost sum or a
// sampled column, if any). `tile` holds minus the costs, and `start` the columns' biases.
fn add_column_tile(place: Place, start: mat2x4f) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        let previous = top[r];
        var weights: array<vec4f, TILE_COLUMNS>;
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            weights[c] = tile[r][c] + start[c / 4u][c % 4u];
            top[r] = max(top[r], weights[c]);
        }
        var total = vec4f(0.0);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            weights[c] = weight(weights[c], top[r]);
            total += weights[c];
        }
        let decay = weight(previous, top[r]);
        let earlier = sum[r] * decay;
        channels[r] = updated_channels(
            channels[r],
            TileTerms(place.vec4_index + r, place.column_tile, tile[r], weights, total, decay, earlier),
        );
        sum[r] = earlier + total;
    }
}
