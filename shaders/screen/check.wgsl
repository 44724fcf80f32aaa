// The screening kernel that verifies that the blocks skipped by a pass held negligible mass (step 3 in
// `layout.wgsl`). Row i passes if the bound on its skipped pairs, from its score threshold `floor` and the
// bias's `drift`, is within the truncation tolerance of the sum of its visited pairs:
//
//     2^(inverse_temperature · (floor_i + drift)) ≤ tolerance · sum_i / 2^ROUNDING_BITS.
//
// One thread checks one vec4 of rows, so 16 threads check a block of 64 rows. A block fails if it skipped any
// columns and one of its rows fails, and every block fails after a reset. If the pass may screen again, a
// failed block gets new floors and its part of the mask is cleared.

// A safety margin in log₂ units: the bound on a row's skipped mass must hold with this many bits to spare, to
// cover its own rounding error.
const ROUNDING_BITS = 1.0;

// For each thread: x is 1 if one of its rows may have skipped too much mass, and y counts the set bits
// (visited blocks of columns) in its part of the screening mask.
var<workgroup> thread_counts: array<vec2u, WORKGROUP>;

// Returns the highest floors (score thresholds for skipping a pair) at which the skipped pairs of four rows
// would weigh at most 2^log_tolerance times the visited pairs, whose sums are `all`.
fn max_floors(all: Merged, log_tolerance: f32) -> vec4f {
    let log_share = log2(max(all.sum, vec4f(SMALLEST_SUM))) + log_tolerance - ROUNDING_BITS;
    return max(
        all.top + log_share / inverse_temperature - unpack_summary(screen[SUMMARY]).drift,
        vec4f(UNREACHABLE),
    );
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    let vec4_index = id.x;
    let row_block = vec4_index / 16u;
    let is_active = is_due(pass_state, params.window.side) && row_block < row_blocks();
    let words = select(0u, mask_words(), is_active);
    inverse_temperature = pass_state.inverse_temperature;
    var all: Merged;
    var local_counts = vec2u(0u);
    if is_active && vec4_index < params.vec4s {
        all = merged(vec4_index);
        local_counts.x = u32(
            any(screen[floors_at() + vec4_index] > max_floors(all, pass_state.log_tolerance + DRIFT_MARGIN))
        );
    }
    for (var word = vec4_index % 16u; word < words; word += 16u) {
        local_counts.y += countOneBits(atomicLoad(&mask[mask_word(row_block, word)]));
    }
    thread_counts[thread] = local_counts;
    workgroupBarrier();

    var block_counts = vec2u(0u);
    for (var other = 0u; other < 16u; other++) {
        block_counts += thread_counts[thread / 16u * 16u + other];
    }
    let is_reset = atomicLoad(&mask[IS_RESET]) == 1u;
    let has_failed = is_reset || (block_counts.x > 0u && block_counts.y < mask_bits());
    if is_active && vec4_index % 16u == 0u {
        atomicAdd(&mask[KEPT_BITS], block_counts.y);
        atomicAdd(&mask[FAILED_BLOCKS], u32(has_failed));
        screen[failures_at() + row_block] = vec4f(f32(has_failed));
    }
    if is_active && has_failed && params.may_rescreen == 1u {
        if vec4_index < params.vec4s {
            screen[floors_at() + vec4_index] = max_floors(all, pass_state.log_tolerance);
        }
        for (var word = vec4_index % 16u; word < words; word += 16u) {
            atomicStore(&mask[mask_word(row_block, word)], 0u);
        }
    }
    finish(thread);
}
