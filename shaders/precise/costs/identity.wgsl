// The cost is the sum over the coordinates itself.

fn wide_cost(total: Wide) -> Wide {
    return total;
}
