// Total variation: the softmin clamped to ±ρ, which are `lowest` and `highest` once the origin is taken out.

fn aprox(softmin: vec4f, lowest: vec4f, highest: vec4f, unused: f32) -> vec4f {
    return clamp(softmin, lowest, highest);
}
