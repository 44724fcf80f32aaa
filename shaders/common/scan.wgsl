// The entry point of the kernels that select high scores (`best.wgsl` and `entries.wgsl`). One thread scans
// one vec4 of rows against one split (subset) of the columns.
//
// The kernel defines `floors(vec4_index)`, the four rows' current thresholds, and `record_hit(row, column,
// score)`, which is called for each score above its row's threshold and may raise that threshold.

// The index of the split (subset of the columns) that this thread scans for high scores.
var<private> thread_split: u32;

// Calls `record_hit` for each pair of these four rows and this thread's columns whose score exceeds the row's
// threshold.
fn scan(vec4_index: u32) {
    load_rows(vec4_index);
    var floor = floors(vec4_index);
    start_walk(vec4_index, thread_split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        score(column_tile, column_tile_bias(column_tile));
        // Build a bit mask of the tile's 32 pairs: bit 4·column + row is set if the score exceeds the row's
        // threshold.
        var marks = vec4u(0u);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            marks |= select(vec4u(0u), vec4u(1u, 2u, 4u, 8u) << vec4u(4u * c), tile[0][c] > floor);
        }
        var hits = marks.x | marks.y | marks.z | marks.w;
        while hits != 0u {
            let bit = firstTrailingBit(hits);
            hits &= hits - 1u;
            var scores = tile[0][0];
            for (var c = 0u; c < TILE_COLUMNS; c++) {
                scores = select(scores, tile[0][c], bit / 4u == c);
            }
            let lane = bit % 4u;
            let pair = select(scores.xy, scores.zw, lane > 1u);
            let value = select(pair.x, pair.y, lane % 2u == 1u);
            record_hit(
                4u * vec4_index + lane,
                params.window.first_column + 8u * column_tile + bit / 4u,
                value,
            );
            floor = floors(vec4_index);
        }
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    let vec4_index = params.window.first_vec4 + id.x;
    if vec4_index < params.window.end_vec4 {
        thread_split = group.y;
        scan(vec4_index);
    }
    finish(thread);
}
