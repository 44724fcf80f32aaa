// The piece of the block reduction that multiplies the features by the weights alone: the extra per-pair
// factor in `features.wgsl` is 1.

fn pair_factor(squared_distance: vec4f) -> vec4f {
    return vec4f(1.0);
}
