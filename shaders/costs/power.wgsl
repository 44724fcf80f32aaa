// The power cost K = q^cost_exponent, where q = |x − y|², for the kernels that visit pairs. It is computed
// with exp2 and log2, because WGSL's `pow` is unreliable at 0.

// Whether the cost is just the sum of its per-coordinate terms, so that a kernel can accumulate them directly
// onto the bias.
const ADDITIVE = false;

fn cost(q: vec4f) -> vec4f {
    // Cap the cost at 2^86, just below 10²⁶, the largest cost that the kernels treat as finite.
    let exponent = min(params.window.cost_exponent * log2(max(q, vec4f(1e-37))), vec4f(86.0));
    return select(vec4f(0.0), exp2(exponent), q > vec4f(1e-37));
}

// Returns the derivative dK/dq of the cost in the squared distance `q`, which must be positive.
fn slope(q: vec4f) -> vec4f {
    return params.window.cost_exponent
        * exp2(min((params.window.cost_exponent - 1.0) * log2(q), vec4f(86.0)));
}
