// Sums and maxima across the FAN² threads of a workgroup, by a two-level tree in workgroup memory. The order
// of additions is fixed, so results are reproducible. The reductions contain barriers: every thread must call
// them, and every thread receives the result.

const THREADS = FAN * FAN;

var<workgroup> thread_values: array<vec4f, THREADS>;
var<workgroup> fan_values: array<vec4f, FAN>;

fn combined(x: vec4f, y: vec4f, is_sum: bool) -> vec4f {
    return select(max(x, y), x + y, is_sum);
}

// Returns the component-wise sum (if `is_sum`) or maximum of `value` over the workgroup. If `is_enabled` is
// false, it runs only the barriers and returns the identity element. The loops are not unrolled, because a
// kernel has many reductions and a software driver is slow to compile each load.
fn workgroup_reduce(thread: u32, value: vec4f, is_sum: bool, is_enabled: bool) -> vec4f {
    let identity = vec4f(select(LOWEST, 0.0, is_sum));
    thread_values[thread] = value;
    workgroupBarrier();
    var part = identity;
    for (var at = select(THREADS, thread, is_enabled && thread < FAN); at < THREADS; at += FAN) {
        part = combined(part, thread_values[at], is_sum);
    }
    if thread < FAN {
        fan_values[thread] = part;
    }
    workgroupBarrier();
    var all = identity;
    for (var at = select(FAN, 0u, is_enabled); at < FAN; at++) {
        all = combined(all, fan_values[at], is_sum);
    }
    return all;
}

fn workgroup_sum(thread: u32, value: vec4f) -> vec4f {
    return workgroup_reduce(thread, value, true, true);
}

fn workgroup_max(thread: u32, value: vec4f) -> vec4f {
    return workgroup_reduce(thread, value, false, true);
}

fn lane_sum(values: vec4f) -> f32 {
    return (values.x + values.y) + (values.z + values.w);
}

fn lane_max(values: vec4f) -> f32 {
    return max(max(values.x, values.y), max(values.z, values.w));
}
