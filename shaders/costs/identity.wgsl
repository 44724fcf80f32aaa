// The cost function K(q) = q, for costs that are a plain sum q over the coordinates: squared Euclidean,
// cityblock, and minus the inner product.

// Whether the cost is just the sum of its per-coordinate terms, so that a kernel can accumulate them directly
// onto the bias.
const ADDITIVE = true;

fn cost(q: vec4f) -> vec4f {
    return q;
}
