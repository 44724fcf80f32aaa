// Adds a strip to a thread's own running sums. A further piece defines `with_strip`, which adds it to the channels.

// One quad of rows against one strip.
struct Strip {
    quad: u32,
    index: u32,
    minus_costs: array<vec4f, STRIP>,
    weights: array<vec4f, STRIP>,
    total: vec4f,
    // The factor that takes the earlier sums to the new top, and the earlier sum of weights after it.
    decay: vec4f,
    earlier: vec4f,
}

fn add_strip(place: Place, start: mat2x4f) {
    for (var r = 0u; r < QUADS; r++) {
        let previous = top[r];
        var weights: array<vec4f, STRIP>;
        for (var c = 0u; c < STRIP; c++) {
            weights[c] = tile[r][c] + start[c / 4u][c % 4u];
            top[r] = max(top[r], weights[c]);
        }
        var total = vec4f(0.0);
        for (var c = 0u; c < STRIP; c++) {
            weights[c] = weight(weights[c], top[r]);
            total += weights[c];
        }
        let decay = weight(previous, top[r]);
        let earlier = sum[r] * decay;
        channels[r] = with_strip(channels[r], Strip(place.quad + r, place.strip, tile[r], weights, total, decay, earlier));
        sum[r] = earlier + total;
    }
}
