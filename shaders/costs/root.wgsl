// The Euclidean cost K = √q, where q = |x − y|², for the kernels that visit pairs.

// Whether the cost is just the sum of its per-coordinate terms, so that a kernel can accumulate them directly
// onto the bias.
const ADDITIVE = false;

fn cost(q: vec4f) -> vec4f {
    // A driver may compute sqrt as 1 / inverseSqrt, which is unreliable at 0, so 0 is handled separately.
    return select(vec4f(0.0), sqrt(max(q, vec4f(1e-37))), q > vec4f(1e-37));
}

// Returns the derivative dK/dq of the cost in the squared distance `q`, which must be positive.
fn slope(q: vec4f) -> vec4f {
    return 0.5 * inverseSqrt(q);
}
