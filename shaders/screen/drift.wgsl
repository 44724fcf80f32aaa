// The screening kernel that measures how far the bias h has moved from the reference bias h⁰, for which the
// mask of blocks to visit was built (step 1 in `layout.wgsl`). Each workgroup reduces its part of the columns
// to three numbers, which `renew.wgsl` combines:
//
//     top = max_j (h − h⁰)_j,    Σ_j 2^(inverse_temperature · ((h − h⁰)_j − top)),    max_j |h − h⁰|_j.
//
// It also saves a copy of h, because `sampled_softmin.wgsl` needs the bias at which its sample was drawn.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let is_active = is_due(pass_state, params.window.side);
    inverse_temperature = pass_state.inverse_temperature;
    var top = vec4f(LOWEST);
    var sum = vec4f(0.0);
    var largest = vec4f(0.0);
    let vec4s = select(0u, 2u * params.window.column_tiles, is_active);
    for (
        var vec4_index = group.x * THREADS + thread;
        vec4_index < vec4s;
        vec4_index += params.drift_groups * THREADS
    ) {
        let current = bias[params.window.bias_offset + vec4_index];
        let reference = screen[REFERENCE + vec4_index];
        screen[last_bias_at() + vec4_index] = current;
        let has_mass = max(current, reference) > vec4f(UNREACHABLE);
        let drift = select(vec4f(LOWEST), current - reference, has_mass);
        let previous = top;
        top = max(top, drift);
        sum = sum * weight(previous, top) + weight(drift, top);
        largest = max(largest, select(vec4f(0.0), abs(drift), has_mass));
    }
    let highest = workgroup_max(thread, vec4f(lane_max(top), lane_max(largest), 0.0, 0.0));
    let total = lane_sum(workgroup_sum(thread, sum * weight(top, vec4f(highest.x))));
    if is_active && thread == 0u {
        screen[DRIFT_PARTS + group.x] = vec4f(highest.x, total, highest.y, 0.0);
    }
    finish(thread);
}
