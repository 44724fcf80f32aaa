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
        for (var first = window.first_step * window.splits + 8u * group.y; first < end_strip; first += window.splits) {
            staged_product(thread, vec2u(first_quad, window.end_quad), vec2u(2u * first, 2u * window.strips), window.lines, vec2u(0u, window.lines));
            if first + thread / 8u < end_strip {
                let start = strip_bias(first + thread / 8u);
                t$r_$c = start[$c / 4][$c % 4] - cost(-t$r_$c);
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
