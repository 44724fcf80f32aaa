// The piece of the block reduction that samples the kernel, by weighted reservoir sampling. For each row and
// each split (subset) of the columns, it draws one column with probability proportional to its weight. The
// single channel holds that column's index, as an f32.
//
// Together with the splits' sums of weights, the draws form a stratified importance sample of each row, which
// `screen/sampled_softmin.wgsl` reads.

// Returns a pseudo-random hash of `key`, by xorshifts and multiplications.
fn hashed(key: u32) -> u32 {
    let x = (key ^ (key >> 16u)) * 0x7feb352du;
    let y = (x ^ (x >> 15u)) * 0x846ca68bu;
    return y ^ (y >> 16u);
}

// Returns four pseudo-random numbers for the two keys, each uniform in [0, 1). The seed is the running count
// of visited tiles, because it differs from pass to pass.
fn random_uniform(first_key: u32, second_key: u32) -> vec4f {
    let seed = bitcast<u32>(pass_state.tiles_visited);
    let bits = hashed(first_key + hashed(second_key ^ seed)) + 0x9e3779b9u * vec4u(0u, 1u, 2u, 3u);
    return vec4f(bits >> vec4u(8u)) / 16777216.0;
}

// Returns the drawn column of each of four rows after one step of reservoir sampling: either the `earlier`
// draw or one of the 8 columns in `terms`, with probability proportional to weight.
fn updated_channels(earlier: Channels, terms: TileTerms) -> Channels {
    // Pick a uniform position in the row's total weight so far, measured from the start of this column tile's
    // weight. A negative position keeps the earlier draw.
    var remaining =
        random_uniform(terms.vec4_index, terms.column_tile) * (terms.earlier + terms.total) - terms.earlier;
    var drawn = earlier[0];
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        drawn = select(drawn, vec4f(f32(8u * terms.column_tile + c)), remaining >= vec4f(0.0));
        remaining -= terms.weights[c];
    }
    return Channels(drawn);
}

// Returns one of two drawn columns: that of earlier dispatches, `both[1]`, with probability `earlier_share`
// (their fraction of the row's weight), and otherwise this dispatch's, `both[0]`. `at` seeds the choice.
fn joined_channel(both: mat2x4f, scales: mat2x4f, earlier_share: vec4f, at: u32) -> vec4f {
    return select(both[0], both[1], random_uniform(at, ~params.window.first_step) < earlier_share);
}
