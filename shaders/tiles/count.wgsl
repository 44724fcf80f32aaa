// The kernel that counts the tiles in one side's tile lists before a sparse pass. It runs as one workgroup.
// If there are more tiles than the pass's dispatches were sized for, it blocks the pass until the host has
// resized them. So no dispatch can trigger the driver's watchdog, however much the lists grow.

struct Params {
    side: u32,
    row_tiles: u32,
    // The largest number of listed tiles that the sparse pass's dispatches were sized for. With more, the
    // pass is held back until the host resizes them.
    max_tiles: f32,
}

@group(0) @binding(2) var<storage, read_write> state: PassState;
@group(0) @binding(3) var<storage, read> lists: array<u32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(local_invocation_index) thread: u32) {
    let is_active = state.side == params.side;
    var local_tiles = 0.0;
    for (var row_tile = thread; row_tile < select(0u, params.row_tiles, is_active); row_tile += THREADS) {
        local_tiles += f32(lists[SPAN_WORDS * row_tile + 2u]);
    }
    let tiles = workgroup_sum(thread, vec4f(local_tiles)).x;
    storageBarrier();
    if is_active && thread == 0u {
        state.searches = 0u;
        state.is_ready = u32(tiles <= params.max_tiles);
        state.tiles_visited += select(0.0, tiles, tiles <= params.max_tiles);
        if params.side == 0u { state.tiles_a = tiles; } else { state.tiles_b = tiles; }
    }
    finish(thread);
}
