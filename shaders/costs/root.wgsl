// K = |x − y|.

const ADDITIVE = false;

fn cost(q: vec4f) -> vec4f {
    // sqrt may be computed as 1/inverseSqrt, which is unsafe at 0.
    return select(vec4f(0.0), sqrt(max(q, vec4f(1e-37))), q > vec4f(1e-37));
}

fn slope(q: vec4f) -> vec4f {
    return 0.5 * inverseSqrt(q);
}
