// The online log-sum-exp, in blocks of 64 rows by 64 columns whose inner products a workgroup takes together.
//
// A workgroup has one block of rows, and eight splits of the columns: thread t holds the vec4s 2(t mod 8) and the next,
// against the column tile t / 8 of each block. The other pieces in this folder choose three things:
//
// - the product: `block_product` leaves in `tile` the sums of the cost's terms;
// - the blocks of columns: `visits_rows`, `visits_block`, `panel_stride` and `mark_block`;
// - what is summed: `add_column_tile` takes minus the costs from `tile`.

var<private> thread: u32;

// Where a thread is working. Past the edge of the pairs it repeats the last vec4s or the last column tile, with no mass.
struct Place {
    vec4_index: u32,
    split: u32,
    column_tile: u32,
    has_rows: bool,
    has_columns: bool,
}

fn reduce_blocks(group: vec3u) {
    let window = params.window;
    let row_block = window.first_vec4 / 16u + group.x;
    let state = state_of(16u * row_block);
    if is_due(state, window.side) && visits_rows(row_block) {
        inverse_temperature = state.inverse_temperature;
        let vec4_index = 16u * row_block + 2u * (thread % 8u);
        var place = Place(min(vec4_index, window.end_vec4 - 2u), 8u * group.y + thread / 8u, 0u, vec4_index < window.end_vec4, true);
        clear_sums();
        if params.starts_sums == 0u {
            for (var r = 0u; r < THREAD_VEC4S; r++) {
                top[r] = partials[partial_slot(place.split, place.vec4_index + r)];
            }
        }
        let step = window.splits / 8u;
        // In a batch, rows visit the columns of their own slot, which holds whole blocks.
        let is_batch = window.slot_vec4s > 0u;
        let first = select(0u, row_block - row_block % max(window.slot_vec4s / 16u, 1u), is_batch);
        let end = first + min(window.end_step * step, (select(window.column_tiles, state.column_tiles, is_batch) + 7u) / 8u);
        for (var block = first + window.first_step * step + group.y; block < end; block += step) {
            if visits_block(row_block, block) {
                // Skipping panels is for an estimate, so it needs no accuracy.
                let stride = panel_stride();
                block_product(4u * row_block, 4u * block, stride, state.is_rough == 1u || stride > 1u);
                let column_tile = 8u * block + 2u * stride * (thread / 16u) + thread / 8u % 2u;
                place.column_tile = min(column_tile, window.column_tiles - 1u);
                place.has_columns = column_tile < window.column_tiles;
                take_costs();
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

fn take_costs() {
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            squared_distances[r][c] = -tile[r][c];
            tile[r][c] = -cost(squared_distances[r][c]);
        }
    }
}

fn bias_at(place: Place) -> mat2x4f {
    let own = column_tile_bias(place.column_tile);
    return mat2x4f(select(vec4f(-FAR), own[0], place.has_columns), select(vec4f(-FAR), own[1], place.has_columns));
}
