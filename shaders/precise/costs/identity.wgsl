// The cost function of the extended-precision kernels for costs that are a plain sum over the coordinates:
// squared Euclidean, cityblock, and minus the inner product.

fn wide_cost(total: Wide) -> Wide {
    return total;
}
