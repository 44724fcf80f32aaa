// One channel: the cost of the pair plus its column's offset.

@group(0) @binding(7) var<storage, read> offsets: array<vec4f>;

var<private> pair_costs: Tile;

fn score_strip(strip: u32) {
    let offset = mat2x4f(offsets[2u * strip], offsets[2u * strip + 1u]);
    let own_bias = strip_bias(strip);
    // The cost comes first and the bias after, as a large bias would round a small cost away.
    score(strip, mat2x4f());
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            pair_costs[r][c] = offset[c / 4u][c % 4u] - tile[r][c];
            tile[r][c] += own_bias[c / 4u][c % 4u];
        }
    }
}

fn add_channels(strip: u32) {
    for (var r = 0u; r < QUADS; r++) {
        for (var c = 0u; c < STRIP; c++) {
            channels[r][0] += tile[r][c] * pair_costs[r][c];
        }
    }
}
