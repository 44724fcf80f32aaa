// Ends a screened pass: adds its blocks to the account of the solve's work. One thread runs it.

@group(0) @binding(3) var<storage, read_write> state: PassState;

// The account is in tiles of 16 by 8 pairs.
const TILES_PER_BLOCK = 32.0;

@compute @workgroup_size(1)
fn main() {
    if is_due(state, params.window.side) {
        let is_reset = atomicLoad(&mask[IS_RESET]) == 1u;
        let failed = f32(atomicLoad(&mask[FAILED_BLOCKS]));
        let pilot = (column_blocks() + params.window.pilot_stride - 1u) / params.window.pilot_stride;
        let kept = f32(atomicLoad(&mask[KEPT_BITS])) * f32(params.window.mask_grain);
        var blocks = select(kept, f32(row_blocks()) * f32(pilot), is_reset);
        if params.may_rescreen == 1u {
            blocks += failed * f32(column_blocks());
            var summary = summary_from(screen[SUMMARY]);
            summary.failed_blocks += select(failed, 0.0, is_reset);
            summary.is_open = 0.0;
            screen[SUMMARY] = numbers_of(summary);
        } else {
            state.is_ready = u32(failed == 0.0);
        }
        let tiles = TILES_PER_BLOCK * blocks;
        state.tiles_visited += tiles;
        if params.window.side == 0u { state.tiles_a = tiles; } else { state.tiles_b = tiles; }
    }
    finish(0u);
}
