// One workgroup's part of the drift of the bias from the reference: the top and the sum of its log-sum-exp, and its
// largest size. It also keeps the bias, which a sample of this pass is relative to.

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let has_turn = is_due(pass_state, params.window.side);
    inverse_temperature = pass_state.inverse_temperature;
    var top = vec4f(LOWEST);
    var sum = vec4f(0.0);
    var largest = vec4f(0.0);
    let vec4s = select(0u, 2u * params.window.column_tiles, has_turn);
    for (var vec4_index = group.x * THREADS + thread; vec4_index < vec4s; vec4_index += params.drift_groups * THREADS) {
        let own = bias[params.window.bias_offset + vec4_index];
        let reference = screen[REFERENCE + vec4_index];
        screen[last_bias_at() + vec4_index] = own;
        let has_mass = max(own, reference) > vec4f(UNREACHABLE);
        let drift = select(vec4f(LOWEST), own - reference, has_mass);
        let previous = top;
        top = max(top, drift);
        sum = sum * weight(previous, top) + weight(drift, top);
        largest = max(largest, select(vec4f(0.0), abs(drift), has_mass));
    }
    let highest = workgroup_max(thread, vec4f(lane_max(top), lane_max(largest), 0.0, 0.0));
    let total = lane_sum(workgroup_sum(thread, sum * weight(top, vec4f(highest.x))));
    if has_turn && thread == 0u {
        screen[DRIFT_PARTS + group.x] = vec4f(highest.x, total, highest.y, 0.0);
    }
    finish(thread);
}
