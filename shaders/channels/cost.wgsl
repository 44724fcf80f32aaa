// One channel: the cost of the pair plus its column's offset.

@group(0) @binding(7) var<storage, read> offsets: array<vec4f>;

var<private> pair_costs: Tile;

fn score_column_tile(column_tile: u32) {
    let offset = mat2x4f(offsets[2u * column_tile], offsets[2u * column_tile + 1u]);
    let own_bias = column_tile_bias(column_tile);
    // The cost comes first and the bias after, as a large bias would round a small cost away.
    score(column_tile, mat2x4f());
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            pair_costs[r][c] = offset[c / 4u][c % 4u] - tile[r][c];
            tile[r][c] += own_bias[c / 4u][c % 4u];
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
