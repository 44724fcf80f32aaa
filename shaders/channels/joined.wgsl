// The piece of the reductions that merges one channel across dispatches, for channels that are weighted sums.
// `blocks/sums/draw.wgsl` has the alternative for a sampled column.

// Returns the sum of this dispatch's channel, `both[0]`, and that of earlier dispatches, `both[1]`. `scales`
// rescales the two to a common maximum score. The other arguments are needed only when sampling.
fn joined_channel(both: mat2x4f, scales: mat2x4f, earlier_share: vec4f, at: u32) -> vec4f {
    return both[0] * scales[0] + both[1] * scales[1];
}
