// Checks each row's bound on its skipped pairs against the sum of the others. A thread takes a vec4, so 16 take a block.

// The bound must hold with this many bits to spare, for its own rounding.
const ROUNDING_BITS = 1.0;

// For each thread: whether a row of its has failed, and the kept bits among its share of the mask's words.
var<workgroup> findings: array<vec2u, WORKGROUP>;

// The floors at which the skipped pairs would just be 2^log_tolerance of the others.
fn floors_for(all: Merged, log_tolerance: f32) -> vec4f {
    let log_share = log2(max(all.sum, vec4f(SMALLEST_SUM))) + log_tolerance - ROUNDING_BITS;
    return max(all.top + log_share / inverse_temperature - summary_from(screen[SUMMARY]).drift, vec4f(UNREACHABLE));
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    let vec4_index = id.x;
    let row_block = vec4_index / 16u;
    let has_turn = is_due(pass_state, params.window.side) && row_block < row_blocks();
    let words = select(0u, mask_words(), has_turn);
    inverse_temperature = pass_state.inverse_temperature;
    var all: Merged;
    var found = vec2u(0u);
    if has_turn && vec4_index < params.vec4s {
        all = merged(vec4_index);
        found.x = u32(any(screen[floors_at() + vec4_index] > floors_for(all, pass_state.log_tolerance + DRIFT_MARGIN)));
    }
    for (var word = vec4_index % 16u; word < words; word += 16u) {
        found.y += countOneBits(atomicLoad(&mask[mask_word(row_block, word)]));
    }
    findings[thread] = found;
    workgroupBarrier();

    var of_block = vec2u(0u);
    for (var other = 0u; other < 16u; other++) {
        of_block += findings[thread / 16u * 16u + other];
    }
    let is_reset = atomicLoad(&mask[IS_RESET]) == 1u;
    let has_failed = is_reset || (of_block.x > 0u && of_block.y < mask_bits());
    if has_turn && vec4_index % 16u == 0u {
        atomicAdd(&mask[KEPT_BITS], of_block.y);
        atomicAdd(&mask[FAILED_BLOCKS], u32(has_failed));
        screen[failures_at() + row_block] = vec4f(f32(has_failed));
    }
    if has_turn && has_failed && params.may_rescreen == 1u {
        if vec4_index < params.vec4s {
            screen[floors_at() + vec4_index] = floors_for(all, pass_state.log_tolerance);
        }
        for (var word = vec4_index % 16u; word < words; word += 16u) {
            atomicStore(&mask[mask_word(row_block, word)], 0u);
        }
    }
    finish(thread);
}
