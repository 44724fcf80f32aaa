// The merge kernel of passes whose result the host reads back. One thread writes 2 + CHANNELS vec4fs for one
// vec4 of rows: the maximum scores, the sums of weights, and each channel's sums. The host takes the
// logarithm in f64.

fn write(id: vec2u, all: Merged) {
    let vec4_index = id.x;
    let at = params.result_offset + partial_offset(0u, vec4_index);
    result[at] = all.top;
    result[at + 1u] = all.sum;
    for (var f = 0u; f < CHANNELS; f++) {
        result[at + 2u + f] = all.channels[f];
    }
}
