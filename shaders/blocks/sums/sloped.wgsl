// In a second product, each pair counts with its weight times the cost's derivative in the squared distance. A cost with
// a corner has the subgradient 0 where two points meet.

fn pair_factor(squared_distance: vec4f) -> vec4f {
    return select(vec4f(0.0), slope(max(squared_distance, vec4f(1e-20))), squared_distance > vec4f(1e-20));
}
