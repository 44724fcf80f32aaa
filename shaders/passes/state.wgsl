// The settings that change from one pass to the next. They live in GPU memory, so that a fixed list of
// dispatches can be queued ahead. The host writes them for a single pass, and the kernels of `iteration/`
// write them during iterations on the GPU.

struct PassState {
    // Which pass runs next: the side of its rows (0 for a, 1 for b), plus INEXACT for a softmin estimated
    // from sampled columns, or NO_SIDE for none. The dispatches of every other pass return at once.
    side: u32,
    // 1 if the pass may run. It is 0 while the lists of tiles to visit hold more work than the host sized the
    // dispatches for, and after a screened pass that may have skipped too much mass and could not rebuild its
    // mask of blocks.
    is_ready: u32,
    // log₂(e) / ε in kernel units: a pair's weight is 2^(inverse_temperature · score).
    inverse_temperature: f32,
    // 1 if the largest increase of the bias (`drift`) minus a row's previous softmin is a close enough upper
    // bound on its scores to stabilise the log-sum-exp. The centred reduction then skips its search for the
    // maximum score.
    has_score_bound: u32,
    // The largest increase of any column's bias since the previous pass over these rows, in kernel units.
    drift: f32,
    // 1 if the pass must first rebuild its lists of the tiles that hold mass.
    searches: u32,
    // log₂ of the fraction of any row's mass that may be left out when a pass rebuilds its choice of pairs to
    // skip: the tile lists, or the screening mask of 64 × 64 blocks.
    log_tolerance: f32,
    // In a batch, the number of column tiles (8 columns each) that this problem has.
    column_tiles: u32,
    // The number of tiles (16 × 8 pairs) in the latest sparse pass over a's rows, and over b's rows.
    tiles_a: f32,
    tiles_b: f32,
    // The total number of tiles visited by all the sparse passes so far, for the solve's work statistics.
    tiles_visited: f32,
    // 1 if the pass needs only low accuracy, as in an early stage of ε-annealing. Matrix units then compute
    // one f16 product instead of three.
    is_rough: u32,
}

// The value of `PassState.side` when no pass is to run.
const NO_SIDE = 2u;
// Added to `PassState.side` to request, instead of a full pass, an inexact softmin: a cheap estimate from the
// columns that the last full pass sampled.
const INEXACT = 4u;

// Returns whether `state` requests the pass over the rows of `side`, and nothing is holding that pass back.
fn is_due(state: PassState, side: u32) -> bool {
    return state.side == side && state.is_ready == 1u;
}
