// The kernel that ends an iteration of a fixed-support barycenter, once every term has written its softmin on
// the support (see `progress.wgsl`). It measures the residual, tests for stopping, and computes the next
// state by a plain step and Anderson mixing. The threads stride over the support's points.
//
// In units of ε, let s_k be member k's softmin, ω_k its weight, G_k its bias, and H the support's own bias.
// Up to a constant for each term, the plain step is
//
//     mean = −log(Σ_k ω_k · e^(−softness · s_k)) / softness
//     H   += (s_self − mean) / 2, only when debiasing
//     G_k  = H + damping · (s_k − mean),
//
// where s_self is the softmin of the support against itself.

// The element type of `shared_numbers`: this kernel reads four consecutive support points at a time.
alias Number = vec4f;

struct Params {
    @size(16) spread: Spread,
    // The number of points in the barycenter's support.
    len: u32,
    // The number of vec4s (4 points each) in the support, including padding.
    vec4s: u32,
    // The number of input measures that the barycenter averages.
    members: u32,
    is_debiased: u32,
    // ρ / (ρ + ε), the factor that the KL penalty's update applies to a softmin. It is 1 when balanced.
    damping: f32,
    // ε / (ρ + ε), the exponent of the power mean of e^−softmin over the input measures, which gives the
    // barycenter. When balanced it is tiny rather than 0, because `soft_mean` divides by it.
    softness: f32,
    // The residual at which the iterations have converged. This and the next three fields come from the
    // host's `LoopSettings`.
    tolerance: f32,
    max_iterations: u32,
    min_improvement: f32,
    patience: u32,
}

// The constants of one transport problem in the barycenter. `share` is its weight in the mean of the
// softmins. `constant` is added to its update, to make up for the levels (large constants) that the host has
// subtracted from its numbers.
struct Term {
    share: f32,
    constant: f32,
}

@group(0) @binding(2) var<storage, read> terms: array<Term>;

// The section of `shared_numbers` with the barycenter's current iterate: the bias on the support in each
// input measure's problem, and then the support's own bias.
const STATE = 0u;
// The section of `shared_numbers` with the softmin on the barycenter's support from each of its transport
// problems.
const SOFTMINS = 1u;
// The section of `shared_numbers` with the iterate that has had the lowest residual, which the host reads
// back.
const BEST = 2u;
// The section of `shared_numbers` with the weighted log-sum-exp mean of the input measures' softmins, one
// number for each point of the barycenter's support.
const MEAN = 3u;

fn scratch(at: u32) -> vec4f {
    return shared_numbers[at];
}

fn set_scratch(at: u32, value: vec4f) {
    shared_numbers[at] = value;
}

// Returns the end index of a loop over the barycenter's support, in vec4s. It is 0, which skips the loop, if
// `is_enabled` is false, if the kernel is idle, or if another dispatch runs this loop (see
// `iteration/spread.wgsl`).
fn walk_end(is_enabled: bool) -> u32 {
    return select(0u, params.vec4s, is_enabled && is_walking());
}

// Returns the number of vec4fs in the barycenter's whole iterate (members + 1 vectors over the support),
// which is also one section of Anderson's history or of `shared_numbers`.
fn history_stride() -> u32 {
    return (params.members + 1u) * params.vec4s;
}

// Returns the index in `shared_numbers` of four points of the barycenter's support, in the given section
// (such as STATE) and for transport problem number `term`.
fn shared_at(section: u32, term: u32, vec4_index: u32) -> u32 {
    return section * history_stride() + term * params.vec4s + vec4_index;
}

// Returns `log_mass` with −FAR (no mass) in the lanes that lie past the support's last point.
fn mask_padding(vec4_index: u32, log_mass: vec4f) -> vec4f {
    return select(vec4f(-FAR), log_mass, 4u * vec4_index + vec4u(0u, 1u, 2u, 3u) < vec4u(params.len));
}

// Returns the soft mean of the input measures' softmins at four points of the barycenter's support,
// −log(Σ_k share_k · e^(−softness · softmin_k)) / softness. It is computed through expm1 and log1p, to avoid
// cancellation when the softness is small.
fn soft_mean(vec4_index: u32) -> vec4f {
    var lowest = vec4f(FAR);
    for (var term = 0u; term < params.members; term++) {
        lowest = min(lowest, shared_numbers[shared_at(SOFTMINS, term, vec4_index)]);
    }
    var total = vec4f(0.0);
    var total_less_one = vec4f(0.0);
    for (var term = 0u; term < params.members; term++) {
        let exponent = params.softness * (lowest - shared_numbers[shared_at(SOFTMINS, term, vec4_index)]);
        total += terms[term].share * capped_exp(exponent);
        total_less_one += terms[term].share * exp_m1(exponent);
    }
    // Compute log1p(x) for x = total − 1 from the series of log(1 + x) = 2 artanh(z), where z = x / (2 + x).
    let z = total_less_one / (2.0 + total_less_one);
    let q = z * z;
    let tail = 1.0 / 7 + q * (1.0 / 9 + q * (1.0 / 11 + q / 13));
    let series = 2.0 * z * (1.0 + q * (1.0 / 3 + q * (1.0 / 5 + q * tail)));
    return lowest - select(log(max(total, vec4f(1e-30))), series, total > vec4f(0.5)) / params.softness;
}

// Returns the log of the barycenter's mass at four support points, up to an additive constant.
fn log_barycenter(vec4_index: u32) -> vec4f {
    let damping = select(1.0, params.damping, params.is_debiased == 1u);
    let damped_mean = damping * shared_numbers[shared_at(MEAN, 0u, vec4_index)];
    return mask_padding(
        vec4_index,
        shared_numbers[shared_at(STATE, params.members, vec4_index)] - damped_mean,
    );
}

// Returns, at four points of the barycenter's support, the value that optimality requires of the bias in
// input measure `term`'s problem minus the support's own bias. For the debiasing problem (`term` = members),
// it returns that problem's softmin minus the input measures' mean, which is 0 at the optimum.
fn optimal_gap(term: u32, vec4_index: u32) -> vec4f {
    let excess = shared_numbers[shared_at(SOFTMINS, term, vec4_index)]
        - shared_numbers[shared_at(MEAN, 0u, vec4_index)];
    return select(1.0, params.damping, term < params.members) * excess + terms[term].constant;
}

// Returns the relative L¹ error, on the barycenter's support, between the marginal of transport problem
// `term`'s plan and the marginal that optimality requires.
fn marginal_error(term: u32) -> f32 {
    var top = vec4f(LOWEST);
    var sums = mat2x4f();
    for (var vec4_index = first_vec4(); vec4_index < walk_end(true); vec4_index += vec4_step()) {
        let softmin = shared_numbers[shared_at(SOFTMINS, term, vec4_index)];
        let log_marginal =
            mask_padding(vec4_index, shared_numbers[shared_at(STATE, term, vec4_index)] - softmin);
        let difference = shared_numbers[shared_at(STATE, params.members, vec4_index)] - softmin;
        let log_target = mask_padding(vec4_index, difference + optimal_gap(term, vec4_index));
        let previous = top;
        top = max(top, max(log_marginal, log_target));
        let target_mass = capped_exp(log_target - top);
        let decay = capped_exp(previous - top);
        sums = mat2x4f(
            decay * sums[0] + abs(capped_exp(log_marginal - top) - target_mass),
            decay * sums[1] + target_mass,
        );
    }
    let local_top = reduction_input(vec4f(lane_max(top)));
    let scale = capped_exp(local_top - problem_max(local_top));
    let totals =
        problem_sum(scale * reduction_input(vec4f(capped_exp(top - lane_max(top)) * sums, 0.0, 0.0)));
    return totals.x / max(totals.y, 1e-20);
}

// If the current iterate `is_accepted`, computes the barycenter's plain fixed-point update of every bias, and
// records it in Anderson's history as step `steps`. The least-squares weights are the barycenter's masses
// divided by the largest, e^log_top.
fn take_plain_step(is_accepted: bool, steps: u32, log_top: f32) {
    for (var vec4_index = first_vec4(); vec4_index < walk_end(is_accepted); vec4_index += vec4_step()) {
        let sqrt_weight = capped_exp(0.5 * (log_barycenter(vec4_index) - log_top));
        let self_step =
            select(vec4f(0.0), 0.5 * optimal_gap(params.members, vec4_index), params.is_debiased == 1u);
        let self_bias = shared_numbers[shared_at(STATE, params.members, vec4_index)] + self_step;
        for (var term = 0u; term <= params.members; term++) {
            let image = self_bias + select(vec4f(0.0), optimal_gap(term, vec4_index), term < params.members);
            record_step(
                shared_at(0u, term, vec4_index),
                steps,
                image,
                image - shared_numbers[shared_at(STATE, term, vec4_index)],
                sqrt_weight,
            );
        }
    }
}

// Returns the progress after one more iteration with this residual. Its `stop` is set if the iterations have
// converged, reached their limit or stalled.
fn next_progress(last: Progress, residual: f32) -> Progress {
    var progress = last;
    progress.iterations++;
    progress.gathered = 0u;
    progress.lowest_residual = min(last.lowest_residual, residual);
    let improves = residual < (1.0 - params.min_improvement) * last.last_improved;
    progress.last_improved = select(last.last_improved, residual, improves);
    progress.waited = select(last.waited + 1u, 0u, improves);
    if residual <= params.tolerance {
        progress.stop = AT_TOLERANCE;
    } else if progress.iterations >= params.max_iterations {
        progress.stop = AT_LIMIT;
    } else if progress.waited >= params.patience {
        progress.stop = STUCK;
    }
    return progress;
}

// The kernel's walks (loops over the support, see `iteration/spread.wgsl`) are, in order: the mean and the
// residual, the plain step, and the next state.
@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread_index: u32) {
    thread = thread_index;
    group_index = group.y;
    let last = shared_progress;
    // Read the number of terms early, because it bounds a loop that contains barriers. The FXC compiler
    // treats it as non-uniform if it is read after a loop whose length varies between threads.
    let term_count = params.members + params.is_debiased;
    is_active = last.gathered == term_count;
    var top = vec4f(LOWEST);
    for (var vec4_index = first_vec4(); vec4_index < walk_end(true); vec4_index += vec4_step()) {
        shared_numbers[shared_at(MEAN, 0u, vec4_index)] = soft_mean(vec4_index);
        top = max(top, log_barycenter(vec4_index));
    }
    let log_top = lane_max(problem_max(reduction_input(top)));
    var residual = 0.0;
    for (var term = 0u; term < term_count; term++) {
        residual = max(residual, marginal_error(term));
    }
    end_walk();

    var progress = next_progress(last, residual);
    let is_accepted = last.is_mixed == 0u || residual < 2.0 * last.accepted_residual;
    progress.accepted_residual = select(last.accepted_residual, residual, is_accepted);
    progress.steps = select(0u, last.steps + 1u, is_accepted);
    take_plain_step(is_accepted, progress.steps, log_top);
    for (
        var vec4_index = first_vec4();
        vec4_index < walk_end(progress.steps > 1u);
        vec4_index += vec4_step()
    ) {
        for (var term = 0u; term <= params.members; term++) {
            add_to_equations(shared_at(0u, term, vec4_index), progress.steps);
        }
    }
    let uncancelled = find_coefficients(progress.steps);
    progress.is_mixed = u32(uncancelled >= 0.0);
    progress.drifts = drifts_after(last.drifts, uncancelled);
    for (var vec4_index = first_vec4(); vec4_index < walk_end(true); vec4_index += vec4_step()) {
        for (var term = 0u; term <= params.members; term++) {
            if residual < last.lowest_residual {
                shared_numbers[shared_at(BEST, term, vec4_index)] =
                    shared_numbers[shared_at(STATE, term, vec4_index)];
            }
            let index = shared_at(0u, term, vec4_index);
            let mixed = mixture(index, progress.steps, drift_factor(progress.drifts));
            let next = select(plain_step(index), mixed, uncancelled >= 0.0);
            shared_numbers[shared_at(STATE, term, vec4_index)] = clamp(next, vec4f(-1e12), vec4f(1e12));
        }
    }
    storageBarrier();
    if is_state_writer() {
        shared_progress = progress;
    }
    finish(thread);
}
