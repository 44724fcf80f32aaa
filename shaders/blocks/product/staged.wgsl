// A block's product in f32, from operands that are staged in workgroup memory.

fn block_product(row_panel: u32, column_panel: u32, panel_stride: u32, is_rough: bool) {
    let window = params.window;
    let column_quads = vec3u(4u * column_panel, 2u * window.strips, panel_stride);
    staged_product(thread, vec2u(4u * row_panel, window.end_quad), column_quads, window.lines, vec2u(0u, window.lines));
}
