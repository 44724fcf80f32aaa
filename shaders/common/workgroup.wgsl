// Sums and maxima over the FAN² threads of a workgroup, in a set order. Every thread must call them, and gets the
// result.

const THREADS = FAN * FAN;

var<workgroup> thread_values: array<vec4f, THREADS>;
var<workgroup> fan_values: array<vec4f, FAN>;

fn combined(x: vec4f, y: vec4f, is_sum: bool) -> vec4f {
    return select(max(x, y), x + y, is_sum);
}

// The loops are not unrolled: a kernel has many reductions, and a software driver is slow to compile each load. A
// result that is not wanted costs only the barriers.
fn workgroup_reduce(thread: u32, value: vec4f, is_sum: bool, is_wanted: bool) -> vec4f {
    let identity = vec4f(select(LOWEST, 0.0, is_sum));
    thread_values[thread] = value;
    workgroupBarrier();
    var part = identity;
    for (var at = select(THREADS, thread, is_wanted && thread < FAN); at < THREADS; at += FAN) {
        part = combined(part, thread_values[at], is_sum);
    }
    if thread < FAN {
        fan_values[thread] = part;
    }
    workgroupBarrier();
    var all = identity;
    for (var at = select(FAN, 0u, is_wanted); at < FAN; at++) {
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
