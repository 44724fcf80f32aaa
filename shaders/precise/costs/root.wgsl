// The Euclidean cost K = √total, where total = |x − y|², for the extended-precision kernels. It refines the
// f32 square root by two steps of Newton's method, because Vulkan guarantees only f32 accuracy even for the
// square root of an f64.

fn wide_cost(total: Wide) -> Wide {
    let squared = max(narrow(total), 1e-30);
    var root = widened(sqrt(squared));
    for (var step = 0u; step < HALVES; step++) {
        root = plus(root, widened(0.5 * inverseSqrt(squared) * narrow(minus(total, times(root, root)))));
    }
    return select(widened(0.0), root, squared > 1e-30);
}
