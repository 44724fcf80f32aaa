// Writes the merged sums of a second product for the host, in the layout of `sums.wgsl`. A thread takes one quad of rows
// and one strip of features.

fn write(id: vec2u, all: Merged) {
    let quad = id.x;
    var sums: array<vec4f, STRIP>;
    for (var split = 0u; split < params.window.splits; split += 8u) {
        let share = weight(partials[partial_slot(split, quad)], all.top);
        for (var c = 0u; c < STRIP; c++) {
            sums[c] += share * partials[product_slot(split, quad, 8u * id.y + c)];
        }
    }
    let at = quad * (2u + params.window.features);
    if id.y == 0u {
        result[at] = all.top;
        result[at + 1u] = all.sum;
    }
    for (var c = 0u; c < STRIP; c++) {
        result[at + 2u + 8u * id.y + c] = sums[c];
    }
}
