// Screening: skipping the blocks of 64 × 64 pairs that hold no mass, where geometric bounds cannot find them,
// as in high dimension. This piece has the memory layout that all the screening kernels share.
//
// Each side keeps a *mask* with one bit per block, a *reference* bias h⁰, and a *floor* (a score threshold)
// for each row. Every pair outside the mask satisfies
//
//     h⁰_j − K_ij < floor_i.
//
// So under any later bias h, the skipped pairs of row i weigh less than
// 2^(inverse_temperature · (floor_i + D)) in total, where the *drift* D is the log-sum-exp of h − h⁰ over the
// columns. A pass runs these kernels in turn:
//
// 1. `drift` and `renew` compute D. They reset the screen if ε has changed or the bound has become too loose.
// 2. The reduction sums the blocks in the mask or, after a reset, a pilot sample of the columns. Either sum
//    is a lower bound on the row's full sum.
// 3. `check` compares each row's bound with that sum. A block of rows that fails gets lower floors. After a
//    reset, `adopt` then sets h⁰ to h.
// 4. The reduction sums all the columns for the failed blocks of rows, and rebuilds their part of the mask.
// 5. `tally` counts the work.

// The index, in the buffer `mask`, of a word that is 1 if the current pass has reset the screen.
const IS_RESET = 0u;
// The index, in the buffer `mask`, of the count of set bits in the mask, as `check.wgsl` found it in this
// pass.
const KEPT_BITS = 1u;
// The index, in the buffer `mask`, of the count of blocks of rows that failed their check in this pass.
const FAILED_BLOCKS = 2u;
// The index of the first word of mask bits in the buffer `mask`, after the flag and the counters.
const MASK_START = 4u;

// The index, in the vec4f buffer `screen`, of the packed `Summary`.
const SUMMARY = 0u;
// The index, in the vec4f buffer `screen`, of the log₂ truncation tolerance that the mask was last verified
// at.
const CHECKED_TOLERANCE = 1u;
// The offset, in the vec4f buffer `screen`, of the partial results of `drift.wgsl`, one for each workgroup.
const DRIFT_PARTS = 2u;
// The offset, in the vec4f buffer `screen`, of the columns' reference bias h⁰, at which the mask was built.
const REFERENCE = DRIFT_PARTS + WORKGROUP;

// The scalar state of one side's screen, which persists between passes as one vec4f.
struct Summary {
    // The inverse temperature at which the reference bias was taken. It is 0 before the first pass, which
    // forces a reset.
    inverse_temperature: f32,
    // The log-sum-exp over the columns of the bias minus the reference bias, in kernel units.
    drift: f32,
    // The number of times that a block of rows has failed its check since the screen was last reset.
    failed_blocks: f32,
    // 1 while a pass may be rebuilding the mask, from `renew.wgsl` to `tally.wgsl`. If the host abandons a
    // pass in between, the mask is incomplete, and the next pass sees this flag and resets the screen.
    is_open: f32,
}

fn unpack_summary(numbers: vec4f) -> Summary {
    return Summary(numbers.x, numbers.y, numbers.z, numbers.w);
}

fn pack_summary(summary: Summary) -> vec4f {
    return vec4f(summary.inverse_temperature, summary.drift, summary.failed_blocks, summary.is_open);
}

// Returns the offset, in the vec4f buffer `screen`, of the copy of the bias that the latest full pass used.
fn last_bias_at() -> u32 {
    return REFERENCE + 2u * params.window.column_tiles;
}

// Returns the offset, in the vec4f buffer `screen`, of the rows' floors: the scores under which pairs may be
// skipped.
fn floors_at() -> u32 {
    return REFERENCE + 4u * params.window.column_tiles;
}

// Returns the offset, in the vec4f buffer `screen`, of one flag for each block of 64 rows, which is 1 if the
// block failed its check in this pass.
fn failures_at() -> u32 {
    return floors_at() + params.vec4s;
}

fn row_blocks() -> u32 {
    return (params.vec4s + 15u) / 16u;
}

fn column_blocks() -> u32 {
    return (params.window.column_tiles + 7u) / 8u;
}

// Returns the number of mask bits for one block of 64 rows: one for every `blocks_per_mask_bit` blocks of columns.
fn mask_bits() -> u32 {
    return (column_blocks() + params.window.blocks_per_mask_bit - 1u) / params.window.blocks_per_mask_bit;
}

// Returns the number of 32-bit mask words for one block of 64 rows.
fn mask_words() -> u32 {
    return (mask_bits() + 31u) / 32u;
}

// Returns the index, in the buffer `mask`, of word number `word` of a block of rows.
fn mask_word(row_block: u32, word: u32) -> u32 {
    return MASK_START + row_block * mask_words() + word;
}
