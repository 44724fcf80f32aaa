// In a second product, each pair counts with its weight.

fn pair_factor(squared_distance: vec4f) -> vec4f {
    return vec4f(1.0);
}
