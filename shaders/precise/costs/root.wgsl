// K = |x − y|, by two steps of Newton's method from f32's root. Vulkan promises no more than that of an f64's.

fn wide_cost(total: Wide) -> Wide {
    let squared = max(narrow(total), 1e-30);
    var root = widened(sqrt(squared));
    for (var step = 0u; step < HALVES; step++) {
        root = plus(root, widened(0.5 * inverseSqrt(squared) * narrow(minus(total, times(root, root)))));
    }
    return select(widened(0.0), root, squared > 1e-30);
}
