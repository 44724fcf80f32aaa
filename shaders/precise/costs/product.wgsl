// The per-coordinate term of the inner-product cost K = −x·y = −Σ_k x_k y_k, for the extended-precision
// kernels.

fn wide_term(x: Wide, y: Wide) -> Wide {
    return -times(x, y);
}
