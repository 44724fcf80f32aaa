// The piece of the block reduction for gradients in the points' positions: the extra per-pair factor in
// `features.wgsl` is K′(|x − y|²), the derivative of the cost in the squared distance. Where two points
// coincide the cost may not be differentiable, and the subgradient 0 is used.

fn pair_factor(squared_distance: vec4f) -> vec4f {
    return select(vec4f(0.0), slope(max(squared_distance, vec4f(1e-20))), squared_distance > vec4f(1e-20));
}
