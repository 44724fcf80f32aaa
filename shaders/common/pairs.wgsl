// What the kernels that visit pairs share. A source defines `load_rows(vec4_index)` and `score(column_tile, start)`,
// which leaves start_j − K_ij in the tile.

@group(0) @binding(5) var<storage, read> bias: array<vec4f>;

var<private> tile: Tile;
// The tile's squared distances, if the cost is a function of them.
var<private> squared_distances: Tile;

fn column_tile_bias(column_tile: u32) -> mat2x4f {
    let at = params.window.bias_offset + 2u * column_tile;
    return mat2x4f(bias[at], bias[at + 1u]);
}
