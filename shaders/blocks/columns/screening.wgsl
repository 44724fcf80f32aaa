// The column selection of the screening pass, which rebuilds the mask of the 64 × 64 blocks that later passes
// visit. Each block of rows that may have skipped too much mass sums over all the columns. It keeps each
// block of columns in which some pair's score at the reference bias reaches the row's threshold:
// reference_j − K_ij ≥ floor_i. `screen/layout.wgsl` describes the method.

@group(0) @binding(6) var<storage, read_write> mask: array<atomic<u32>>;
@group(0) @binding(7) var<storage, read> screen: array<vec4f>;

fn visits_rows(row_block: u32) -> bool {
    return screen[failures_at() + row_block].x == 1.0;
}

fn visits_block(row_block: u32, block: u32) -> bool {
    return true;
}

fn panel_stride() -> u32 {
    return 1u;
}

// Marks this 64 × 64 block as one that later passes must visit, if any of this thread's pairs reaches its
// row's floor (score threshold) under the reference bias that the mask is built for. `tile` must hold minus
// the costs.
fn mark_block(row_block: u32, block: u32, place: Place) {
    let reference =
        mat2x4f(screen[REFERENCE + 2u * place.column_tile], screen[REFERENCE + 2u * place.column_tile + 1u]);
    var reaches_floor = false;
    for (var r = 0u; r < THREAD_VEC4S; r++) {
        var best = vec4f(LOWEST);
        for (var c = 0u; c < TILE_COLUMNS; c++) {
            best = max(best, tile[r][c] + reference[c / 4u][c % 4u]);
        }
        reaches_floor |= any(best >= screen[floors_at() + place.vec4_index + r]);
    }
    if reaches_floor && place.has_rows && place.has_columns {
        let bit = block / params.window.blocks_per_mask_bit;
        atomicOr(&mask[mask_word(row_block, bit / 32u)], 1u << (bit % 32u));
    }
}
