// The kernel that computes a block of the cost matrix K and stores it, so that later passes in high dimension
// load one number per pair instead of recomputing it. `sources/stored.wgsl` reads the result. One thread
// writes THREAD_VEC4S vec4s of rows against one split (subset) of the columns.

struct Params {
    @size(64) window: Window,
}

@group(0) @binding(2) var<storage, read_write> costs: array<vec4f>;

fn store(vec4_index: u32, split: u32) {
    load_rows(vec4_index);
    start_walk(vec4_index, split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        score(column_tile, mat2x4f());
        let at = panel_offset(vec4_index, 8u * params.window.column_tiles) + 32u * column_tile;
        for (var r = 0u; r < THREAD_VEC4S; r++) {
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                costs[at + 4u * c + r] = -tile[r][c];
            }
        }
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    let vec4_index = params.window.first_vec4 + id.x * THREAD_VEC4S;
    if vec4_index < params.window.end_vec4 {
        store(vec4_index, group.y);
    }
    finish(thread);
}
