// The last kernel of a screened pass, which skips blocks of negligible mass (step 5 in `layout.wgsl`). A
// single thread adds the blocks that the pass visited to the solve's work statistics. If rows may have
// skipped too much mass and could not be summed again in full, it marks the pass as not ready.

@group(0) @binding(3) var<storage, read_write> state: PassState;

// Work is counted in tiles of 16 × 8 pairs, and a block of 64 × 64 pairs contains this many.
const TILES_PER_BLOCK = 32.0;

@compute @workgroup_size(1)
fn main() {
    if is_due(state, params.window.side) {
        let is_reset = atomicLoad(&mask[IS_RESET]) == 1u;
        let failed = f32(atomicLoad(&mask[FAILED_BLOCKS]));
        let pilot = (column_blocks() + params.window.pilot_stride - 1u) / params.window.pilot_stride;
        let kept = f32(atomicLoad(&mask[KEPT_BITS])) * f32(params.window.blocks_per_mask_bit);
        var blocks = select(kept, f32(row_blocks()) * f32(pilot), is_reset);
        if params.may_rescreen == 1u {
            blocks += failed * f32(column_blocks());
            var summary = unpack_summary(screen[SUMMARY]);
            summary.failed_blocks += select(failed, 0.0, is_reset);
            summary.is_open = 0.0;
            screen[SUMMARY] = pack_summary(summary);
        } else {
            state.is_ready = u32(failed == 0.0);
        }
        let tiles = TILES_PER_BLOCK * blocks;
        state.tiles_visited += tiles;
        if params.window.side == 0u { state.tiles_a = tiles; } else { state.tiles_b = tiles; }
    }
    finish(0u);
}
