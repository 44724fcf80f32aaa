// The per-coordinate term of the cityblock cost K = Σ_k |x_k − y_k|, for the extended-precision kernels.

fn wide_term(x: Wide, y: Wide) -> Wide {
    let difference = minus(x, y);
    return select(difference, -difference, narrow(difference) < 0.0);
}
