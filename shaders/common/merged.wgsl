// Merges the partial log-sum-exps that a reduction left for each split (subset of the columns). The merge
// kernels and `screen/check.wgsl` use it.
//
//     top = max_s top_s,    sum = Σ_s sum_s · 2^(inverse_temperature · (top_s − top))

@group(0) @binding(3) var<storage, read> partials: array<vec4f>;

// The log-sum-exp of four rows over all their columns: each row's maximum score `top`, its sum of weights,
// and its weighted sums of costs or features (`channels`). The sums are relative to the weight of `top`.
struct Merged {
    top: vec4f,
    sum: vec4f,
    channels: Channels,
}

// Returns the log-sum-exp terms of four rows over all the columns, by merging the partial sums of every split
// (subset of the columns) at a common maximum score.
fn merged(vec4_index: u32) -> Merged {
    var all: Merged;
    all.top = vec4f(LOWEST);
    for (var split = 0u; split < params.window.splits; split++) {
        all.top = max(all.top, partials[partial_offset(split, vec4_index)]);
    }
    for (var split = 0u; split < params.window.splits; split++) {
        let at = partial_offset(split, vec4_index);
        let rescale = weight(partials[at], all.top);
        all.sum += rescale * partials[at + 1u];
        for (var f = 0u; f < CHANNELS; f++) {
            all.channels[f] += rescale * partials[at + 2u + f];
        }
    }
    return all;
}
