// Power entropies, with Hellinger and Berg. With t = 1/(1 − exponent) the potential is softmin − εt·y,
// where y = log(εω/ρ) for Wright's ω solves κ(e^y − 1) + y = softmin/εt, and κ = ρ/ε.

// e^y − 1, without cancellation near 0.
fn growth(y: vec4f) -> vec4f {
    let x = clamp(y, vec4f(-0.5), vec4f(0.5));
    let tail = 1.0 / 24 + x * (1.0 / 120 + x * (1.0 / 720 + x * (1.0 / 5040 + x / 40320)));
    let series = x * (1.0 + x * (0.5 + x * (1.0 / 6 + x * tail)));
    return select(exp(clamp(y, vec4f(-80.0), vec4f(80.0))) - 1.0, series, abs(y) < vec4f(0.5));
}

fn aprox(softmin: vec4f, origin: vec4f, rho_over_epsilon: vec4f, epsilon_t: f32) -> vec4f {
    let kappa = max(rho_over_epsilon, vec4f(1e-20));
    let c = (origin + softmin) / epsilon_t;
    let z = log(kappa) + kappa + c;
    let large = max(z, vec4f(1.0));
    let small = exp(clamp(z, vec4f(-80.0), vec4f(1.0)));
    var y = select(kappa + c - small / (1.0 + small), log(large - log(large)) - log(kappa), z > vec4f(1.0));
    y = select(y, c / (1.0 + kappa), abs(c) < 0.5 * kappa);
    // The start is within 0.35 of the root, and each Newton step at least squares the error.
    for (var step = 0u; step < 4u; step++) {
        let e = growth(y);
        y -= clamp((kappa * e + y - c) / (kappa * (e + 1.0) + 1.0), vec4f(-1.0), vec4f(1.0));
    }
    return softmin - epsilon_t * y;
}
