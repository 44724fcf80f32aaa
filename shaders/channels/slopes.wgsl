// One channel for each feature of the columns, times the cost's derivative in the squared distance.

@group(0) @binding(7) var<storage, read> features: array<vec4f>;

var<private> v$r_$c_$f: vec4f;

fn prepare(strip: u32) {
    score(strip, strip_bias(strip));
    let at = slot(2u * strip, CHANNELS);
    let values$f = mat2x4f(features[at + 4u * $fu], features[at + 4u * $fu + 1u]);
    // A cost with a corner has the subgradient 0 where two points meet.
    let slope$r_$c = select(vec4f(0.0), slope(max(q$r_$c, vec4f(1e-20))), q$r_$c > vec4f(1e-20));
    v$r_$c_$f = slope$r_$c * values$f[$c / 4][$c % 4];
}
