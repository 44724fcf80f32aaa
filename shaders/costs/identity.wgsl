// The cost is the sum over the coordinates itself.

const ADDITIVE = true;

fn cost(q: vec4f) -> vec4f {
    return q;
}
