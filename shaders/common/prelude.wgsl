// What every kernel starts with.
//
// A line that names a loop variable, such as a dollar sign and `r`, is repeated for each of its values
// before compiling, because naga keeps drivers from unrolling loops. The variables are `r` (a thread's
// quads of rows), `c` (a strip's columns), `k` (dimensions) and `f` (channels).

// Stands for an infinite cost and, negated, for log 0. Shaders never see an infinity.
const FAR = 1e28;
const UNREACHABLE = -0.5 * FAR;
// Below every score.
const LOWEST = -4.0 * FAR;
const WORKGROUP = 64u;

// A quad is four rows, the lanes of a vec4f. A strip is eight columns. Both count from their chunk's start.
struct Params {
    first_quad: u32,
    end_quad: u32,
    // Quads and strips in the two chunks.
    quads: u32,
    strips: u32,
    // This many threads share a row's columns: at each step, each takes one strip.
    splits: u32,
    first_step: u32,
    end_step: u32,
    // Lines in a panel of the row buffer.
    lines: u32,
    // 1 if the output holds nothing yet.
    fresh: u32,
    // A pair weighs 2^(sharpness · score).
    sharpness: f32,
    // The kernel's own parameters.
    count: u32,
    origin: u32,
    // The cost's or the penalty's.
    shape: f32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read_write> stamp: atomic<u32>;

// Counts the workgroups that finish, because Metal reports a timed-out submission as a success.
fn finish(thread: u32) {
    if thread == 0u {
        atomicAdd(&stamp, 1u);
    }
}

// Where a quad's first coordinate is among panels of 16 points. Each further coordinate is 4 on.
fn slot(quad: u32, lines: u32) -> u32 {
    return (quad / 4u) * lines * 4u + quad % 4u;
}
