// The piece of the block reduction that computes the inner products x_i·y_j of a 64 × 64 block on matrix
// units. It has its own entry point, because it needs the subgroup built-ins.

// Sets `tile` to this thread's part of the inner products of 64 rows and 64 columns, which start at the given
// panels of 16 points. The four column panels are `panel_stride` apart. `is_rough` allows 11-bit accuracy.
fn block_product(row_panel: u32, column_panel: u32, panel_stride: u32, is_rough: bool) {
    let window = params.window;
    let row_panels = vec2u(row_panel, (window.end_vec4 - 1u) / 4u);
    let column_panels = vec3u(column_panel, (window.column_tiles - 1u) / 2u, panel_stride);
    matrix_product(thread, row_panels, column_panels, window.lines, vec2u(0u, window.lines), is_rough);
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            tile[r][c] *= params.product_scale;
        }
    }
}

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) thread_index: u32,
    @builtin(subgroup_id) subgroup_index: u32,
    @builtin(num_subgroups) subgroup_count: u32,
) {
    thread = thread_index;
    subgroup = subgroup_index;
    subgroups = subgroup_count;
    reduce_blocks(group);
}
