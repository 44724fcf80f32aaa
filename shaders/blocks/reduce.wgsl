// The main loop of the block reduction kernel: an online log-sum-exp fused with a tiled matrix product, as in
// FlashAttention. A workgroup computes the costs of one block of 64 rows by 64 columns at a time.
//
// A workgroup owns one block of rows and eight splits (subsets) of the columns. Thread t accumulates 8 rows
// (vec4s 2(t mod 8) and 2(t mod 8) + 1) against column tile t / 8 of each block. One piece from each
// subfolder completes the kernel:
//
// - `product/` defines `block_product`, which sets `tile` to the sums of the cost's per-coordinate terms.
// - `columns/` defines `visits_rows` and `visits_block`, which say which blocks to compute; `panel_stride`,
//   which exceeds 1 when the columns are only sampled; and `mark_block`, which updates the screening mask.
// - `sums/` defines `add_column_tile`, which reads −K_ij from `tile` and adds the pairs to the running sums.

var<private> thread: u32;

// The rows and columns that a thread is working on. Past the last row or column, the indices are clamped to
// valid ones and `has_rows` or `has_columns` is false, so that the duplicated pairs contribute nothing.
struct Place {
    vec4_index: u32,
    split: u32,
    column_tile: u32,
    has_rows: bool,
    has_columns: bool,
}

// Runs the online log-sum-exp of block `group.x` of this dispatch's rows (64 of them) over the blocks of
// columns assigned to `group.y`, and stores the partial sums.
fn reduce_blocks(group: vec3u) {
    let window = params.window;
    let row_block = window.first_vec4 / 16u + group.x;
    let state = state_of(16u * row_block);
    if is_due(state, window.side) && visits_rows(row_block) {
        inverse_temperature = state.inverse_temperature;
        let vec4_index = 16u * row_block + 2u * (thread % 8u);
        var place = Place(
            min(vec4_index, window.end_vec4 - 2u),
            8u * group.y + thread / 8u,
            0u,
            vec4_index < window.end_vec4,
            true,
        );
        clear_sums();
        if params.starts_sums == 0u {
            for (var r = 0u; r < THREAD_VEC4S; r++) {
                top[r] = partials[partial_offset(place.split, place.vec4_index + r)];
            }
        }
        let step = window.splits / 8u;
        // In a batch, rows visit only the columns of their own problem. Each problem is padded to whole
        // blocks of 64.
        let is_batch = window.slot_vec4s > 0u;
        let first = select(0u, row_block - row_block % max(window.slot_vec4s / 16u, 1u), is_batch);
        let end = first + min(
            window.end_step * step,
            (select(window.column_tiles, state.column_tiles, is_batch) + 7u) / 8u,
        );
        for (var block = first + window.first_step * step + group.y; block < end; block += step) {
            if visits_block(row_block, block) {
                // A stride above 1 means a pilot pass, which samples the columns to estimate each row's sum
                // before screening, so a low-accuracy product is enough.
                let stride = panel_stride();
                block_product(4u * row_block, 4u * block, stride, state.is_rough == 1u || stride > 1u);
                let column_tile = 8u * block + 2u * stride * (thread / 16u) + thread / 8u % 2u;
                place.column_tile = min(column_tile, window.column_tiles - 1u);
                place.has_columns = column_tile < window.column_tiles;
                apply_cost();
                mark_block(row_block, block, place);
                add_column_tile(place, bias_at(place));
            }
        }
        if place.has_rows {
            store_sums(place.vec4_index, place.split);
        }
    }
    finish(thread);
}

// Turns the sums of per-coordinate terms in `tile` into minus the costs, and saves the squared distances.
fn apply_cost() {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            squared_distances[r][c] = -tile[r][c];
            tile[r][c] = -cost(squared_distances[r][c]);
        }
    }
}

// Returns the biases of the thread's 8 columns, or −FAR (no mass) if the thread is past the last column.
fn bias_at(place: Place) -> mat2x4f {
    let column_bias = column_tile_bias(place.column_tile);
    return mat2x4f(
        select(vec4f(-FAR), column_bias[0], place.has_columns),
        select(vec4f(-FAR), column_bias[1], place.has_columns),
    );
}
