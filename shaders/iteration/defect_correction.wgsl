// Defect correction, for `mixed_update.wgsl`: between two full iterations it runs a *round* of cheap inexact
// steps, whose softmins come from a sampled kernel. It is the GPU version of
// `solve/sinkhorn/defect_correction.rs`. Here the inexact softmin is already exact at the full iteration that
// drew the sample, so no correction term is needed.
//
// A round starts from that iteration's plain step, with a fresh Anderson history. The next full iteration
// tests the round's result with the same safeguard as an Anderson mixture, and falls back on the plain step
// if it fails.

// A round of inexact Sinkhorn steps (on a sampled kernel) ends once its residual is this fraction of the last
// full iteration's, taken as at most 1. That is about where the sampling error starts to dominate.
const INEXACT_REDUCTION = 0.02;
// A round of inexact Sinkhorn steps (on a sampled kernel) also ends once its residual is this fraction of the
// tolerance at the current stage of ε-annealing.
const INEXACT_TOLERANCE_SHARE = 0.4;
// The maximum number of inexact Sinkhorn steps (on a sampled kernel) between two full iterations.
const MAX_INEXACT_STEPS = 48u;
// A round of inexact Sinkhorn steps (on a sampled kernel) ends after this many in a row that do not improve
// the residual by IMPROVEMENT_RATIO.
const INEXACT_PATIENCE = 6u;
// An inexact Sinkhorn step (on a sampled kernel), or a whole round of them, counts as progress only if it
// takes the residual under this fraction of its earlier value.
const IMPROVEMENT_RATIO = 0.9;
// The number of full iterations that run without inexact steps (on a sampled kernel) after the first round of
// them that fails to make progress. The pause doubles with each further failure.
const FIRST_PAUSE = 2u;

// Starts a round of inexact Sinkhorn steps (on a sampled kernel) after a full iteration with this residual,
// and sets the residual at which the round ends.
fn start_round(residual: f32) {
    state.is_in_round = 1u;
    state.round_inexact_steps = 0u;
    state.round_target =
        max(INEXACT_REDUCTION * min(residual, 1.0), INEXACT_TOLERANCE_SHARE * min(tolerance(), residual));
    state.round_residual = residual;
    state.round_improved = residual;
    state.round_waited = 0u;
    state.round_shift = state.shift;
}

// Returns whether the current iterate of a round of inexact steps (on a sampled kernel) is accepted. A plain
// step always is, and an Anderson mixture unless it doubles the residual. The dual cannot be the test here,
// because the two sides' sampled softmins do not belong to any single problem.
fn accepts_inexact(residual: f32) -> bool {
    return state.is_mixed == 0u || residual < 2.0 * state.round_residual;
}

// Records one inexact Sinkhorn step (on a sampled kernel) with this residual, and returns whether the round
// of such steps ends: at its target residual, on a plateau, or at its step limit.
fn ends_round(residual: f32, is_accepted: bool) -> bool {
    state.inexact_steps++;
    state.round_inexact_steps++;
    state.round_residual = select(state.round_residual, residual, is_accepted);
    let improves = residual < IMPROVEMENT_RATIO * state.round_improved;
    state.round_improved = select(state.round_improved, residual, improves);
    state.round_waited = select(state.round_waited + 1u, 0u, improves);
    return residual <= state.round_target || state.round_waited >= INEXACT_PATIENCE
        || state.round_inexact_steps >= MAX_INEXACT_STEPS;
}

// Closes a round of inexact steps (on a sampled kernel), given the residual of the full iteration that
// followed it. If that iterate is rejected or barely improves the residual, further rounds are paused, with
// exponential back-off. It must be called before `accept` overwrites `state.accepted_residual`.
fn judge_round(residual: f32, is_accepted: bool) {
    state.is_in_round = 0u;
    if !is_accepted || residual > IMPROVEMENT_RATIO * state.accepted_residual {
        state.paused_until = state.iterations + (FIRST_PAUSE << min(state.failed_rounds, 16u));
        state.failed_rounds++;
    }
}
