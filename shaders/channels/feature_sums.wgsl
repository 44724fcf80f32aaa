// Adds the columns' features to the channels, under the weights in t.

@group(0) @binding(7) var<storage, read> features: array<vec4f>;

fn score_strip(strip: u32) {
    score(strip, strip_bias(strip));
}

// A real loop over the strip's halves, so that only one half's features are in registers at a time.
fn add_features(strip: u32) {
    var weights$r = mat4x4f(t$r_0, t$r_1, t$r_2, t$r_3);
    let first = slot(2u * strip, CHANNELS);
    for (var at = first; at < first + 2u; at++) {
        channel$r_$f += weights$r * features[at + 4u * $fu];
        weights$r = mat4x4f(t$r_4, t$r_5, t$r_6, t$r_7);
    }
}
