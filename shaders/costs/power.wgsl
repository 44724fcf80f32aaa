// K = q^cost_exponent for q = |x − y|². `pow` is unsafe at 0.

const ADDITIVE = false;

fn cost(q: vec4f) -> vec4f {
    // 2^86 is just below the largest finite cost.
    let exponent = min(params.window.cost_exponent * log2(max(q, vec4f(1e-37))), vec4f(86.0));
    return select(vec4f(0.0), exp2(exponent), q > vec4f(1e-37));
}

fn slope(q: vec4f) -> vec4f {
    return params.window.cost_exponent * exp2(min((params.window.cost_exponent - 1.0) * log2(q), vec4f(86.0)));
}
