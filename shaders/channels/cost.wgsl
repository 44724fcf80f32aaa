// The piece of the register-tiled reduction that sums the transport cost along each row, as its one channel
// (weighted sum). K is the cost in kernel units, and `offsets` restores the constant that the host subtracted
// from each column:
//
//     channel_i = Σ_j weight_ij · (K_ij + offsets_j).

@group(0) @binding(7) var<storage, read> offsets: array<vec4f>;

// The costs of the current tile's pairs in kernel units, each with its column's cost offset added back, saved
// for the weighted sum of the costs.
var<private> pair_costs: Tile;

// Sets `tile` to the scores of this thread's rows against `column_tile`, and saves the pairs' costs in
// `pair_costs`.
fn score_column_tile(column_tile: u32) {
    let offset = mat2x4f(offsets[2u * column_tile], offsets[2u * column_tile + 1u]);
    let column_bias = column_tile_bias(column_tile);
    // Compute the costs alone and add the bias afterwards, because a large bias would round a small cost
    // away.
    score(column_tile, mat2x4f());
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            pair_costs[r][c] = offset[c / 4u][c % 4u] - tile[r][c];
            tile[r][c] += column_bias[c / 4u][c % 4u];
        }
    }
}

fn add_channels(column_tile: u32) {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            channels[r][0] += tile[r][c] * pair_costs[r][c];
        }
    }
}
