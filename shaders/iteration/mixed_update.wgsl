// The update kernel that ends a Sinkhorn iteration, after the pass over b's rows. The threads stride over the
// problem's points. It:
//
// 1. measures the residual of both marginals;
// 2. applies Anderson's safeguard, which accepts or rejects the current iterate;
// 3. translates the potentials and takes b's plain step, potential = −aprox(−softmin);
// 4. mixes that step with earlier ones (`anderson.wgsl`) to get b's next potential;
// 5. lowers ε or stops if the residual allows it, and otherwise requests the next pass over a's rows.

// Returns the number of vec4fs in one section of Anderson's history: b's points, for all the problems.
fn history_stride() -> u32 {
    return params.vec4s_b;
}

fn history_index(vec4_index: u32) -> u32 {
    return problem * params.slot_vec4s_b + vec4_index;
}

// Completes the iterate of a symmetric problem, which has one potential and runs only the pass over a's rows:
// copies b's potential to a, and a's softmin to b.
fn mirror_sides() {
    for (var vec4_index = first_vec4(); vec4_index < walk_end_a(true); vec4_index += vec4_step()) {
        vectors[index_a(POTENTIAL, vec4_index)] = vectors[index_b(POTENTIAL, vec4_index)];
        vectors[index_b(SOFTMIN, vec4_index)] = vectors[index_a(SOFTMIN, vec4_index)];
    }
}

// Returns whether the current Anderson mixture must be rejected, because it lowered the dual objective below
// that of the last accepted iterate. If the change of the dual is within its rounding error, the mixture is
// rejected only if it doubled the residual. This is the GPU version of `Anderson::safeguard`.
fn fails_safeguard(a: MarginalError_a, b: MarginalError_b, residual: f32) -> bool {
    let mass_gain = 1.0 - scalar_exp(state.accepted_log_mass - a.log_mass);
    let gain = a.gain + b.gain * scalar_exp(min(b.log_mass - a.log_mass, 5.0)) - epsilon() * mass_gain;
    let uncertainty = state.accepted_uncertainty + 16.0 * ROUNDOFF * abs(state.shift - state.accepted_shift);
    return !(gain > uncertainty || (gain >= -uncertainty && residual < 2.0 * state.accepted_residual));
}

// If `is_accepted`, saves the current potentials, softmins and statistics as the last accepted iterate. The
// host reads that back, and the safeguard compares the next iterate with it.
fn accept(is_accepted: bool, a: MarginalError_a, residual: f32) {
    for (var vec4_index = first_vec4(); vec4_index < walk_end_a(is_accepted); vec4_index += vec4_step()) {
        vectors[index_a(ACCEPTED_POTENTIAL, vec4_index)] = vectors[index_a(POTENTIAL, vec4_index)];
        vectors[index_a(ACCEPTED_SOFTMIN, vec4_index)] = vectors[index_a(SOFTMIN, vec4_index)];
    }
    for (var vec4_index = first_vec4(); vec4_index < walk_end_b(is_accepted); vec4_index += vec4_step()) {
        vectors[index_b(ACCEPTED_POTENTIAL, vec4_index)] = vectors[index_b(POTENTIAL, vec4_index)];
        vectors[index_b(ACCEPTED_SOFTMIN, vec4_index)] = vectors[index_b(SOFTMIN, vec4_index)];
    }
    if is_accepted {
        state.accepted_stage = state.stage;
        state.accepted_shift = state.shift;
        state.accepted_log_mass = a.log_mass;
        state.accepted_residual = residual;
        // Estimate the error of the dual per unit of mass. Each softmin has a rounding error proportional to
        // its size and an error from truncation, and the mass has the rounding error of its log.
        let rounding = ROUNDOFF * (a.size + epsilon() * (16.0 + abs(a.log_mass)));
        state.accepted_uncertainty = 4.0 * (rounding + 0.1 * truncation_tolerance() * epsilon());
    }
}

// If the current iterate `is_accepted`, translates the potentials, computes b's plain Sinkhorn update, and
// records it in Anderson's history as step `state.steps`. `log_target` is the log of the total mass that b's
// penalty requires, which normalises the least-squares weights. This is the GPU version of
// `Run::next_potential`.
fn take_plain_step(is_accepted: bool, log_target: f32) {
    translate_b(is_accepted);
    for (var vec4_index = first_vec4(); vec4_index < walk_end_b(is_accepted); vec4_index += vec4_step()) {
        let points = points_b(vec4_index);
        let potential = vectors[index_b(POTENTIAL, vec4_index)];
        let entropy = entropy_at_b(vec4_index, state.shift);
        var image = update_b(entropy, points.softmin, epsilon());
        if params.is_symmetric == 1u {
            // Average the update with the old potential. A full step moves both sides at once, and would
            // oscillate between two potentials.
            image = 0.5 * (image + potential);
        }
        image = select(vec4f(0.0), image, points.is_live);
        let log_ratio = log_target_ratio_b(entropy, potential, points.softmin, epsilon());
        let log_share = points.log_weight + log_ratio - log_target;
        let sqrt_weight = select(vec4f(0.0), capped_exp(0.5 * min(log_share, vec4f(0.0))), points.is_live);
        let change = clamp((image - potential) / epsilon(), vec4f(-1e12), vec4f(1e12));
        record_step(history_index(vec4_index), state.steps, image, change, sqrt_weight);
    }
}

// Returns the Anderson mixture of the recent values of `state.shift`, the potentials' translation, with the
// same coefficients as b's potential. It also stores the newest difference between those values. The barrier
// makes every thread read the ring buffer before one thread writes to it.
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
    if is_state_writer() && state.steps > 1u {
        problems[problem].shift_differences[newest] = difference;
    }
    return shift;
}

// Updates the count of iterations without improvement, and returns the status code: RUNNING, or the reason to
// stop. `is_met` says that the final tolerance is reached, and `rounding` is the residual's rounding error in
// f32.
fn stop_reason(residual: f32, is_met: bool, rounding: f32) -> u32 {
    state.waited++;
    if residual < (1.0 - state.min_improvement) * state.last_improved || state.stage > 0u {
        state.last_improved = select(residual, FAR, state.stage > 0u);
        state.waited = 0u;
    }
    if is_met {
        return AT_TOLERANCE;
    }
    // If annealing has not reached the final ε, stop one iteration early, so that the host can run the last
    // iteration at the final ε.
    if state.iterations + min(state.stage, 1u) >= state.max_iterations {
        return AT_LIMIT;
    }
    return select(
        RUNNING,
        STUCK,
        state.waited >= state.patience || (residual <= rounding && rounding > tolerance()),
    );
}

// The decisions that the Sinkhorn loop takes after measuring the residual of a full iteration, or of an
// inexact step (on a sampled kernel).
struct Verdict {
    // The residual is within the tolerance at the final ε.
    is_met: bool,
    // The current iterate is kept. Only an Anderson mixture, or the result of inexact steps on a sampled
    // kernel, can be rejected.
    is_accepted: bool,
    // The current stage of annealing is over, so ε is halved.
    ends_stage: bool,
    // A round of cheap inexact steps, whose softmins come from a sampled kernel, starts after this full
    // iteration.
    starts_round: bool,
    // This inexact step (on a sampled kernel) is the last before the next full iteration.
    ends_round: bool,
    // This full iteration rejects the result of the preceding inexact steps (on a sampled kernel), so the
    // plain step from before them is restored.
    rejects_round: bool,
}

// Logs and counts a full Sinkhorn iteration, applies Anderson's safeguard, and saves the iterate if it is
// accepted. It returns those findings, and whether to lower ε or start inexact steps next.
fn judge_iteration(a: MarginalError_a, b: MarginalError_b, residual: f32) -> Verdict {
    if is_state_writer() {
        problems[problem].log[state.iterations % LOG_LENGTH] = LogEntry(residual, state.stage);
    }
    state.iterations++;
    var verdict: Verdict;
    verdict.is_met = state.stage == 0u && residual <= state.tolerance;
    verdict.is_accepted = verdict.is_met || state.is_mixed == 0u || !fails_safeguard(a, b, residual);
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

// Counts an inexact Sinkhorn step (on a sampled kernel), and returns whether its iterate is accepted and
// whether it is the last before the next full iteration.
fn judge_inexact(residual: f32) -> Verdict {
    var verdict: Verdict;
    verdict.is_accepted = accepts_inexact(residual);
    verdict.ends_round = ends_round(residual, verdict.is_accepted);
    return verdict;
}

// Stores b's next potential: the Anderson mixture if `is_mixed`, and otherwise the newest plain Sinkhorn
// step. `drift_step` scales the mixture's extrapolation along a constant drift. The plain step is saved when
// a round of inexact steps starts, and restored if the round is rejected.
fn set_next_potential(verdict: Verdict, is_mixed: bool, drift_step: f32) {
    for (var vec4_index = first_vec4(); vec4_index < walk_end_b(true); vec4_index += vec4_step()) {
        let saved_index = SAVED_STEP * history_stride() + history_index(vec4_index);
        var potential = plain_step(history_index(vec4_index));
        if verdict.starts_round {
            images[saved_index] = potential;
        } else if verdict.rejects_round {
            potential = images[saved_index];
        } else if is_mixed {
            let mixed = mixture(history_index(vec4_index), state.steps, drift_step);
            potential = confine_b(entropy_at_b(vec4_index, state.shift), mixed, potential);
        }
        set_potential_b(vec4_index, points_b(vec4_index), potential);
    }
}

// The kernel's walks (loops over the points, see `spread.wgsl`) are, in order: the residual, one for each
// step of the translation search, the plain step, the next potential, and the one in `request_pass_b`.
@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread_index: u32) {
    load_state(group, thread_index);
    is_active = is_due(pass_state, 1u - params.is_symmetric + params.inexact);
    if params.is_symmetric == 1u {
        mirror_sides();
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

    // Anderson's history is cleared by a rejected mixture, a change of ε, or the start or end of a round of
    // inexact steps.
    let records_step =
        verdict.is_accepted && !verdict.ends_stage && !verdict.ends_round && params.mixes == 1u;
    state.steps = select(0u, select(state.steps, 0u, verdict.starts_round) + 1u, records_step);
    take_plain_step(verdict.is_accepted, b.log_target);
    var uncancelled = -1.0;
    var shift = state.shift;
    if params.mixes == 1u {
        for (
            var vec4_index = first_vec4();
            vec4_index < walk_end_b(state.steps > 1u);
            vec4_index += vec4_step()
        ) {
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
        // If an annealing stage has just ended, pass FAR as the residual, because the old ε's residual says
        // nothing about progress at the new ε.
        state.stop = stop_reason(
            select(residual, FAR, verdict.ends_stage),
            verdict.is_met,
            max(a.rounding, b.rounding),
        );
    }
    if state.stop != RUNNING {
        pass_state.side = NO_SIDE;
    }
    store_state();
}
