// What changes from one pass to the next. The host writes it for a single pass, and `iteration/` for its own.

struct PassState {
    // The side whose rows are due, plus INEXACT if from a sample, or NO_SIDE. Any other pass returns at once.
    side: u32,
    // 0 while the tile lists hold more work than the dispatches were planned for.
    is_ready: u32,
    // A pair weighs 2^(inverse temperature · score).
    inverse_temperature: f32,
    // 1 if each row's log-sum-exp is just under minus its last softmin, plus `drift`.
    knows_top: u32,
    drift: f32,
    // 1 if the tile lists must be found again. New tiles leave out at most 2^log_tolerance of any row's mass.
    searches: u32,
    log_tolerance: f32,
    // In a batch, the column tiles of this problem's columns.
    column_tiles: u32,
    // The tiles in each side's lists.
    tiles_a: f32,
    tiles_b: f32,
    // The listed tiles of all the passes so far, for the account of the solve's work.
    tiles_visited: f32,
    // 1 if the pass only proposes, so that matrix units may take one product of f16 in place of three.
    is_rough: u32,
}

const NO_SIDE = 2u;
const INEXACT = 4u;

fn is_due(state: PassState, side: u32) -> bool {
    return state.side == side && state.is_ready == 1u;
}
