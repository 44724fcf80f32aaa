// K = −x·y

fn wide_term(x: Wide, y: Wide) -> Wide {
    return -times(x, y);
}
