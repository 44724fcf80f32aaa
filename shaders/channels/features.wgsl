// One channel for each feature of the columns.

@group(0) @binding(7) var<storage, read> features: array<vec4f>;

var<private> v$r_$c_$f: f32;

fn prepare(strip: u32) {
    score(strip, strip_bias(strip));
    let at = slot(2u * strip, CHANNELS);
    let values$f = mat2x4f(features[at + 4u * $fu], features[at + 4u * $fu + 1u]);
    v$r_$c_$f = values$f[$c / 4][$c % 4];
}
