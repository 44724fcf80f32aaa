// Screening: skipping blocks of 64 by 64 pairs where geometry bounds nothing, as in high dimension.
//
// One side has a *mask* with a bit for each block, a *reference* bias h⁰, and a *floor* for each row. Outside the mask,
//
//     h⁰_j − K_ij < floor_i.
//
// So under any later bias h, the skipped pairs of row i sum to less than 2^(inverse temperature · (floor_i + D)), where the *drift* D is
// the log-sum-exp of h − h⁰ over the columns. A pass runs these kernels in turn:
//
// 1. `drift` and `renew` find D. They reset the screen if it is of another ε, or has become too loose.
// 2. The reduction sums the blocks that the mask keeps, or after a reset a pilot sample. Either is a lower bound.
// 3. `check` compares each row's bound with that sum. A block of rows that fails gets lower floors.
// 4. The reduction sums all the columns for those blocks, and marks their part of the mask anew.
// 5. `tally` counts the work.

// The words of the mask's buffer: 1 if this pass has reset the screen; its kept bits; its failed blocks of rows; the mask.
const IS_RESET = 0u;
const KEPT_BITS = 1u;
const FAILED_BLOCKS = 2u;
const MASK_START = 4u;

// The vec4fs of the screen's buffer: a `Summary`, the log of the tolerance that it last passed its check at, a part of D from
// each workgroup of `drift`, and the reference.
const SUMMARY = 0u;
const CHECKED_TOLERANCE = 1u;
const DRIFT_PARTS = 2u;
const REFERENCE = DRIFT_PARTS + WORKGROUP;

struct Summary {
    // The inverse temperature that the reference was taken at, which is 0 before the first pass.
    inverse_temperature: f32,
    drift: f32,
    // The blocks of rows that have failed since the reset.
    failed_blocks: f32,
    // 1 from `renew` to `tally`. A pass that the host has abandoned between them leaves a mask that is not whole.
    is_open: f32,
}

fn summary_from(numbers: vec4f) -> Summary {
    return Summary(numbers.x, numbers.y, numbers.z, numbers.w);
}

fn numbers_of(summary: Summary) -> vec4f {
    return vec4f(summary.inverse_temperature, summary.drift, summary.failed_blocks, summary.is_open);
}

// The bias of the last pass follows the reference.
fn last_bias_at() -> u32 {
    return REFERENCE + 2u * params.window.column_tiles;
}

fn floors_at() -> u32 {
    return REFERENCE + 4u * params.window.column_tiles;
}

// For each block of rows, 1 if it has failed in this pass.
fn failures_at() -> u32 {
    return floors_at() + params.vec4s;
}

fn row_blocks() -> u32 {
    return (params.vec4s + 15u) / 16u;
}

fn column_blocks() -> u32 {
    return (params.window.column_tiles + 7u) / 8u;
}

// The bits and the words of one block of rows.
fn mask_bits() -> u32 {
    return (column_blocks() + params.window.mask_grain - 1u) / params.window.mask_grain;
}

fn mask_words() -> u32 {
    return (mask_bits() + 31u) / 32u;
}

fn mask_word(row_block: u32, word: u32) -> u32 {
    return MASK_START + row_block * mask_words() + word;
}
