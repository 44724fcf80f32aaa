// Writes each vec4's merged sums for the host, which takes the logarithm in f64.

fn write(id: vec2u, all: Merged) {
    let vec4_index = id.x;
    let at = params.result_offset + partial_slot(0u, vec4_index);
    result[at] = all.top;
    result[at + 1u] = all.sum;
    for (var f = 0u; f < CHANNELS; f++) {
        result[at + 2u + f] = all.channels[f];
    }
}
