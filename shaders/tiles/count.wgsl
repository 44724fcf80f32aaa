// Counts the tiles in a side's lists, and holds the pass back if its dispatches were planned for fewer. The host then
// plans again, so no dispatch can outlast a watchdog however the lists grow.

struct Params {
    side: u32,
    row_tiles: u32,
    max_tiles: f32,
}

@group(0) @binding(2) var<storage, read_write> state: PassState;
@group(0) @binding(3) var<storage, read> lists: array<u32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(local_invocation_index) thread: u32) {
    let has_turn = state.side == params.side;
    var own = 0.0;
    for (var row_tile = thread; row_tile < select(0u, params.row_tiles, has_turn); row_tile += THREADS) {
        own += f32(lists[SPAN_WORDS * row_tile + 2u]);
    }
    let tiles = workgroup_sum(thread, vec4f(own)).x;
    storageBarrier();
    if has_turn && thread == 0u {
        state.searches = 0u;
        state.is_ready = u32(tiles <= params.max_tiles);
        state.tiles_visited += select(0.0, tiles, tiles <= params.max_tiles);
        if params.side == 0u { state.tiles_a = tiles; } else { state.tiles_b = tiles; }
    }
    finish(thread);
}
