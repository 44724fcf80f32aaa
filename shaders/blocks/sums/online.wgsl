// Adds a column tile to a thread's own running sums. A further piece defines `with_column_tile`, which adds it to the channels.

// One vec4 of rows against one column tile.
struct ColumnTile {
    vec4_index: u32,
    index: u32,
    minus_costs: array<vec4f, TILE_COLUMNS>,
    weights: array<vec4f, TILE_COLUMNS>,
    total: vec4f,
    // The factor that takes the earlier sums to the new top, and the earlier sum of weights after it.
    decay: vec4f,
    earlier: vec4f,
}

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
        channels[r] = with_column_tile(channels[r], ColumnTile(place.vec4_index + r, place.column_tile, tile[r], weights, total, decay, earlier));
        sum[r] = earlier + total;
    }
}
