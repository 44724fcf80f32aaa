// Writes the merged sums of a second product for the host, in the layout of `sums.wgsl`. A thread takes one vec4 of rows
// and one column tile of features.

fn write(id: vec2u, all: Merged) {
    let vec4_index = id.x;
    var sums: array<vec4f, TILE_COLUMNS>;
    for (var split = 0u; split < params.window.splits; split += 8u) {
        let share = weight(partials[partial_slot(split, vec4_index)], all.top);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            sums[c] += share * partials[product_slot(split, vec4_index, 8u * id.y + c)];
        }
    }
    let at = vec4_index * (2u + params.window.features);
    if id.y == 0u {
        result[at] = all.top;
        result[at + 1u] = all.sum;
    }
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        result[at + 2u + 8u * id.y + c] = sums[c];
    }
}
