// The column selection of a screened block reduction: a block of 64 rows visits only the blocks of 64 columns
// whose bit is set in a mask of those that can hold mass. Just after a reset there is no valid mask, so it
// runs a pilot pass instead: a sum over one panel of 16 columns in every `pilot_stride`, which is a lower
// bound on each row's full sum. `screen/layout.wgsl` describes the method.

@group(0) @binding(6) var<storage, read> mask: array<u32>;

fn visits_rows(row_block: u32) -> bool {
    return true;
}

fn visits_block(row_block: u32, block: u32) -> bool {
    let bit = block / params.window.blocks_per_mask_bit;
    let is_kept = ((mask[mask_word(row_block, bit / 32u)] >> (bit % 32u)) & 1u) == 1u;
    return select(is_kept, block % params.window.pilot_stride == 0u, mask[IS_RESET] == 1u);
}

fn panel_stride() -> u32 {
    return select(1u, params.window.pilot_stride, mask[IS_RESET] == 1u);
}

fn mark_block(row_block: u32, block: u32, place: Place) {}
