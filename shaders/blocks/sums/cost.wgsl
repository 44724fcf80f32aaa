// The piece of the block reduction that sums the transport cost along each row, as its one channel (weighted
// sum). K is the cost in kernel units, and `offsets` restores the constant that the host subtracted from each
// column:
//
//     channel_i = Σ_j weight_ij · (K_ij + offsets_j).

@group(0) @binding(7) var<storage, read> offsets: array<vec4f>;

// Returns the running cost sums `earlier` of four rows, rescaled to their new maximum scores, plus the
// weighted costs of the 8 columns in `terms`.
fn updated_channels(earlier: Channels, terms: TileTerms) -> Channels {
    let offset = mat2x4f(offsets[2u * terms.column_tile], offsets[2u * terms.column_tile + 1u]);
    var total = earlier[0] * terms.decay;
    for (var c = 0u; c < TILE_COLUMNS; c++) {
        total += terms.weights[c] * (offset[c / 4u][c % 4u] - terms.minus_costs[c]);
    }
    return Channels(total);
}
