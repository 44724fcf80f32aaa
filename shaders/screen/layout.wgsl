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

// The index, in the buffer `mask`, of a word that is 1 if the current pass has reset the screen: discarded
// its record of which blocks hold mass.
const IS_RESET = 0u;
// The index, in the buffer `mask`, of the number of set bits in the screening mask, which mark the blocks to
// visit. `check.wgsl` counts them in each pass, for the work statistics.
const KEPT_BITS = 1u;
// The index, in the buffer `mask`, of the number of blocks of 64 rows that failed this pass's check on the
// mass that they skipped. After a reset of the mask, they all count as failed.
const FAILED_BLOCKS = 2u;
// The index in the buffer `mask`, after its flag and counters, of the first word of the bits that say which
// 64 × 64 blocks a screened pass visits.
const MASK_START = 4u;

// The index, in the vec4f buffer `screen`, of the packed `Summary`: the scalars that block screening keeps
// from one pass to the next.
const SUMMARY = 0u;
// The index, in the vec4f buffer `screen`, of log₂ of the truncation tolerance in the last pass that was
// allowed to rebuild the mask of blocks to visit.
const CHECKED_TOLERANCE = 1u;
// The offset, in the vec4f buffer `screen`, of each workgroup's partial measure of how far the bias has moved
// since the mask of blocks was built. `drift.wgsl` writes them.
const DRIFT_PARTS = 2u;
// The offset, in the vec4f buffer `screen`, of the columns' reference bias h⁰, for which the mask of blocks
// to visit was built.
const REFERENCE = DRIFT_PARTS + WORKGROUP;

// The scalars that block screening (skipping 64 × 64 blocks of negligible mass) keeps for one side from one
// pass to the next, stored as one vec4f.
struct Summary {
    // The inverse temperature for which the mask of blocks to visit was built. A pass at any other value
    // resets the mask. It starts at 0, so the first pass does too.
    inverse_temperature: f32,
    // How far the bias has moved since the mask of blocks was built: the log-sum-exp over the columns of the
    // bias minus its value then, in kernel units. It enters the bound on each row's skipped mass.
    drift: f32,
    // The number of times, since the screening mask was last reset, that a block of rows has failed the check
    // on its skipped mass and been summed again in full.
    failed_blocks: f32,
    // 1 while a pass may be rebuilding the mask of blocks to visit, from `renew.wgsl` to `tally.wgsl`. If the
    // host abandons a pass in between, the mask is incomplete, and the next pass sees this flag and resets
    // it.
    is_open: f32,
}

fn unpack_summary(numbers: vec4f) -> Summary {
    return Summary(numbers.x, numbers.y, numbers.z, numbers.w);
}

fn pack_summary(summary: Summary) -> vec4f {
    return vec4f(summary.inverse_temperature, summary.drift, summary.failed_blocks, summary.is_open);
}

// Returns the offset, in the vec4f buffer `screen`, of the copy of the bias that the latest full pass used.
// Softmins estimated from that pass's sampled columns are reweighted by the change since.
fn last_bias_at() -> u32 {
    return REFERENCE + 2u * params.window.column_tiles;
}

// Returns the offset, in the vec4f buffer `screen`, of the rows' floors: the scores under which pairs may be
// skipped.
fn floors_at() -> u32 {
    return REFERENCE + 4u * params.window.column_tiles;
}

// Returns the offset, in the vec4f buffer `screen`, of one flag for each block of 64 rows. It is 1 if the
// block failed this pass's check on its skipped mass, and so must sum all the columns.
fn failures_at() -> u32 {
    return floors_at() + params.vec4s;
}

fn row_blocks() -> u32 {
    return (params.vec4s + 15u) / 16u;
}

fn column_blocks() -> u32 {
    return (params.window.column_tiles + 7u) / 8u;
}

// Returns the number of bits that the screening mask has for one block of 64 rows: one for every
// `blocks_per_mask_bit` blocks of 64 columns, set if they must be visited.
fn mask_bits() -> u32 {
    return (column_blocks() + params.window.blocks_per_mask_bit - 1u) / params.window.blocks_per_mask_bit;
}

// Returns the number of 32-bit words that record which blocks of columns one block of 64 rows visits.
fn mask_words() -> u32 {
    return (mask_bits() + 31u) / 32u;
}

// Returns the index, in the buffer `mask`, of word number `word` of the bits that say which blocks of columns
// a block of 64 rows visits.
fn mask_word(row_block: u32, word: u32) -> u32 {
    return MASK_START + row_block * mask_words() + word;
}
