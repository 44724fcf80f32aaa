// K = Σ|x_k − y_k|

fn wide_term(x: Wide, y: Wide) -> Wide {
    let difference = minus(x, y);
    return select(difference, -difference, narrow(difference) < 0.0);
}
