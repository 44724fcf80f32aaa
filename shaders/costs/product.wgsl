// The per-coordinate term of the inner-product cost K = −x·y, and of the staged array product. `add_term`
// accumulates x·y, for four rows against one column. When this cost stands in for the squared distance, the
// host adds the terms in |x|² and |y|².

fn add_term(sum: vec4f, x: vec4f, y: f32) -> vec4f {
    return sum + x * y;
}
