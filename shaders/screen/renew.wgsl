// Joins the parts of the drift, and decides whether the screen is reset. One workgroup runs it.

// Past this drift of any column, in log₂ weight, f32 would round the bound by a part of a bit that matters.
const MAX_DRIFT = 1e4;

@compute @workgroup_size(THREADS)
fn main(@builtin(local_invocation_index) thread: u32) {
    inverse_temperature = pass_state.inverse_temperature;
    let part = select(vec4f(LOWEST, 0.0, 0.0, 0.0), screen[DRIFT_PARTS + thread], thread < params.drift_groups);
    let highest = workgroup_max(thread, part);
    let total = workgroup_sum(thread, part.y * weight(part.xxxx, highest.xxxx)).x;
    if is_due(pass_state, params.window.side) && thread == 0u {
        var summary = summary_from(screen[SUMMARY]);
        // A column that has gained or lost all its mass has drifted by FAR. Screening afresh costs a dense pass, so it is
        // due once the failures have cost as much.
        let has_strayed = highest.z * inverse_temperature > MAX_DRIFT || highest.z > 0.5 * FAR;
        var is_loose = summary.failed_blocks >= f32(row_blocks());
        if params.may_rescreen == 0u {
            // Some row would fail a much finer check, and the pilot pass is the quickest way to give up.
            is_loose = pass_state.log_tolerance < screen[CHECKED_TOLERANCE].x - 1.0;
        }
        let is_reset = summary.inverse_temperature != inverse_temperature || summary.is_open == 1.0 || has_strayed || is_loose;
        summary.drift = highest.x + log2(max(total, 1.0)) / inverse_temperature;
        if is_reset {
            summary = Summary(inverse_temperature, log2(f32(8u * params.window.column_tiles)) / inverse_temperature, 0.0, 1.0);
        }
        if params.may_rescreen == 1u {
            summary.is_open = 1.0;
            screen[SUMMARY] = numbers_of(summary);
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
