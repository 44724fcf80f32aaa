// The first piece of every kernel: sentinels, type aliases, and the two bindings that all kernels have.
//
// `shader.rs` concatenates a kernel's pieces, defines the constants that vary between kernels (THREAD_VEC4S,
// DIMENSION, CHANNELS) and unrolls the loops over them. A piece with names that end in `_own` is included
// once for each side (a or b) that needs it, with `_own` and `_other` replaced by `_a` and `_b`.
//
// Terms used in all the pieces:
//
// - A pass reduces, for each row i, the scores bias_j − K_ij of the columns j. K is the cost in kernel units.
// - A pair's weight is 2^(inverse_temperature · score), where inverse_temperature = log₂(e) / ε.
// - A vec4 is four consecutive points, one in each of the LANES of a vec4f. A thread handles THREAD_VEC4S
//   vec4s of rows.
// - A row tile is 16 rows. A column tile is TILE_COLUMNS (8) columns, loaded in two HALVES of one vec4 each.
// - A chunk is as many points as fit one binding. Vec4s and column tiles are numbered from their chunk's
//   start.
// - A panel stores 16 points as a sequence of lines. Line k holds coordinate k of all 16 points.
// - A split is one of the disjoint subsets of the columns that different threads reduce for the same row.
// - A channel is a per-pair value (a cost, or a feature of the column) whose weighted sum a reduction
//   returns.

// Sentinel for an infinite cost and, negated, for log 0. WGSL does not guarantee infinities.
const FAR = 1e28;
// A score or log weight under this threshold contains the sentinel −FAR, and is treated as −∞.
const UNREACHABLE = -0.5 * FAR;
// A value below every possible score, from which running maxima start.
const LOWEST = -4.0 * FAR;
const WORKGROUP = 64u;

// A thread's scores against one column tile. Entry [r][c] holds the four rows of vec4 r against column c.
alias Tile = array<array<vec4f, TILE_COLUMNS>, THREAD_VEC4S>;
// The coordinates of four points, one vec4f per dimension. The length is at least 1, as WGSL has no empty
// array.
alias Coordinates = array<vec4f, max(DIMENSION, 1u)>;
// The weighted sums of four rows, with one vec4f for each channel (a cost or a feature that the reduction
// averages). The length is at least 1, as WGSL has no empty array.
alias Channels = array<vec4f, max(CHANNELS, 1u)>;

// The dispatch's parameters. Each kernel defines its own `Params`, mirrored in `src/backend/gpu/params.rs`.
@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read_write> finished_workgroups: atomic<u32>;

// Counts this workgroup as finished. The host checks the count, because Metal reports a timed-out submission
// as a success.
fn finish(thread: u32) {
    if thread == 0u {
        atomicAdd(&finished_workgroups, 1u);
    }
}

// Returns the index, in vec4fs, of the first coordinate of points 4·vec4_index to 4·vec4_index + 3. The
// buffer holds panels of 16 points with `lines` coordinates each, so coordinate k is at this index plus 4k.
fn panel_offset(vec4_index: u32, lines: u32) -> u32 {
    return (vec4_index / 4u) * lines * 4u + vec4_index % 4u;
}
