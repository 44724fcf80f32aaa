// The twin of `solve/sinkhorn/anderson.rs`. It keeps the differences between the last MEMORY + 1 steps, which span the
// same space as the steps and are better conditioned, as f32 needs.

// Of the least squares: relative to a difference's own size, at f32's precision, and to that of the newest change.
const OWN_RIDGE = 1e-6;
const RIDGE = 1e-8;
const DRIFT_THRESHOLD = 0.9;
const MAX_DOUBLINGS = 40u;

// Each of the history's two buffers has the newest step in its first section, then a ring of differences, and then one more:
// the square roots of the newest step's weights, and a step that the kernel sets aside.
const NEWEST = 0u;
const DIFFERENCES = 1u;
const ROOT = 1u + MEMORY;
const SET_ASIDE = 1u + MEMORY;

@group(0) @binding(5) var<storage, read_write> images: array<vec4f>;
@group(0) @binding(6) var<storage, read_write> changes: array<vec4f>;

// This thread's part of the normal equations. Row m of the Gram matrix is `low` and then `high`, up to the diagonal.
var<private> gram_low: array<vec4f, MEMORY>;
var<private> gram_high: array<vec4f, MEMORY>;
var<private> projections: mat2x4f;
var<private> change_size: f32;
// The coefficients, for the two halves of the rings.
var<private> coefficients: mat2x4f;

// The equations by rows, with the projections as a ninth.
var<workgroup> equations: array<f32, MEMORY * (MEMORY + 1u)>;

// The differences that the memory holds once it has `steps` steps.
fn differences(steps: u32) -> u32 {
    return min(max(steps, 1u) - 1u, MEMORY);
}

// Records step number `steps`, from 1. `root` is the square root of the points' weights.
fn remember(index: u32, steps: u32, image: vec4f, change: vec4f, root: vec4f) {
    let stride = history_stride();
    if steps > 1u {
        let ring = (steps - 2u) % MEMORY;
        images[(DIFFERENCES + ring) * stride + index] = image - images[NEWEST * stride + index];
        changes[(DIFFERENCES + ring) * stride + index] = change - changes[NEWEST * stride + index];
    }
    images[NEWEST * stride + index] = image;
    if steps > 0u {
        changes[NEWEST * stride + index] = change;
        changes[ROOT * stride + index] = root;
    }
}

// Adds a vec4 to the normal equations. It has a loop of its own, as these sums fill the registers.
fn add_to_equations(index: u32, steps: u32) {
    let stride = history_stride();
    let root = changes[ROOT * stride + index];
    var d: array<vec4f, MEMORY>;
    for (var m = 0u; m < MEMORY; m++) {
        if m < differences(steps) {
            d[m] = root * changes[(DIFFERENCES + m) * stride + index];
        }
    }
    let low = mat4x4f(d[0], d[1], d[2], d[3]);
    let high = mat4x4f(d[4], d[5], d[6], d[7]);
    for (var m = 0u; m < MEMORY; m++) {
        gram_low[m] += d[m] * low;
        gram_high[m] += d[m] * high;
    }
    let newest = root * changes[NEWEST * stride + index];
    projections += mat2x4f(newest * low, newest * high);
    change_size += dot(newest, newest);
}

// Adds up the threads' parts, four entries at a time. It returns the newest change's squared norm.
fn sum_equations() -> f32 {
    var all = vec4f(0.0);
    for (var part = 0u; part <= 2u * MEMORY + 2u; part++) {
        var own = vec4f(change_size);
        // Leaving out what is past the diagonal frees its registers.
        for (var m = 0u; m < MEMORY; m++) {
            own = select(own, select(vec4f(0.0), gram_low[m], vec4u(0u, 1u, 2u, 3u) <= vec4u(m)), part == 2u * m);
            own = select(own, select(vec4f(0.0), gram_high[m], vec4u(4u, 5u, 6u, 7u) <= vec4u(m)), part == 2u * m + 1u);
        }
        for (var half = 0u; half < HALVES; half++) {
            own = select(own, projections[half], part == 2u * MEMORY + half);
        }
        all = problem_sum(part_of(own));
        if thread < 4u && part < 2u * MEMORY + 2u {
            equations[4u * part + thread] = dot(all, vec4f(vec4u(thread) == vec4u(0u, 1u, 2u, 3u)));
        }
    }
    return all.x;
}

// Solves the equations in place by Cholesky's method, with the projections as the factor's last row. It leaves the
// coefficients there, and in the first entry the share of the newest change's squared norm that they do not cancel,
// or −1 if the matrix is singular.
fn solve_equations(count: u32, size: f32) {
    let last = MEMORY * MEMORY;
    var cancelled = 0.0;
    var is_regular = size > 1e-30;
    for (var k = 0u; k < count; k++) {
        var pivot = (1.0 + OWN_RIDGE) * equations[k * MEMORY + k] + RIDGE * size;
        for (var l = 0u; l < k; l++) {
            pivot -= equations[k * MEMORY + l] * equations[k * MEMORY + l];
        }
        is_regular = is_regular && pivot > 1e-35;
        let root = sqrt(select(1.0, pivot, is_regular));
        equations[k * MEMORY + k] = root;
        for (var row = k + 1u; row <= MEMORY; row++) {
            var entry = equations[row * MEMORY + k];
            for (var l = 0u; l < k; l++) {
                entry -= equations[row * MEMORY + l] * equations[k * MEMORY + l];
            }
            equations[row * MEMORY + k] = select(0.0, entry / root, is_regular);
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

// Sets `coefficients` to the γ that minimises the weighted norm of `newest change − Σ γ_m (difference m)`. It returns
// the share that is left uncancelled, or −1 if there is no mixture. It ends the walk that added to the equations.
fn find_coefficients(steps: u32) -> f32 {
    let size = sum_equations();
    end_walk();
    if has_turn && thread == 0u {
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

// The steps in a row that were a drift, which no mixture cancels.
fn drifts_after(drifts: u32, uncancelled: f32) -> u32 {
    return select(0u, min(drifts + 1u, MAX_DOUBLINGS), uncancelled > DRIFT_THRESHOLD);
}

// The changes to add to a mixture, so that a drift's step doubles each time.
fn drift_factor(drifts: u32) -> f32 {
    return ldexp(1.0, i32(drifts)) - 1.0;
}

fn plain_step(index: u32) -> vec4f {
    return images[NEWEST * history_stride() + index];
}

// The mixture of the images, plus `drift_step` times that of the changes.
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
