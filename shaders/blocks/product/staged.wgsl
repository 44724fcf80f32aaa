// A block's product in f32, from operands that are staged in workgroup memory.

fn block_product(row_panel: u32, column_panel: u32, panel_stride: u32, is_rough: bool) {
    let window = params.window;
    let column_vec4s = vec3u(4u * column_panel, 2u * window.column_tiles, panel_stride);
    staged_product(thread, vec2u(4u * row_panel, window.end_vec4), column_vec4s, window.lines, vec2u(0u, window.lines));
}
