// The online softmin in high dimension, with the points staged in workgroup memory. A workgroup takes 64 rows and
// eight splits of the columns.

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
    let window = params.window;
    if is_due(pass_state, window.side) {
        sharpness = pass_state.sharpness;
        clear_sums();
        let first_quad = window.first_quad + 16u * group.x;
        let end_strip = min(window.end_step * window.splits, window.strips);
        let first_strip = window.first_step * window.splits + 8u * group.y;
        for (var first = first_strip; first < end_strip; first += window.splits) {
            let row_quads = vec2u(first_quad, window.end_quad);
            staged_product(thread, row_quads, 2u * vec2u(first, window.strips), window.lines, vec2u(0u, window.lines));
            if first + thread / 8u < end_strip {
                let start = strip_bias(first + thread / 8u);
                for (var r = 0u; r < QUADS; r++) {
                    for (var c = 0u; c < STRIP; c++) {
                        tile[r][c] = start[c / 4u][c % 4u] - cost(-tile[r][c]);
                    }
                }
                add_tile();
            }
        }
        let quad = first_quad + 2u * (thread % 8u);
        if quad < window.end_quad {
            store_sums(quad, 8u * group.y + thread / 8u);
        }
    }
    finish(thread);
}
