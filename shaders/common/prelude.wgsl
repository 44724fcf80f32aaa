// What every kernel starts with.
//
// A line that names a loop variable, such as a dollar sign and `r`, is repeated for each of its values
// before compiling, because naga keeps drivers from unrolling loops. The variables are `r` (a thread's
// quads of rows), `c` (a strip's columns), `k` (the dimensions), `a` (four axes), `h` (two halves), `f` (channels)
// and `m` (Anderson's differences). A piece that names `p` is repeated whole for each side, 0 for a and 1 for b, and
// `o` is then the other side.

// Stands for an infinite cost and, negated, for log 0. Shaders never see an infinity.
const FAR = 1e28;
const UNREACHABLE = -0.5 * FAR;
// Below every score.
const LOWEST = -4.0 * FAR;
const WORKGROUP = 64u;

// A quad is four rows, the lanes of a vec4f. A strip is eight columns. Both count from their chunk's start.

// Each kernel defines its own `Params`, whose twin is in `src/backend/gpu/params.rs`.
@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read_write> finished_workgroups: atomic<u32>;

// Counts the workgroups that finish, because Metal reports a timed-out submission as a success.
fn finish(thread: u32) {
    if thread == 0u {
        atomicAdd(&finished_workgroups, 1u);
    }
}

// Where a quad's first coordinate is among panels of 16 points. Each further coordinate is 4 on.
fn slot(quad: u32, lines: u32) -> u32 {
    return (quad / 4u) * lines * 4u + quad % 4u;
}
