// The screening kernel that combines the partial results of `drift.wgsl` into the drift D of the bias h from
// the reference h⁰, for which the mask of blocks to visit was built. It then decides whether to reset
// (discard) that mask (step 1 in `layout.wgsl`). It runs as one workgroup.
//
//     D = log₂ Σ_j 2^(inverse_temperature · (h − h⁰)_j) / inverse_temperature

// The mask of blocks to visit is reset once any column's bias is this far from its value when the mask was
// built, in log₂ units of weight. Beyond that, f32 would round the bound on the skipped mass by a significant
// fraction of a bit.
const MAX_DRIFT = 1e4;

@compute @workgroup_size(THREADS)
fn main(@builtin(local_invocation_index) thread: u32) {
    inverse_temperature = pass_state.inverse_temperature;
    let part =
        select(vec4f(LOWEST, 0.0, 0.0, 0.0), screen[DRIFT_PARTS + thread], thread < params.drift_groups);
    let highest = workgroup_max(thread, part);
    let total = workgroup_sum(thread, part.y * weight(part.xxxx, highest.xxxx)).x;
    if is_due(pass_state, params.window.side) && thread == 0u {
        var summary = unpack_summary(screen[SUMMARY]);
        // Check whether any column's bias has moved too far since the mask of blocks was built. A column that
        // has gained or lost all its mass has moved by about FAR.
        let has_large_drift = highest.z * inverse_temperature > MAX_DRIFT || highest.z > 0.5 * FAR;
        // Rebuilding the whole mask costs one dense pass, so it is worthwhile once as much has been spent on
        // rebuilding it for single blocks of rows that failed their check.
        var is_loose = summary.failed_blocks >= f32(row_blocks());
        if params.may_rescreen == 0u {
            // This pass cannot rebuild the mask of blocks, and at a much tighter tolerance than the last one,
            // some row would skip too much mass. A reset sums only a cheap sample of the columns before it
            // fails, and so is the quickest way to fall back to a dense pass.
            is_loose = pass_state.log_tolerance < screen[CHECKED_TOLERANCE].x - 1.0;
        }
        let is_reset = summary.inverse_temperature != inverse_temperature || summary.is_open == 1.0
            || has_large_drift || is_loose;
        summary.drift = highest.x + log2(max(total, 1.0)) / inverse_temperature;
        if is_reset {
            summary = Summary(
                inverse_temperature,
                log2(f32(8u * params.window.column_tiles)) / inverse_temperature,
                0.0,
                1.0,
            );
        }
        if params.may_rescreen == 1u {
            summary.is_open = 1.0;
            screen[SUMMARY] = pack_summary(summary);
            screen[CHECKED_TOLERANCE] = vec4f(pass_state.log_tolerance);
        } else {
            screen[SUMMARY].y = summary.drift;
        }
        atomicStore(&mask[IS_RESET], u32(is_reset));
        atomicStore(&mask[KEPT_BITS], 0u);
        atomicStore(&mask[FAILED_BLOCKS], 0u);
    }
    finish(thread);
}
