// The cost function K(q) = q, for costs that are a plain sum q over the coordinates: squared Euclidean,
// cityblock, and minus the inner product.

// Whether `cost` is the identity, so that a kernel can accumulate the coordinates' terms directly onto the
// bias.
const ADDITIVE = true;

fn cost(q: vec4f) -> vec4f {
    return q;
}
