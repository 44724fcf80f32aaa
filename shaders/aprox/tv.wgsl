// Total variation: the softmin clamped to ±ρ, which are u and v once the origin is taken out.

fn aprox(s: vec4f, u: vec4f, v: vec4f) -> vec4f {
    return clamp(s, u, v);
}
