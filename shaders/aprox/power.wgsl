// The power entropies of exponent s and strength ρ, which include Hellinger (s = ½) and Berg (s = 0), for the
// iteration kernels. `common.wgsl` describes the functions. With t = 1 / (1 − s), the optimal ratio
// marginal / weight at a potential f is
//
//     b^−t,    where the base b = 1 + f / (ρt).
//
// The update needs Wright's ω function (Lambert's W of an exponential), which is found by Newton's method.

// Whether the penalty's conjugate φ* has kinks, which rules out Newton's method in the search for the optimal
// translation (f + λ, g − λ) of the potentials.
const HAS_KINKS_own = false;
// A floor on the base b = 1 + f / (ρt) of the power entropy. f32 cannot resolve a smaller b, because the sum
// cancels.
const SMALLEST_BASE_own = 1e-6;

struct Entropy_own {
    // The constant that the stored potential is measured from (the host's origin plus the translation so
    // far), divided by ρt, where t = 1 / (1 − s) for the power entropy's exponent s.
    offset: vec4f,
    // 1 / (ρt), the derivative of the base b = 1 + f / (ρt) in the potential f.
    slope: vec4f,
    // 1 / (1 − s), for the entropy's exponent s.
    t: f32,
}

fn entropy_own(origin_over_rho_t: vec4f, slope: vec4f, constants: vec2f, shift: f32) -> Entropy_own {
    return Entropy_own(origin_over_rho_t + shift * slope, slope, constants.x);
}

// Returns y after one Newton step, clamped to ±1, on κ(e^y − 1) + y = c. Here κ = ρ/ε and c = softmin/(εt),
// with t = 1/(1 − s) for the power entropy's exponent s. The root is y = log(1 + f/(ρt)) at the updated
// potential f.
fn newton_step_own(y: vec4f, kappa: vec4f, c: vec4f) -> vec4f {
    let growth = exp_m1(y);
    return y - clamp((kappa * growth + y - c) / (kappa * (growth + 1.0) + 1.0), vec4f(-1.0), vec4f(1.0));
}

// Returns log b after an exact Sinkhorn update of the potential f under a power entropy, where
// b = 1 + f / (ρt) and t = 1 / (1 − exponent). It is the root y of κ(e^y − 1) + y = softmin / (εt), with
// κ = ρ/ε and the constant that the softmin is stored relative to added back.
fn log_omega_ratio_own(entropy: Entropy_own, softmin: vec4f, epsilon: f32) -> vec4f {
    let kappa = 1.0 / clamp(epsilon * entropy.t * entropy.slope, vec4f(1e-20), vec4f(1e20));
    let c = clamp(entropy.offset + softmin * entropy.slope, vec4f(-1e15), vec4f(1e15)) * kappa;
    let z = log(kappa) + kappa + c;
    let large = max(z, vec4f(1.0));
    let small = exp(clamp(z, vec4f(-80.0), vec4f(1.0)));
    var y = select(kappa + c - small / (1.0 + small), log(large - log(large)) - log(kappa), z > vec4f(1.0));
    y = select(y, c / (1.0 + kappa), abs(c) < 0.5 * kappa);
    // The initial guess is within 0.35 of the root, and each Newton step at least squares the error, so four
    // steps reach f32's precision.
    let after_two = newton_step_own(newton_step_own(y, kappa, c), kappa, c);
    return newton_step_own(newton_step_own(after_two, kappa, c), kappa, c);
}

fn update_own(entropy: Entropy_own, softmin: vec4f, epsilon: f32) -> vec4f {
    return softmin - epsilon * entropy.t * log_omega_ratio_own(entropy, softmin, epsilon);
}

// Returns the base b = 1 + f / (ρt) of the power entropy at the potential `f`, floored at SMALLEST_BASE.
fn base_own(entropy: Entropy_own, f: vec4f) -> vec4f {
    return max(1.0 + (entropy.offset + f * entropy.slope), vec4f(SMALLEST_BASE_own));
}

fn log_ratio_own(entropy: Entropy_own, f: vec4f) -> vec4f {
    let base = base_own(entropy, f);
    // For a power entropy of exponent above 1 (t < 0), a point's mass is exactly 0 once the base 1 + f / (ρt)
    // reaches 0, so its log is −FAR.
    return select(
        vec4f(-FAR),
        -entropy.t * log(base),
        max(base - SMALLEST_BASE_own, vec4f(entropy.t)) > vec4f(0.0),
    );
}

// Returns log(target / weight), where the target is the marginal that the residual is measured against. For a
// power entropy it is the marginal after an exact update, because f32 cannot recover the optimal marginal
// from `f` where 1 + f / (ρt) is near 0. The two agree at the optimum.
fn log_target_ratio_own(entropy: Entropy_own, f: vec4f, softmin: vec4f, epsilon: f32) -> vec4f {
    return -entropy.t * log_omega_ratio_own(entropy, softmin, epsilon);
}

// Returns 1 / (ρb + extra), with b = 1 + f / (ρt): how fast the log of a point's mass falls as its potential
// rises (`extra` = 0), or as its softmin rises before an update (`extra` = ε).
fn compliance_own(entropy: Entropy_own, f: vec4f, extra: f32) -> vec4f {
    let softness = entropy.t * entropy.slope;
    return softness / (base_own(entropy, f) + extra * softness);
}

// Returns the increase of each point's term of the dual objective as its potential moved by `step` to `f`. It
// treats the log mass as linear along the step, which is exact to second order in `step`.
fn dual_gain_own(entropy: Entropy_own, f: vec4f, step: vec4f, log_weight: vec4f) -> vec4f {
    let log_mass_before = log_weight + log_ratio_own(entropy, f - step);
    return step * logarithmic_mean(log_mass_before, log_weight + log_ratio_own(entropy, f));
}

// Returns the stored potential at which the power entropy's base 1 + f / (ρt) is 0: the lowest allowed
// potential for an exponent below 1, and the one at which the mass vanishes for an exponent above 1.
fn edge_own(entropy: Entropy_own) -> vec4f {
    return -(1.0 + entropy.offset) * sign(entropy.t) / max(abs(entropy.slope), vec4f(1e-20));
}

fn lowest_potential_own(entropy: Entropy_own) -> vec4f {
    return select(vec4f(-FAR), edge_own(entropy), entropy.t > 0.0);
}

fn confine_own(entropy: Entropy_own, f: vec4f, updated: vec4f) -> vec4f {
    // For an exponent below 1 (t > 0), the dual is infinitely steep at the lowest allowed potential. So the
    // extrapolated `f` keeps at least a tenth of the plain Sinkhorn update's distance from it.
    return select(
        min(f, edge_own(entropy)),
        max(f, 0.9 * edge_own(entropy) + 0.1 * updated),
        entropy.t > 0.0,
    );
}
