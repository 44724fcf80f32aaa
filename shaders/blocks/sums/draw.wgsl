// One channel: the number of a column that is drawn from the split in proportion to its weight, by reservoir sampling.
// With the splits' sums, the draws are a stratified importance sample of each row, which `screen/sampled_softmin.wgsl` reads.

fn hashed(key: u32) -> u32 {
    let x = (key ^ (key >> 16u)) * 0x7feb352du;
    let y = (x ^ (x >> 15u)) * 0x846ca68bu;
    return y ^ (y >> 16u);
}

// Four numbers in [0, 1), each uniform. The count of visited tiles seeds them, as it differs from pass to pass.
fn uniforms(first_key: u32, second_key: u32) -> vec4f {
    let seed = bitcast<u32>(pass_state.tiles_visited);
    let bits = hashed(first_key + hashed(second_key ^ seed)) + 0x9e3779b9u * vec4u(0u, 1u, 2u, 3u);
    return vec4f(bits >> vec4u(8u)) / 16777216.0;
}

fn with_column_tile(earlier: Channels, column_tile: ColumnTile) -> Channels {
    // A point along all the weight so far, measured from where this column tile's begins.
    var left = uniforms(column_tile.vec4_index, column_tile.index) * (column_tile.earlier + column_tile.total) - column_tile.earlier;
    var drawn = earlier[0];
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        drawn = select(drawn, vec4f(f32(8u * column_tile.index + c)), left >= vec4f(0.0));
        left -= column_tile.weights[c];
    }
    return Channels(drawn);
}

fn joined_channel(both: mat2x4f, scales: mat2x4f, earlier_share: vec4f, at: u32) -> vec4f {
    return select(both[0], both[1], uniforms(at, ~params.window.first_step) < earlier_share);
}
