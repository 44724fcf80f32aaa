// The merge kernel for the feature sums of `blocks/sums/features.wgsl`. One thread merges 8 features (group
// `id.y`) of one vec4 of rows (`id.x`). For each vec4 of rows, the result holds the maximum scores, the sums
// of weights, and then each feature's weighted sums, as in `sums.wgsl`.

fn write(id: vec2u, all: Merged) {
    let vec4_index = id.x;
    var sums: array<vec4f, TILE_COLUMNS>;
    for (var split = 0u; split < params.window.splits; split += 8u) {
        let rescale = weight(partials[partial_offset(split, vec4_index)], all.top);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            sums[c] += rescale * partials[product_offset(split, vec4_index, 8u * id.y + c)];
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
