// The array kernel for the inner product and the L¹ distance of two arrays. One thread computes
//
//     Σ_j left_ij · right_ij    and    Σ_j |left_ij − right_ij|
//
// for four rows i, over one segment of the columns j. The host adds up these partial sums. The dispatch's y
// index counts segments, where in the other array kernels it counts column tiles.

struct Params {
    @size(16) block: Block,
    // The number of column tiles (8 columns each) in the block.
    column_tiles: u32,
    // The number of column tiles (8 columns each) in a segment: the stretch of a row that one thread adds up
    // in f32, before the host adds up the segments.
    segment_column_tiles: u32,
}

@group(0) @binding(3) var<storage, read> left: array<vec4f>;
@group(0) @binding(4) var<storage, read> right: array<vec4f>;

fn fill(vec4_index: u32, segment: u32, unused: u32) {
    var products = vec4f(0.0);
    var gaps = vec4f(0.0);
    let first_column_tile = segment * params.segment_column_tiles;
    for (
        var column_tile = first_column_tile;
        column_tile < min(first_column_tile + params.segment_column_tiles, params.column_tiles);
        column_tile++
    ) {
        let at = panel_offset(vec4_index, params.block.lines) + 32u * column_tile;
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            let x = left[at + 4u * c];
            let y = right[at + 4u * c];
            products += x * y;
            gaps += abs(x - y);
        }
    }
    result[2u * (segment * params.block.vec4s + vec4_index)] = products;
    result[2u * (segment * params.block.vec4s + vec4_index) + 1u] = gaps;
}
