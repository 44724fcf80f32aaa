// The per-coordinate term of the squared distance |x − y|² = Σ_k (x_k − y_k)², for the extended-precision
// kernels.

fn wide_term(x: Wide, y: Wide) -> Wide {
    let difference = minus(x, y);
    return times(difference, difference);
}
