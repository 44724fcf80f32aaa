// Rounds of inexact steps between the true iterations. It is the twin of `solve/sinkhorn/defect_correction.rs`, with inexact steps that are exact at
// the true iteration which drew their sample, and so need no correction.
//
// A round goes on from that iteration's plain step, with its own Anderson mixing. The next true iteration judges its end as
// it would a mixture, and falls back on the plain step.

// A round ends at this share of the true residual, about where the sample's error takes over, or of the stage's tolerance.
const INEXACT_REDUCTION = 0.02;
const INEXACT_TOLERANCE_SHARE = 0.4;
const MAX_INEXACT_STEPS = 48u;
// It also ends once this many inexact steps have not taken the residual under this share of what it was.
const INEXACT_PATIENCE = 6u;
const PROGRESS = 0.9;
// After the first round that fails, this many true iterations go without. It doubles with each.
const FIRST_PAUSE = 2u;

fn start_round(residual: f32) {
    state.is_in_round = 1u;
    state.round_inexact_steps = 0u;
    state.round_target = max(INEXACT_REDUCTION * min(residual, 1.0), INEXACT_TOLERANCE_SHARE * min(tolerance(), residual));
    state.round_residual = residual;
    state.round_improved = residual;
    state.round_waited = 0u;
    state.round_shift = state.shift;
}

// Inexact steps are not one problem's softmins, and have no dual. So the residual alone guards their mixtures.
fn accepts_inexact(residual: f32) -> bool {
    return state.is_mixed == 0u || residual < 2.0 * state.round_residual;
}

// Counts a inexact step, and says whether it is the round's last.
fn ends_round(residual: f32, is_accepted: bool) -> bool {
    state.inexact_steps++;
    state.round_inexact_steps++;
    state.round_residual = select(state.round_residual, residual, is_accepted);
    let improves = residual < PROGRESS * state.round_improved;
    state.round_improved = select(state.round_improved, residual, improves);
    state.round_waited = select(state.round_waited + 1u, 0u, improves);
    return residual <= state.round_target || state.round_waited >= INEXACT_PATIENCE || state.round_inexact_steps >= MAX_INEXACT_STEPS;
}

// For the true iteration after a round, before its iterate is accepted.
fn judge_round(residual: f32, is_accepted: bool) {
    state.is_in_round = 0u;
    if !is_accepted || residual > PROGRESS * state.accepted_residual {
        state.paused_until = state.iterations + (FIRST_PAUSE << min(state.failed_rounds, 16u));
        state.failed_rounds++;
    }
}
