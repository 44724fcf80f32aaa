// The representation of a partial log-sum-exp, shared by the reductions and the kernels that merge them.
//
// For each split (subset of the columns) and each vec4 of rows, `partials` holds 2 + CHANNELS vec4fs:
//
//     top       = the row's maximum score in the split
//     sum       = Σ_j w_j, where w_j = 2^(inverse_temperature · (score_j − top))
//     channel f = Σ_j w_j · (the pair's value in channel f)

// A floor on a row's sum of weights in a log-sum-exp, so that its logarithm and its reciprocal are finite. A
// sum underflows only through the rounding of scores larger than 10⁸ ε.
const SMALLEST_SUM = 1e-30;

// log₂(e) / ε in kernel units, for the current pass. Each entry point copies it from the pass's state.
var<private> inverse_temperature: f32;

// Returns the index in `partials` of the partial log-sum-exp of four rows over one split (subset) of the
// columns. It starts with their maximum scores, followed by the sums of weights and any weighted sums of
// costs or features.
fn partial_offset(split: u32, vec4_index: u32) -> u32 {
    return (split * params.vec4s + vec4_index) * (2u + CHANNELS);
}

// Returns 2^(inverse_temperature · (score − top)), for `top` ≥ `score`. Subtracting before scaling keeps the
// result at most 1.
fn weight(score: vec4f, top: vec4f) -> vec4f {
    return exp2((score - top) * inverse_temperature);
}

// Returns the index in `partials` of four rows' weighted sums of one feature, when a block reduction applies
// the plan to a matrix of features. These follow all the other partial sums. The eight splits (subsets of the
// columns) of a workgroup share one maximum score and one set of feature sums, hence `split / 8`.
fn product_offset(split: u32, vec4_index: u32, feature: u32) -> u32 {
    return partial_offset(params.window.splits, 0u)
        + (split / 8u * params.window.features + feature) * params.vec4s + vec4_index;
}
