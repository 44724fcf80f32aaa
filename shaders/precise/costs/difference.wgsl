// The sum of the terms is |x − y|².

fn wide_term(x: Wide, y: Wide) -> Wide {
    let difference = minus(x, y);
    return times(difference, difference);
}
