// K = −x·y. The host keeps |x|² and |y|².

fn add_term(sum: vec4f, x: vec4f, y: f32) -> vec4f {
    return sum + x * y;
}
