// The Wasserstein-Fisher-Rao (Hellinger-Kantorovich) cost, for the kernels that visit pairs. With
// q = |x − y|²,
//
//     K = −log cos²(π√q / 2) if q < 1, and FAR (infinite) otherwise.
//
// WGSL's `cos` is too inaccurate, so this uses Euler's product cos(π√q / 2) = Π_n (1 − q / (2n − 1)²). The
// first factor, 1 − q, is handled exactly, and the logarithm of the other factors is a power series in q.

// Whether the cost is just the sum of its per-coordinate terms, so that a kernel can accumulate them directly
// onto the bias.
const ADDITIVE = false;

fn cost(squared: vec4f) -> vec4f {
    let q = min(squared, vec4f(1.0));
    // For small q, use the series of −log(1 − q) = 2 atanh z, because WGSL bounds only the absolute error of
    // `log` near 1.
    let z = q / (2.0 - q);
    let w = z * z;
    let atanh =
        z * (1.0 + w * (1.0 / 3 + w * (1.0 / 5 + w * (1.0 / 7 + w * (1.0 / 9 + w * (1.0 / 11 + w / 13))))));
    let pole = select(-log(max(1.0 - q, vec4f(1e-30))), 2.0 * atanh, q < vec4f(0.5));
    let tail = 7.75895e-5 + q * (6.8165e-6 + q * (6.286e-7 + q * 6e-8));
    let series = 0.4674011 + q * (0.014678032 + q * (9.647178e-4 + q * tail));
    return select(vec4f(FAR), 2.0 * pole + q * series, squared < vec4f(1.0));
}

// Returns the derivative dK/dq of the cost in the squared distance q = `squared`.
fn slope(squared: vec4f) -> vec4f {
    let q = min(squared, vec4f(1.0));
    let tail = 3.10358e-4 + q * (3.40827e-5 + q * (3.7717e-6 + q * 4.2e-7));
    return 2.0 / max(1.0 - q, vec4f(1e-20)) + 0.4674011 + q * (0.029356063 + q * (2.8941533e-3 + q * tail));
}
