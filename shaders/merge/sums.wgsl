// Writes each quad's merged sums for the host, which takes the logarithm in f64.

fn write(id: vec2u, all: Merged) {
    let quad = id.x;
    let at = params.result_offset + partial_slot(0u, quad);
    result[at] = all.top;
    result[at + 1u] = all.sum;
    for (var f = 0u; f < CHANNELS; f++) {
        result[at + 2u + f] = all.channels[f];
    }
}
