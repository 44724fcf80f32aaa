// Declarations shared by the f32 kernels that visit pairs. A piece from `sources/` adds
// `load_rows(vec4_index)` and `score(column_tile, start)`, which sets `tile` to start_j − K_ij for the cost
// K.

// Each column's bias, potential + ε·log(weight), in kernel units. It is −FAR for a column with no mass.
@group(0) @binding(5) var<storage, read> bias: array<vec4f>;

var<private> tile: Tile;
// The squared distances of the pairs in `tile`, saved for the cost's derivative. Valid only for costs that
// are a nonlinear function of the squared distance.
var<private> squared_distances: Tile;

// Returns the biases of the 8 columns of a column tile, as two vec4fs.
fn column_tile_bias(column_tile: u32) -> mat2x4f {
    let at = params.window.bias_offset + 2u * column_tile;
    return mat2x4f(bias[at], bias[at + 1u]);
}
