// The piece of the block reduction that sums the cost's per-coordinate terms for a 64 × 64 block in f32, from
// operands staged in workgroup memory by `common/staged.wgsl`.

// Sets `tile` to this thread's part of the sums of the cost's per-coordinate terms for 64 rows and 64
// columns, which start at the given panels of 16 points. The four column panels are `panel_stride` apart.
// `is_rough`, which allows low accuracy on matrix units, is ignored.
fn block_product(row_panel: u32, column_panel: u32, panel_stride: u32, is_rough: bool) {
    let window = params.window;
    let column_vec4s = vec3u(4u * column_panel, 2u * window.column_tiles, panel_stride);
    staged_product(
        thread,
        vec2u(4u * row_panel, window.end_vec4),
        column_vec4s,
        window.lines,
        vec2u(0u, window.lines),
    );
}
