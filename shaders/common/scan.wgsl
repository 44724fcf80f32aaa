// The entry point of the kernels that pick out high scores. A thread takes one quad of rows. The kernel
// defines `floors(quad)` and `found(row, column, score)`, which may raise that row's floor.

// The split of the columns that this thread scans.
var<private> own_split: u32;

fn scan(quad: u32) {
    load_rows(quad);
    var floor = floors(quad);
    start_walk(quad, own_split);
    while has_strip() {
        let strip = next_strip();
        score(strip, strip_bias(strip));
        // Bit 4·column + row marks a score above its floor.
        var marks = vec4u(0u);
        for (var c = 0u; c < STRIP; c++) {
            marks |= select(vec4u(0u), vec4u(1u, 2u, 4u, 8u) << vec4u(4u * c), tile[0][c] > floor);
        }
        var hits = marks.x | marks.y | marks.z | marks.w;
        while hits != 0u {
            let bit = firstTrailingBit(hits);
            hits &= hits - 1u;
            var scores = tile[0][0];
            for (var c = 0u; c < STRIP; c++) {
                scores = select(scores, tile[0][c], bit / 4u == c);
            }
            let lane = bit % 4u;
            let pair = select(scores.xy, scores.zw, lane > 1u);
            let value = select(pair.x, pair.y, lane % 2u == 1u);
            found(4u * quad + lane, params.window.first_column + 8u * strip + bit / 4u, value);
            floor = floors(quad);
        }
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(global_invocation_id) id: vec3u,
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread: u32,
) {
    let quad = params.window.first_quad + id.x;
    if quad < params.window.end_quad {
        own_split = group.y;
        scan(quad);
    }
    finish(thread);
}
