// The piece of the reductions that merges one channel (a row's weighted sum of costs or of a feature) across
// the dispatches of a pass. `blocks/sums/draw.wgsl` has the alternative for a sampled column.

// Returns four rows' weighted sums of a cost or feature, by adding this dispatch's part, `both[0]`, to that
// of earlier dispatches, `both[1]`. `scales` rescales the two to a common maximum score. The other arguments
// are used only by the version that samples columns.
fn joined_channel(both: mat2x4f, scales: mat2x4f, earlier_share: vec4f, at: u32) -> vec4f {
    return both[0] * scales[0] + both[1] * scales[1];
}
