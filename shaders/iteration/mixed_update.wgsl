// b's half of an iteration, after its pass: the residual, the safeguard, the stopping test, and b's next potential.

fn history_stride() -> u32 {
    return params.vec4s_b;
}

fn history_index(vec4_index: u32) -> u32 {
    return problem * params.slot_vec4s_b + vec4_index;
}

// With one potential for both sides there is only a's pass.
fn mirror() {
    for (var vec4_index = first_vec4(); vec4_index < vec4s_a(true); vec4_index += vec4_step()) {
        vectors[at_a(POTENTIAL, vec4_index)] = vectors[at_b(POTENTIAL, vec4_index)];
        vectors[at_b(SOFTMIN, vec4_index)] = vectors[at_a(SOFTMIN, vec4_index)];
    }
}

// The twin of `Anderson::safeguard`. Where the dual cannot tell a mixture from the last iterate, the residual decides.
fn does_harm(a: MarginalError_a, b: MarginalError_b, residual: f32) -> bool {
    let mass_gain = 1.0 - scalar_exp(state.accepted_log_mass - a.log_mass);
    let gain = a.gain + b.gain * scalar_exp(min(b.log_mass - a.log_mass, 5.0)) - epsilon() * mass_gain;
    let uncertainty = state.accepted_uncertainty + 16.0 * ROUNDOFF * abs(state.shift - state.accepted_shift);
    return !(gain > uncertainty || (gain >= -uncertainty && residual < 2.0 * state.accepted_residual));
}

// Keeps the iterate for the host, and for the safeguard to compare the next with.
fn accept(is_accepted: bool, a: MarginalError_a, residual: f32) {
    for (var vec4_index = first_vec4(); vec4_index < vec4s_a(is_accepted); vec4_index += vec4_step()) {
        vectors[at_a(ACCEPTED_POTENTIAL, vec4_index)] = vectors[at_a(POTENTIAL, vec4_index)];
        vectors[at_a(ACCEPTED_SOFTMIN, vec4_index)] = vectors[at_a(SOFTMIN, vec4_index)];
    }
    for (var vec4_index = first_vec4(); vec4_index < vec4s_b(is_accepted); vec4_index += vec4_step()) {
        vectors[at_b(ACCEPTED_POTENTIAL, vec4_index)] = vectors[at_b(POTENTIAL, vec4_index)];
        vectors[at_b(ACCEPTED_SOFTMIN, vec4_index)] = vectors[at_b(SOFTMIN, vec4_index)];
    }
    if is_accepted {
        state.accepted_stage = state.stage;
        state.accepted_shift = state.shift;
        state.accepted_log_mass = a.log_mass;
        state.accepted_residual = residual;
        // Each softmin is off by a rounding at its own size and by what its pass left out, and the mass by its log's.
        let rounding = ROUNDOFF * (a.size + epsilon() * (16.0 + abs(a.log_mass)));
        state.accepted_uncertainty = 4.0 * (rounding + 0.1 * truncation_tolerance() * epsilon());
    }
}

// The twin of `Run::next_potential`. The step goes into Anderson's memory as number `state.steps`.
fn take_plain_step(is_accepted: bool, log_target: f32) {
    translate_b(is_accepted);
    for (var vec4_index = first_vec4(); vec4_index < vec4s_b(is_accepted); vec4_index += vec4_step()) {
        let points = points_b(vec4_index);
        let potential = vectors[at_b(POTENTIAL, vec4_index)];
        let entropy = entropy_at_b(vec4_index, state.shift);
        var image = update_b(entropy, points.softmin, epsilon());
        if params.is_symmetric == 1u {
            // A full step would swing between two potentials, as it moves both sides at once.
            image = 0.5 * (image + potential);
        }
        image = select(vec4f(0.0), image, points.is_live);
        let log_ratio = log_target_ratio_b(entropy, potential, points.softmin, epsilon());
        let log_share = points.log_weight + log_ratio - log_target;
        let root = select(vec4f(0.0), capped_exp(0.5 * min(log_share, vec4f(0.0))), points.is_live);
        let change = clamp((image - potential) / epsilon(), vec4f(-1e12), vec4f(1e12));
        remember(history_index(vec4_index), state.steps, image, change, root);
    }
}

// The translation is mixed as the potential is. Every thread reads the ring before one writes to it.
fn mixed_shift() -> f32 {
    let newest = (state.steps + MEMORY - 2u) % MEMORY;
    let difference = state.shift - state.plain_shift;
    var shift = state.shift;
    for (var m = 0u; m < MEMORY; m++) {
        if m < differences(state.steps) {
            let stored = problems[problem].shift_differences[m];
            shift -= coefficients[m / 4u][m % 4u] * select(stored, difference, m == newest);
        }
    }
    storageBarrier();
    if keeps_state() && state.steps > 1u {
        problems[problem].shift_differences[newest] = difference;
    }
    return shift;
}

fn stop_reason(residual: f32, is_met: bool, rounding: f32) -> u32 {
    state.waited++;
    if residual < (1.0 - state.min_improvement) * state.last_improved || state.stage > 0u {
        state.last_improved = select(residual, FAR, state.stage > 0u);
        state.waited = 0u;
    }
    if is_met {
        return AT_TOLERANCE;
    }
    // The host takes the last iteration if it has to jump to the last ε for it.
    if state.iterations + min(state.stage, 1u) >= state.max_iterations {
        return AT_LIMIT;
    }
    return select(RUNNING, STUCK, state.waited >= state.patience || (residual <= rounding && rounding > tolerance()));
}

// What an iteration's residual leads to.
struct Verdict {
    is_met: bool,
    is_accepted: bool,
    ends_stage: bool,
    starts_round: bool,
    ends_round: bool,
    rejects_round: bool,
}

fn judge_iteration(a: MarginalError_a, b: MarginalError_b, residual: f32) -> Verdict {
    if keeps_state() {
        problems[problem].log[state.iterations % LOG_LENGTH] = LogEntry(residual, state.stage);
    }
    state.iterations++;
    var verdict: Verdict;
    verdict.is_met = state.stage == 0u && residual <= state.tolerance;
    verdict.is_accepted = verdict.is_met || state.is_mixed == 0u || !does_harm(a, b, residual);
    if state.is_in_round == 1u {
        judge_round(residual, verdict.is_accepted);
        verdict.rejects_round = !verdict.is_accepted;
    }
    accept(verdict.is_accepted, a, residual);
    state.stage_iterations += u32(verdict.is_accepted);
    let is_stage_done = residual <= tolerance() || state.stage_iterations >= state.max_stage_iterations;
    verdict.ends_stage = verdict.is_accepted && state.stage > 0u && is_stage_done;
    let allows_inexact = params.allows_inexact == 1u && state.iterations >= state.paused_until;
    verdict.starts_round = allows_inexact && verdict.is_accepted && !verdict.ends_stage && !verdict.is_met;
    return verdict;
}

fn judge_inexact(residual: f32) -> Verdict {
    var verdict: Verdict;
    verdict.is_accepted = accepts_inexact(residual);
    verdict.ends_round = ends_round(residual, verdict.is_accepted);
    return verdict;
}

fn set_next_potential(verdict: Verdict, is_mixed: bool, drift_step: f32) {
    for (var vec4_index = first_vec4(); vec4_index < vec4s_b(true); vec4_index += vec4_step()) {
        let set_aside = SET_ASIDE * history_stride() + history_index(vec4_index);
        var potential = plain_step(history_index(vec4_index));
        if verdict.starts_round {
            images[set_aside] = potential;
        } else if verdict.rejects_round {
            potential = images[set_aside];
        } else if is_mixed {
            let mixed = mixture(history_index(vec4_index), state.steps, drift_step);
            potential = confine_b(entropy_at_b(vec4_index, state.shift), mixed, potential);
        }
        set_potential_b(vec4_index, points_b(vec4_index), potential);
    }
}

// Its walks: the residual; the translation's steps; the plain step; the next potential; and that of `request_pass`.
@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) own_thread: u32) {
    load_state(group, own_thread);
    has_turn = is_due(pass_state, 1u - params.is_symmetric + params.inexact);
    if params.is_symmetric == 1u {
        mirror();
        state.softmin_stage_a = state.stage;
    }
    state.softmin_stage_b = state.stage;
    let a = marginal_error_a();
    let b = marginal_error_b();
    end_walk();
    let residual = max(a.residual, b.residual);
    var verdict: Verdict;
    if params.inexact == 0u {
        verdict = judge_iteration(a, b, residual);
    } else {
        verdict = judge_inexact(residual);
    }

    // A rejected mixture, a new ε, or the start or the end of a round clears the memory.
    let remembers = verdict.is_accepted && !verdict.ends_stage && !verdict.ends_round && params.mixes == 1u;
    state.steps = select(0u, select(state.steps, 0u, verdict.starts_round) + 1u, remembers);
    take_plain_step(verdict.is_accepted, b.log_target);
    var uncancelled = -1.0;
    var shift = state.shift;
    if params.mixes == 1u {
        for (var vec4_index = first_vec4(); vec4_index < vec4s_b(state.steps > 1u); vec4_index += vec4_step()) {
            add_to_equations(history_index(vec4_index), state.steps);
        }
        uncancelled = find_coefficients(state.steps);
        shift = mixed_shift();
    } else {
        end_walk();
    }

    let is_mixed = uncancelled >= 0.0;
    state.is_mixed = u32(is_mixed || verdict.ends_round);
    let last_plain_shift = select(state.plain_shift, state.round_shift, verdict.rejects_round);
    state.plain_shift = select(last_plain_shift, state.shift, verdict.is_accepted);
    state.shift = select(state.plain_shift, shift, is_mixed);
    state.drifts = drifts_after(state.drifts, uncancelled);
    let drift_step = epsilon() * drift_factor(state.drifts);
    if verdict.ends_stage {
        state.stage--;
        state.stage_iterations = 0u;
    }
    if verdict.starts_round {
        start_round(residual);
    }
    set_next_potential(verdict, is_mixed, drift_step);
    request_pass_b(select(0u, INEXACT, state.is_in_round == 1u && !verdict.ends_round));
    if params.inexact == 0u {
        // The residual of a stage that has ended says nothing of the next.
        state.stop = stop_reason(select(residual, FAR, verdict.ends_stage), verdict.is_met, max(a.rounding, b.rounding));
    }
    if state.stop != RUNNING {
        pass_state.side = NO_SIDE;
    }
    store_state();
}
