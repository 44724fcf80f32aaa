// One channel: the cost of the pair plus its column's offset.

@group(0) @binding(7) var<storage, read> offsets: array<vec4f>;

fn with_column_tile(earlier: Channels, column_tile: ColumnTile) -> Channels {
    let offset = mat2x4f(offsets[2u * column_tile.index], offsets[2u * column_tile.index + 1u]);
    var total = earlier[0] * column_tile.decay;
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        total += column_tile.weights[c] * (offset[c / 4u][c % 4u] - column_tile.minus_costs[c]);
    }
    return Channels(total);
}
