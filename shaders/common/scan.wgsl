// The entry point of the kernels that pick out high scores. A thread takes one vec4 of rows. The kernel
// defines `floors(vec4_index)` and `found(row, column, score)`, which may raise that row's floor.

// The split of the columns that this thread scans.
var<private> own_split: u32;

fn scan(vec4_index: u32) {
    load_rows(vec4_index);
    var floor = floors(vec4_index);
    start_walk(vec4_index, own_split);
    while has_column_tile() {
        let column_tile = next_column_tile();
        score(column_tile, column_tile_bias(column_tile));
        // Bit 4·column + row marks a score above its floor.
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
            found(4u * vec4_index + lane, params.window.first_column + 8u * column_tile + bit / 4u, value);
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
        own_split = group.y;
        scan(vec4_index);
    }
    finish(thread);
}
