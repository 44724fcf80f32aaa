// Ends an iteration, once every term has left its softmin: the residual, the stopping test and the next state.

alias Number = vec4f;

struct Params {
    @size(16) spread: Spread,
    // The support's points and vec4s.
    len: u32,
    vec4s: u32,
    members: u32,
    is_debiased: u32,
    // ρ / (ρ + ε), and ε / (ρ + ε), which is tiny and not 0 when balanced.
    damping: f32,
    softness: f32,
    // As `LoopSettings` has them.
    tolerance: f32,
    max_iterations: u32,
    min_improvement: f32,
    patience: u32,
}

// A member's share in the mean, and the constant that the levels leave in a term's update.
struct Term {
    share: f32,
    constant: f32,
}

@group(0) @binding(2) var<storage, read> terms: array<Term>;

const STATE = 0u;
const SOFTMINS = 1u;
const BEST = 2u;
const MEAN = 3u;

fn scratch(at: u32) -> vec4f {
    return shared_numbers[at];
}

fn set_scratch(at: u32, value: vec4f) {
    shared_numbers[at] = value;
}

// The end of the vec4s that a walk visits, if it is wanted.
fn support_vec4s(is_wanted: bool) -> u32 {
    return select(0u, params.vec4s, is_wanted && is_walking());
}

fn history_stride() -> u32 {
    return (params.members + 1u) * params.vec4s;
}

fn at(section: u32, term: u32, vec4_index: u32) -> u32 {
    return section * history_stride() + term * params.vec4s + vec4_index;
}

fn unless_padding(vec4_index: u32, log_mass: vec4f) -> vec4f {
    return select(vec4f(-FAR), log_mass, 4u * vec4_index + vec4u(0u, 1u, 2u, 3u) < vec4u(params.len));
}

// −log(Σ share · e^(−softness · softmin)) / softness, with no cancellation when the softness is small.
fn soft_mean(vec4_index: u32) -> vec4f {
    var lowest = vec4f(FAR);
    for (var term = 0u; term < params.members; term++) {
        lowest = min(lowest, shared_numbers[at(SOFTMINS, term, vec4_index)]);
    }
    var total = vec4f(0.0);
    var total_less_one = vec4f(0.0);
    for (var term = 0u; term < params.members; term++) {
        let exponent = params.softness * (lowest - shared_numbers[at(SOFTMINS, term, vec4_index)]);
        total += terms[term].share * capped_exp(exponent);
        total_less_one += terms[term].share * exp_m1(exponent);
    }
    // log(1 + x) = 2 artanh(x / (2 + x))
    let z = total_less_one / (2.0 + total_less_one);
    let q = z * z;
    let tail = 1.0 / 7 + q * (1.0 / 9 + q * (1.0 / 11 + q / 13));
    let series = 2.0 * z * (1.0 + q * (1.0 / 3 + q * (1.0 / 5 + q * tail)));
    return lowest - select(log(max(total, vec4f(1e-30))), series, total > vec4f(0.5)) / params.softness;
}

// Up to a constant.
fn log_barycenter(vec4_index: u32) -> vec4f {
    let damping = select(1.0, params.damping, params.is_debiased == 1u);
    let damped_mean = damping * shared_numbers[at(MEAN, 0u, vec4_index)];
    return unless_padding(vec4_index, shared_numbers[at(STATE, params.members, vec4_index)] - damped_mean);
}

// How far above the last term's bias optimality puts this term's.
fn optimal_gap(term: u32, vec4_index: u32) -> vec4f {
    let excess = shared_numbers[at(SOFTMINS, term, vec4_index)] - shared_numbers[at(MEAN, 0u, vec4_index)];
    return select(1.0, params.damping, term < params.members) * excess + terms[term].constant;
}

// The relative error of a term's marginal on the support.
fn marginal_error(term: u32) -> f32 {
    var top = vec4f(LOWEST);
    var sums = mat2x4f();
    for (var vec4_index = first_vec4(); vec4_index < support_vec4s(true); vec4_index += vec4_step()) {
        let softmin = shared_numbers[at(SOFTMINS, term, vec4_index)];
        let log_marginal = unless_padding(vec4_index, shared_numbers[at(STATE, term, vec4_index)] - softmin);
        let difference = shared_numbers[at(STATE, params.members, vec4_index)] - softmin;
        let log_target = unless_padding(vec4_index, difference + optimal_gap(term, vec4_index));
        let previous = top;
        top = max(top, max(log_marginal, log_target));
        let wanted = capped_exp(log_target - top);
        let decay = capped_exp(previous - top);
        sums = mat2x4f(decay * sums[0] + abs(capped_exp(log_marginal - top) - wanted), decay * sums[1] + wanted);
    }
    let own_top = part_of(vec4f(lane_max(top)));
    let scale = capped_exp(own_top - problem_max(own_top));
    let totals = problem_sum(scale * part_of(vec4f(capped_exp(top - lane_max(top)) * sums, 0.0, 0.0)));
    return totals.x / max(totals.y, 1e-20);
}

// Puts the plain step into Anderson's memory, with the barycenter as the weights.
fn take_plain_step(is_accepted: bool, steps: u32, log_top: f32) {
    for (var vec4_index = first_vec4(); vec4_index < support_vec4s(is_accepted); vec4_index += vec4_step()) {
        let root = capped_exp(0.5 * (log_barycenter(vec4_index) - log_top));
        let own_step = select(vec4f(0.0), 0.5 * optimal_gap(params.members, vec4_index), params.is_debiased == 1u);
        let own_bias = shared_numbers[at(STATE, params.members, vec4_index)] + own_step;
        for (var term = 0u; term <= params.members; term++) {
            let image = own_bias + select(vec4f(0.0), optimal_gap(term, vec4_index), term < params.members);
            remember(at(0u, term, vec4_index), steps, image, image - shared_numbers[at(STATE, term, vec4_index)], root);
        }
    }
}

// Counts an iteration, and says whether it is the last.
fn advanced(last: Progress, residual: f32) -> Progress {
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

// Its walks: the mean and the residual; the plain step; the next state.
@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    thread = own_thread;
    own_group = group.y;
    let last = shared_progress;
    // It bounds a loop with barriers. FXC takes it for non-uniform if it is read after the threads' own loops.
    let term_count = params.members + params.is_debiased;
    has_turn = last.gathered == term_count;
    var top = vec4f(LOWEST);
    for (var vec4_index = first_vec4(); vec4_index < support_vec4s(true); vec4_index += vec4_step()) {
        shared_numbers[at(MEAN, 0u, vec4_index)] = soft_mean(vec4_index);
        top = max(top, log_barycenter(vec4_index));
    }
    let log_top = lane_max(problem_max(part_of(top)));
    var residual = 0.0;
    for (var term = 0u; term < term_count; term++) {
        residual = max(residual, marginal_error(term));
    }
    end_walk();

    var progress = advanced(last, residual);
    let is_accepted = last.is_mixed == 0u || residual < 2.0 * last.accepted_residual;
    progress.accepted_residual = select(last.accepted_residual, residual, is_accepted);
    progress.steps = select(0u, last.steps + 1u, is_accepted);
    take_plain_step(is_accepted, progress.steps, log_top);
    for (var vec4_index = first_vec4(); vec4_index < support_vec4s(progress.steps > 1u); vec4_index += vec4_step()) {
        for (var term = 0u; term <= params.members; term++) {
            add_to_equations(at(0u, term, vec4_index), progress.steps);
        }
    }
    let uncancelled = find_coefficients(progress.steps);
    progress.is_mixed = u32(uncancelled >= 0.0);
    progress.drifts = drifts_after(last.drifts, uncancelled);
    for (var vec4_index = first_vec4(); vec4_index < support_vec4s(true); vec4_index += vec4_step()) {
        for (var term = 0u; term <= params.members; term++) {
            if residual < last.lowest_residual {
                shared_numbers[at(BEST, term, vec4_index)] = shared_numbers[at(STATE, term, vec4_index)];
            }
            let index = at(0u, term, vec4_index);
            let mixed = mixture(index, progress.steps, drift_factor(progress.drifts));
            let next = select(plain_step(index), mixed, uncancelled >= 0.0);
            shared_numbers[at(STATE, term, vec4_index)] = clamp(next, vec4f(-1e12), vec4f(1e12));
        }
    }
    storageBarrier();
    if keeps_state() {
        shared_progress = progress;
    }
    finish(thread);
}
