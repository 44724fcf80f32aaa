// Anderson acceleration, for `mixed_update.wgsl` and `barycenter/combine.wgsl`. It is the GPU version of
// `solve/sinkhorn/anderson.rs`. A plain step maps the iterate x to its *image* g, and its *change* is
// r = (g − x) / ε. With Δ the differences between successive steps,
//
//     γ = argmin ‖r − Σ_m γ_m Δr_m‖,    next x = g − Σ_m γ_m Δg_m,
//
// in a norm weighted by the points' masses. The history holds the MEMORY differences of the last MEMORY + 1
// steps, which span the same space as the steps and are better conditioned, as f32 needs. The kernel defines
// `history_stride`, the number of vec4fs in one section of the history.

// Tikhonov regularisation of Anderson's normal equations: each diagonal entry is increased by this fraction
// of itself, which is about its rounding error in f32.
const DIAGONAL_RIDGE = 1e-6;
// Tikhonov regularisation of Anderson's normal equations: each diagonal entry is increased by this fraction
// of the squared norm of the newest change (fixed-point residual).
const RIDGE = 1e-8;
// If the best Anderson mixture leaves more than this fraction of the newest fixed-point residual's squared
// norm, the iterate is taken to be drifting at a constant rate, and the step along that drift is doubled.
const DRIFT_THRESHOLD = 0.9;
// The maximum number of times that Anderson mixing doubles its step while the iterate drifts at a constant
// rate. The longest step is then about 10¹² plain steps.
const MAX_DOUBLINGS = 40u;

// The section of Anderson's history buffers, `images` and `changes`, that holds the newest plain
// (unaccelerated) step.
const NEWEST = 0u;
// The first of the MEMORY sections of Anderson's history buffers, `images` and `changes`, that form a ring
// buffer of differences between successive plain steps.
const DIFFERENCES = 1u;
// The last section of `changes`, which holds the square roots of the points' weights in Anderson's
// least-squares norm.
const SQRT_WEIGHTS = 1u + MEMORY;
// The last section of `images`, which holds the last full iteration's plain Sinkhorn step. It is restored if
// the inexact steps (on a sampled kernel) that follow it are rejected.
const SAVED_STEP = 1u + MEMORY;

// Anderson's history of images: the iterates that the plain steps led to.
@group(0) @binding(5) var<storage, read_write> images: array<vec4f>;
// Anderson's history of changes (fixed-point residuals): each plain step's image minus its start, in units of
// ε.
@group(0) @binding(6) var<storage, read_write> changes: array<vec4f>;

// This thread's partial sums for the Gram matrix of Anderson's normal equations. Row m has its columns 0 to 3
// in `gram_low[m]` and 4 to 7 in `gram_high[m]`. Only the lower triangle is used.
var<private> gram_low: array<vec4f, MEMORY>;
var<private> gram_high: array<vec4f, MEMORY>;
// This thread's partial sums for the right-hand side of Anderson's normal equations: the inner products of
// the newest fixed-point residual with the 8 stored differences.
var<private> projections: mat2x4f;
// This thread's partial sum for the weighted squared norm of Anderson's newest change (fixed-point residual).
var<private> change_size: f32;
// Anderson's mixing coefficients γ, one for each of the 8 stored differences: γ_m is
// `coefficients[m / 4][m % 4]`.
var<private> coefficients: mat2x4f;

// Anderson's normal equations: the MEMORY × MEMORY Gram matrix in row-major order, followed by the right-hand
// side as an extra row.
var<workgroup> equations: array<f32, MEMORY * (MEMORY + 1u)>;

// Returns the number of differences that Anderson's history holds after `steps` plain steps: one fewer, and
// at most MEMORY.
fn differences(steps: u32) -> u32 {
    return min(max(steps, 1u) - 1u, MEMORY);
}

// Stores four points of a plain step, at `index`, in Anderson's history: the iterate that it led to (`image`)
// and its fixed-point residual (`change`). `steps` numbers the step from 1. If it is 0, only the image is
// stored, and no mixing follows. `sqrt_weight` is the square root of the points' weights in the least-squares
// norm.
fn record_step(index: u32, steps: u32, image: vec4f, change: vec4f, sqrt_weight: vec4f) {
    let stride = history_stride();
    if steps > 1u {
        let ring = (steps - 2u) % MEMORY;
        images[(DIFFERENCES + ring) * stride + index] = image - images[NEWEST * stride + index];
        changes[(DIFFERENCES + ring) * stride + index] = change - changes[NEWEST * stride + index];
    }
    images[NEWEST * stride + index] = image;
    if steps > 0u {
        changes[NEWEST * stride + index] = change;
        changes[SQRT_WEIGHTS * stride + index] = sqrt_weight;
    }
}

// Adds the four points at `index` to this thread's partial sums for Anderson's normal equations. Callers give
// it a loop of its own, because these sums use most of the registers.
fn add_to_equations(index: u32, steps: u32) {
    let stride = history_stride();
    let sqrt_weight = changes[SQRT_WEIGHTS * stride + index];
    var d: array<vec4f, MEMORY>;
    for (var m = 0u; m < MEMORY; m++) {
        if m < differences(steps) {
            d[m] = sqrt_weight * changes[(DIFFERENCES + m) * stride + index];
        }
    }
    let low = mat4x4f(d[0], d[1], d[2], d[3]);
    let high = mat4x4f(d[4], d[5], d[6], d[7]);
    for (var m = 0u; m < MEMORY; m++) {
        gram_low[m] += d[m] * low;
        gram_high[m] += d[m] * high;
    }
    let newest = sqrt_weight * changes[NEWEST * stride + index];
    projections += mat2x4f(newest * low, newest * high);
    change_size += dot(newest, newest);
}

// Sums all the threads' parts of Anderson's normal equations into `equations`, four entries per reduction. It
// returns the weighted squared norm of the newest fixed-point residual.
fn sum_equations() -> f32 {
    var all = vec4f(0.0);
    for (var part = 0u; part <= 2u * MEMORY + 2u; part++) {
        var local_sum = vec4f(change_size);
        // The Gram matrix's entries above the diagonal are never read, so the compiler need not keep them in
        // registers.
        for (var m = 0u; m < MEMORY; m++) {
            local_sum = select(
                local_sum,
                select(vec4f(0.0), gram_low[m], vec4u(0u, 1u, 2u, 3u) <= vec4u(m)),
                part == 2u * m,
            );
            local_sum = select(
                local_sum,
                select(vec4f(0.0), gram_high[m], vec4u(4u, 5u, 6u, 7u) <= vec4u(m)),
                part == 2u * m + 1u,
            );
        }
        for (var half = 0u; half < HALVES; half++) {
            local_sum = select(local_sum, projections[half], part == 2u * MEMORY + half);
        }
        all = problem_sum(reduction_input(local_sum));
        if thread < 4u && part < 2u * MEMORY + 2u {
            equations[4u * part + thread] = dot(all, vec4f(vec4u(thread) == vec4u(0u, 1u, 2u, 3u)));
        }
    }
    return all.x;
}

// Solves Anderson's regularised normal equations for `count` differences in place, by Cholesky factorisation.
// `size` is the newest fixed-point residual's squared norm. The coefficients replace the right-hand side, in
// the last row of `equations`. `equations[0]` becomes the fraction of `size` that the mixture does not
// cancel, or −1 if the matrix is singular or `size` is negligible.
fn solve_equations(count: u32, size: f32) {
    let last = MEMORY * MEMORY;
    var cancelled = 0.0;
    var is_regular = size > 1e-30;
    for (var k = 0u; k < count; k++) {
        var pivot = (1.0 + DIAGONAL_RIDGE) * equations[k * MEMORY + k] + RIDGE * size;
        for (var l = 0u; l < k; l++) {
            pivot -= equations[k * MEMORY + l] * equations[k * MEMORY + l];
        }
        is_regular = is_regular && pivot > 1e-35;
        let diagonal = sqrt(select(1.0, pivot, is_regular));
        equations[k * MEMORY + k] = diagonal;
        for (var row = k + 1u; row <= MEMORY; row++) {
            var entry = equations[row * MEMORY + k];
            for (var l = 0u; l < k; l++) {
                entry -= equations[row * MEMORY + l] * equations[k * MEMORY + l];
            }
            equations[row * MEMORY + k] = select(0.0, entry / diagonal, is_regular);
        }
        cancelled += equations[last + k] * equations[last + k];
    }
    for (var k = count; k > 0u; k--) {
        var entry = equations[last + k - 1u];
        for (var row = k; row < count; row++) {
            entry -= equations[row * MEMORY + k - 1u] * equations[last + row];
        }
        equations[last + k - 1u] = entry / equations[(k - 1u) * MEMORY + k - 1u];
    }
    equations[0] = select(-1.0, max(1.0 - cancelled / max(size, 1e-30), 0.0), is_regular);
}

// Sets Anderson's `coefficients` to the γ that minimises the weighted norm of r − Σ_m γ_m · (difference m),
// for the newest fixed-point residual r. It returns the fraction of r's squared norm that remains, or −1 if
// the history is too short or the equations are singular. It ends the walk (loop over the points) that called
// `add_to_equations`.
fn find_coefficients(steps: u32) -> f32 {
    let size = sum_equations();
    end_walk();
    if is_active && thread == 0u {
        solve_equations(differences(steps), size);
    }
    workgroupBarrier();
    let last = MEMORY * MEMORY;
    coefficients = mat2x4f(
        equations[last], equations[last + 1u], equations[last + 2u], equations[last + 3u],
        equations[last + 4u], equations[last + 5u], equations[last + 6u], equations[last + 7u],
    );
    return select(-1.0, equations[0], steps > 1u);
}

// Returns the updated count of consecutive steps in which the iterate drifted at a constant rate, which
// Anderson mixing cannot cancel. `uncancelled` is the fraction of the squared fixed-point residual that the
// best mixture left. The count is reset to 0 unless that exceeds DRIFT_THRESHOLD.
fn drifts_after(drifts: u32, uncancelled: f32) -> u32 {
    return select(0u, min(drifts + 1u, MAX_DOUBLINGS), uncancelled > DRIFT_THRESHOLD);
}

// Returns 2^drifts − 1, the multiple of the fixed-point residual that is added to Anderson's mixture, so that
// the total step doubles with each of the `drifts` consecutive iterations of constant drift.
fn drift_factor(drifts: u32) -> f32 {
    return ldexp(1.0, i32(drifts)) - 1.0;
}

// Returns one vec4 of the iterate that the newest plain (unaccelerated) step led to.
fn plain_step(index: u32) -> vec4f {
    return images[NEWEST * history_stride() + index];
}

// Returns four points of the Anderson-mixed iterate: the mixture of the iterates that the plain steps led to,
// plus `drift_step` times the same mixture of their fixed-point residuals, which extrapolates along a
// constant drift.
fn mixture(index: u32, steps: u32, drift_step: f32) -> vec4f {
    var image = plain_step(index);
    var change = changes[NEWEST * history_stride() + index];
    for (var m = 0u; m < MEMORY; m++) {
        if m < differences(steps) {
            let at = (DIFFERENCES + m) * history_stride() + index;
            image -= coefficients[m / 4u][m % 4u] * images[at];
            if drift_step > 0.0 {
                change -= coefficients[m / 4u][m % 4u] * changes[at];
            }
        }
    }
    return image + drift_step * change;
}
