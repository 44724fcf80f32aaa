// What every kernel starts with.
//
// `shader.rs` joins a kernel's pieces, defines the constants that vary (THREAD_VEC4S, DIMENSION, CHANNELS) and unrolls the
// loops over them. A piece with names that end in `_own` is included once for each side that needs it, with those
// endings and `_other` turned into `_a` and `_b`.

// Stands for an infinite cost and, negated, for log 0. Shaders never see an infinity.
const FAR = 1e28;
const UNREACHABLE = -0.5 * FAR;
// Below every score.
const LOWEST = -4.0 * FAR;
const WORKGROUP = 64u;

// A vec4 is four rows, the LANES of a vec4f. A column tile is TILE_COLUMNS columns, in two HALVES of a vec4 each. Both count from
// their chunk's start. A thread takes THREAD_VEC4S vec4s of rows.

// The scores of a thread's rows against a column tile: four rows by one column in each register.
alias Tile = array<array<vec4f, TILE_COLUMNS>, THREAD_VEC4S>;
// One vec4f for each coordinate, and for each channel. WGSL has no empty array.
alias Coordinates = array<vec4f, max(DIMENSION, 1u)>;
alias Channels = array<vec4f, max(CHANNELS, 1u)>;

// Each kernel defines its own `Params`, whose twin is in `src/backend/gpu/params.rs`.
@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read_write> finished_workgroups: atomic<u32>;

// Counts the workgroups that finish, because Metal reports a timed-out submission as a success.
fn finish(thread: u32) {
    if thread == 0u {
        atomicAdd(&finished_workgroups, 1u);
    }
}

// Where a vec4's first coordinate is among panels of 16 points. Each further coordinate is 4 on.
fn slot(vec4_index: u32, lines: u32) -> u32 {
    return (vec4_index / 4u) * lines * 4u + vec4_index % 4u;
}
