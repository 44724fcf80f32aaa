// The online log-sum-exp. A partial sum is a top score and sums of weights relative to that score's.
// Each split of the columns has its own: the top, the sum of weights, then one sum per channel.

// Stands for a sum that has vanished, as only the rounding of scores of over 10⁸ ε can make it.
const SMALLEST_SUM = 1e-30;

// That of the pass, which each kernel sets as it starts.
var<private> inverse_temperature: f32;

fn partial_slot(split: u32, vec4_index: u32) -> u32 {
    return (split * params.vec4s + vec4_index) * (2u + CHANNELS);
}

// The weight of a score relative to a top at least as high. Subtracting first keeps it at most 1.
fn weight(score: vec4f, top: vec4f) -> vec4f {
    return exp2((score - top) * inverse_temperature);
}

// The sums of a second product follow all the others. The eight splits of a workgroup share one top, and one set of them.
fn product_slot(split: u32, vec4_index: u32, feature: u32) -> u32 {
    return partial_slot(params.window.splits, 0u) + (split / 8u * params.window.features + feature) * params.vec4s + vec4_index;
}
