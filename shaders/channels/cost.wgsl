// One channel: the cost of the pair plus its column's offset.

@group(0) @binding(7) var<storage, read> offsets: array<vec4f>;

var<private> pair_cost$r_$c: vec4f;

fn score_strip(strip: u32) {
    let offset = mat2x4f(offsets[2u * strip], offsets[2u * strip + 1u]);
    let own_bias = strip_bias(strip);
    // The cost comes first and the bias after, as a large bias would round a small cost away.
    score(strip, mat2x4f());
    pair_cost$r_$c = offset[$c / 4][$c % 4] - t$r_$c;
    t$r_$c += own_bias[$c / 4][$c % 4];
}

fn add_channels(strip: u32) {
    channel$r_0 += t$r_$c * pair_cost$r_$c;
}
