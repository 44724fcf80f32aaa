// The entry point of the kernels that merge a reduction's partial sums over the splits (subsets) of the
// columns. One thread merges one vec4 of rows, and passes the result to the kernel's own `write`.

struct Params {
    @size(64) window: Window,
    // The number of vec4s (4 rows each) in the chunk of rows (those that fit one binding) that this dispatch
    // merges.
    vec4s: u32,
    // The offset in `result`, in vec4fs, at which this dispatch writes its rows' merged sums or softmins.
    result_offset: u32,
}

@group(0) @binding(2) var<storage, read_write> result: array<vec4f>;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) thread: u32) {
    if id.x < params.vec4s && is_due(state_of(id.x), params.window.side) {
        inverse_temperature = state_of(id.x).inverse_temperature;
        write(id.xy, merged(id.x));
    }
    finish(thread);
}
