// The per-coordinate term of every cost that is a function of the Euclidean distance, for the kernels that
// visit pairs. `add_term` accumulates −|x − y|² = −Σ_k (x_k − y_k)², for four rows against one column.

// Whether `add_term` accumulates squared differences. The search for tiles that hold mass has a tighter bound
// for the squared distance.
const SUMS_SQUARES = true;

fn add_term(sum: vec4f, x: vec4f, y: f32) -> vec4f {
    let difference = x - y;
    return sum - difference * difference;
}
