// The per-coordinate term of the cityblock (L¹) cost, for the kernels that visit pairs. `add_term`
// accumulates minus the cost, −Σ_k |x_k − y_k|, for four rows against one column.

// Whether `add_term` accumulates squared differences. The search for tiles that hold mass has a tighter bound
// for the squared distance.
const SUMS_SQUARES = false;

fn add_term(sum: vec4f, x: vec4f, y: f32) -> vec4f {
    return sum - abs(x - y);
}
