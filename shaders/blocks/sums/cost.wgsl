// One channel: the cost of the pair plus its column's offset.

@group(0) @binding(7) var<storage, read> offsets: array<vec4f>;

fn with_strip(earlier: Channels, strip: Strip) -> Channels {
    let offset = mat2x4f(offsets[2u * strip.index], offsets[2u * strip.index + 1u]);
    var total = earlier[0] * strip.decay;
    for (var c = 0u; c < STRIP; c++) {
        total += strip.weights[c] * (offset[c / 4u][c % 4u] - strip.minus_costs[c]);
    }
    return Channels(total);
}
